"""A user's planner and domain, from her own files."""

from pathlib import Path

import pytest

from process_support import read_csv

MINE = """
from dataclasses import dataclass

import numpy as np

from mmdp_gym import AgentModel, Instantaneous, Plan, Problem, Status
from mmdp_gym.envs.domain import Domain
from mmdp_gym.planners import Planner, Pricer


@dataclass(frozen=True, kw_only=True)
class Lamps(Domain):
    name = "lamps"
    description = "Lamps that earn while they burn"
    n_agents: int = 2
    horizon: int = 3
    worth: float = 1.0

    def build(self):
        lamp = AgentModel(np.ones((1, 2, 1)), [[0, self.worth]], [[0, 1]])
        return Problem([lamp] * self.n_agents, self.horizon, [Instantaneous("power", 1)])


class FlatRate(Planner):
    def __init__(self, price=0.5):  # no dataclass, so its repr shows no price
        super().__init__()
        self.price = price

    def _plan(self, problem, clock):
        policies = Pricer(problem).policies_at(np.full(len(problem.limits), self.price * 1.0))
        return Plan(policies, self.name, Status.CONVERGED)


first_only = lambda observation: np.arange(len(observation["states"])) < 1
dear = FlatRate(9)
"""


@pytest.fixture
def mine(cli):
    Path("work").mkdir()
    (path := Path("work/mine.py")).write_text(MINE)
    return path


def test_own_classes_take_settings_and_options(cli, mine):
    planners = f"{mine}:FlatRate,{mine}:FlatRate:price=9,cg"
    outcome = cli(f"compare {mine}:Lamps:worth=2 --agents 4 --set horizon=5 --episodes 2 --json --planners", planners)
    assert [row["expected_value"] for row in outcome.rows.values()] == pytest.approx([4 * 5 * 2, 0, 5 * 2])
    assert "did you mean 'price'" in cli(f"compare lottery --planners {mine}:FlatRate:prize=1").error
    assert "worth is given twice" in cli(f"compare {mine}:Lamps:worth=2 --set worth=3").error


def test_a_module_is_named_like_a_file(cli, mine, monkeypatch):
    mine.rename("work/lamps_of_mine.py")
    monkeypatch.syspath_prepend("work")
    assert cli("plan lamps_of_mine:Lamps --planner lamps_of_mine:FlatRate -o my.plan").code == 0
    assert cli("inspect my.plan --json").json["plan"]["planner"] == "FlatRate"


@pytest.mark.slow
def test_a_sweep_runs_own_code_again_only_after_it_changed(cli, mine):
    def values():
        outcome = cli("sweep work/grid.toml --jobs 1")
        return [float(row["expected_value"]) for row in read_csv("work/grid.csv")], outcome.err

    Path("work/grid.toml").write_text(
        'domains = "mine.py:Lamps"\nplanners = ["mine.py:FlatRate", "mine.py:FlatRate:price=9", "cg"]\nepisodes = 1\n'
    )
    assert values()[0] == pytest.approx([6, 0, 3])
    assert "3 of 3 cells already done" in values()[1]
    mine.write_text(MINE.replace("self.price * 1.0", "self.price * 0.0").replace("self.worth]", "2 * self.worth]"))
    assert values()[0] == pytest.approx([12, 12, 6])


def test_a_function_and_an_instance_are_named_like_a_class(cli, mine):
    rows = cli(f"compare {mine}:Lamps --episodes 2 --json --planners {mine}:first_only,{mine}:dear").rows
    assert [(row["mean_return"], row["decentralised"]) for row in rows.values()] == [(3, False), (0, True)]
    assert "takes no settings" in cli(f"compare lottery --planners {mine}:first_only:price=1").error


def test_a_sweep_takes_functions_and_saved_plans_and_notices_a_change_in_either(cli, mine):
    def outcomes(price):
        cli(f"plan {mine}:Lamps --planner {mine}:FlatRate:price={price} -o work/my.plan")
        cli("sweep work/grid.toml --jobs 1")
        return [row["mean_return"] or row["status"] for row in read_csv("work/grid.csv")]

    Path("work/grid.toml").write_text(
        'domains = "mine.py:Lamps"\nsizes = [2, 3]\nplanners = ["mine.py:first_only", "my.plan"]\nepisodes = 1\n'
    )
    assert outcomes(price=0) == ["3.0", "6.0", "3.0", "not applicable"]
    mine.write_text(MINE.replace("< 1", "< 3"))
    assert outcomes(price=9) == ["6.0", "0.0", "9.0", "not applicable"]
