import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, Status
from mmdp_gym.envs import DOMAINS
from mmdp_gym.planners import ColumnGeneration, registry
from process_support import read_csv
from support import ROOT

BATTERIES = ROOT / "tests/fixtures/batteries-v2.plan"


@pytest.fixture
def coin_plan(cli, coin_problem):
    """Each agent uses exactly when in need: value 1, risk 1/4."""
    assert cli("plan --planner cg -o coins.plan", coin_problem()).code == 0
    return "coins.plan"


def test_a_saved_plan_measures_as_in_compare(cli):
    assert (
        "Saved the plan to tcl.plan"
        in cli("plan tcl --agents 3 --horizon 6 --alpha 0.1 --planner dynamic -o tcl.plan").out
    )
    saved = cli("evaluate tcl.plan --episodes 200 --seed 3 --json").rows["dynamic"]
    fresh = cli("compare tcl --agents 3 --horizon 6 --alpha 0.1 --planners dynamic --episodes 200 --seed 3 --json")
    for key in ("alpha", "expected_value", "mean_return", "max_violation_probability", "any_violation_frequency"):
        assert saved[key] == pytest.approx(fresh.rows["dynamic"][key], rel=1e-12)
    assert len(saved["constraints"]) == 6


def test_the_plan_at_the_time_limit_is_saved_and_marked(cli):
    assert cli("plan tcl --planner cg --time-limit 0 -o early.plan").code == 0
    assert cli("inspect early.plan --json").json["plan"]["status"] == "time limit"


def test_the_plan_at_ctrl_c_is_saved_and_marked(cli, ctrl_c_during):
    ctrl_c_during(ColumnGeneration)
    outcome = cli("plan tcl --planner cg -o early.plan")
    plan = mmdp_gym.load_plan("early.plan")
    assert (outcome.code, plan.status) == (130, Status.INTERRUPTED)
    assert "Saved the plan" in outcome.out
    assert (plan.expected_use <= plan.problem.limits + 1e-9).all()


def test_a_first_ctrl_c_while_saving_still_saves(cli, coin_problem, monkeypatch):
    source = coin_problem()
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    outcome = cli("plan --planner cg -o whole.plan", source)
    assert (outcome.code, mmdp_gym.load_plan("whole.plan").status) == (130, Status.OPTIMAL)
    assert "Saved the plan" in outcome.out


def test_an_infeasible_problem_leaves_an_older_plan_alone(cli, coin_problem):
    Path("kept.plan").write_text("older")
    assert "power at step 0" in cli("plan -o kept.plan", coin_problem(use=((1, 1), (1, 1)))).error
    assert Path("kept.plan").read_text() == "older"


def test_evaluate_under_other_limits(cli, coin_plan):
    Path("limits.csv").write_text("power\n0\n")
    assert cli("evaluate --episodes 4000 --limits limits.csv --csv report.csv --plot use.png", coin_plan).code == 0
    (row,) = read_csv("report.csv")
    assert (row["constraint"], float(row["limit"])) == ("power at step 0", 0)
    assert (float(row["violation_probability"]), float(row["expected_excess"])) == pytest.approx((0.75, 1))
    assert float(row["violation_frequency"]) == pytest.approx(0.75, abs=5 * (0.75 * 0.25 / 4000) ** 0.5)
    assert Path("use.png").read_bytes().startswith(b"\x89PNG")


def test_cutting_a_sheet_says_what_span_the_steps_cover(cli):
    Path("days.csv").write_text(
        "time,power\n" + "".join(f"2026-01-0{d} {h}:00,1\n" for d in "12" for h in (17, 18, 19))
    )
    outcome = cli("plan tcl --horizon 2 --planner cg --limits days.csv --every day --start 18:00 -o x.plan")
    assert "2 scenarios; in the first, the steps run from 2026-01-01 18:00 to 2026-01-01 19:00" in outcome.err


def test_evaluate_on_a_team_whose_equal_agents_have_come_to_differ(cli, coin_plan):
    team = [AgentModel([[[0.5, 0.5]] * 2] * 2, [[0, -1], [0, 1]], [[0, 1]] * 2, [1 - p, p]) for p in (0.2, 0.9)]
    Problem(team, 1, [Instantaneous("power", 1)]).save("other.problem")
    row = cli("evaluate --on other.problem --episodes 10 --json", coin_plan).rows["cg"]
    assert (row["expected_value"], row["max_violation_probability"]) == pytest.approx((1.1, 0.18))
    assert (row["bound"], "does not apply" in row["note"]) == (None, True)


def test_evaluate_on_a_domain_takes_the_plans_size(cli):
    cli("plan lottery --agents 4 --planner cg -o lottery.plan")
    row = cli("evaluate lottery.plan --on lottery --set win_probability=0.5 --episodes 10 --json").rows["cg"]
    assert row["expected_value"] == pytest.approx(2)
    assert "5 states" in cli("evaluate lottery.plan --on tcl").error


def test_export_writes_the_policy(cli, coin_plan):
    assert cli("export --agent 1 -o policy.csv", coin_plan).code == 0
    assert {(row["state"], row["action"]) for row in read_csv("policy.csv")} == {("0", "0"), ("1", "1")}
    assert "agent 2" in cli("export --agent 2 -o policy.csv", coin_plan).error


def test_export_writes_all_agents_or_one_by_name(cli):
    assert "3 agents" in cli("export --all -o policies --from-step 5", BATTERIES).err
    assert "agent 2 ('south')" in cli("export --agent south -o south.csv --from-step 5", BATTERIES).err
    assert read_csv("policies/2-south.csv") == read_csv("south.csv")
    assert {row["step"] for row in read_csv("south.csv")} == {"5", "6"}
    assert "not both" in cli("export --all --agent 0 -o all.csv", BATTERIES).error


@pytest.fixture
def lamps(cli):
    """Two lamps earn 1, 2 and 4 by burning a unit of oil, unless they are broken."""
    rewards = [[[0, reward], [0, 0]] for reward in (1, 2, 4)]
    lamp = AgentModel(np.eye(2)[:, None].repeat(2, 1), rewards, [[[0, 0], [1, 1]]] * 2, state_names=["fine", "broken"])
    Problem([lamp] * 2, 3, [Instantaneous("power", 2), Budget("oil", 4)]).save("lamps.problem")
    Path("now.csv").write_text("agent,state\n1,broken\n0,fine\n")


@pytest.mark.usefixtures("lamps")
def test_a_replan_starts_from_the_states_and_budget_and_keeps_the_plan_s_alpha(cli):
    assert cli("plan lamps.problem --alpha 0.001 --joint -o first.plan").code == 0
    replan = "plan first.plan --from-step 1 --states now.csv -o rest.plan --json"
    for used, value in ((2, 6), (3, 4)):
        row = cli(f"{replan} --used oil={used}").rows["direct"]
        assert (row["alpha"], row["joint"], row["expected_value"]) == (0.001, True, pytest.approx(value, abs=0.01))
    rest = mmdp_gym.load_plan("rest.plan")
    assert (rest.problem.limits.tolist(), "is step 1 of" in rest.note) == ([2, 2, 1], True)
    row = cli(f"{replan} --used oil=0 --alpha 0.05").rows["direct"]
    assert (row["alpha"], row["joint"]) == (0.05, False)


@pytest.mark.usefixtures("lamps")
def test_a_replan_is_exported_with_the_episode_s_steps_and_is_no_source_of_another(cli):
    replan = "--from-step 1 --states now.csv --used oil=0 --planner cg"
    assert cli(f"plan lamps.problem {replan} -o rest.plan").code == 0
    for option, steps in ("", {"1", "2"}), ("--from-step 0", {"0", "1"}):
        assert cli(f"export rest.plan --all -o all.csv {option}").code == 0
        assert {row["step"] for row in read_csv("all.csv")} == steps
    assert "covers only the steps from 1" in cli(f"plan rest.plan {replan} -o again.plan").error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--from-step 1", "both --from-step and --states"),
        ("--from-step 3 --states now.csv", "--from-step is 3, but the steps are 0 to 2"),
        ("--from-step 1 --states now.csv", "--used 'oil=0'"),
        ("--from-step 1 --states now.csv --used 3", "--used takes RESOURCE=AMOUNT"),
        ("--from-step 1 --states now.csv --used oyl=3", "--used: unknown resource 'oyl'"),
        ("--start 18:00", "give --limits too"),
    ],
)
@pytest.mark.usefixtures("lamps")
def test_options_that_do_not_fit_are_named(options, message, cli):
    assert message in cli(f"plan lamps.problem -o rest.plan {options}").error


@pytest.mark.parametrize(
    ("source", "option"),
    [
        ("lottery --agents 20000000", "--agents 20000000"),
        ("lottery --horizon 200000", "--horizon 200000"),
        ("tcl --agents 5000000", "--agents 5000000"),
        ("tcl --agents 5000 --horizon 100000", "--horizon 100000"),
    ],
)
def test_what_could_not_be_saved_is_refused_before_it_is_built(source, option, cli, monkeypatch):
    kind = DOMAINS[source.split()[0]]
    build = kind.build
    monkeypatch.setattr(kind, "build", lambda self: build(self) if self.n_agents < 100 else pytest.fail("built"))
    outcome = cli(f"plan {source} -o x")
    assert (outcome.code, option in outcome.error, "could not be saved" in outcome.error) == (2, True, True)


def test_a_domain_that_would_fill_the_memory_names_the_options(cli):
    outcome = cli("inspect maze --agents 500000 --horizon 1000")
    assert (outcome.code, "--agents 500000 with --horizon 1000 is too large" in outcome.error) == (2, True)


OWN = """
from dataclasses import dataclass

from mmdp_gym import AgentModel, Instantaneous, Plan, Policies, Problem, Status
from mmdp_gym.envs import Domain
from mmdp_gym.planners import Planner


@dataclass(frozen=True, kw_only=True)
class Lamps(Domain):
    name, description = "lamps", "Lamps."
    n_agents: int = 2
    horizon: int = 1
    worth: float = 1

    def build(self):
        lamp = AgentModel([[[1.0], [1.0]]], [[0, self.worth]], [[0, 1]])
        return Problem([lamp] * self.n_agents, self.horizon, [Instantaneous("power", 1)])


class Coin(Planner):
    name = "coin"

    def _plan(self, problem, clock):
        return Plan(Policies.uniform(problem), self.name, Status.CONVERGED)


class Central(Coin):
    makes_plan = False
"""


def test_a_user_s_own_planner_and_domain_give_a_plan_that_needs_neither(cli):
    Path("own.py").write_text(OWN)
    assert cli("plan own.py:Lamps --agents 4 --planner own.py:Coin -o own.plan").code == 0
    assert (
        cli("evaluate own.plan --on own.py:Lamps --set worth=3 --episodes 9 --json").rows["coin"]["expected_value"] == 6
    )
    assert cli("inspect own.py:Lamps --agents 5 --json").json["problem"]["agents"] == 5
    assert "no policy per agent to save" in cli("plan own.py:Lamps --planner own.py:Central -o own.plan").error
    Path("own.py").unlink()
    assert cli("inspect own.plan --json").json["plan"]["expected_value"] == 2


def test_inspect_shows_the_proven_gap(cli):
    assert re.search(r"proven gap +25.0%", cli("inspect", BATTERIES).out)


def test_incomplete_days_are_left_out_on_request_and_named(cli):
    Path("days.csv").write_text("date,00:00,01:00\n2026-01-20,1,2\n2026-01-21,,4\n2026-01-22,5,6")
    line = "inspect --limits days.csv --every day"
    assert "--skip-incomplete" in cli(line, BATTERIES).err
    assert "left out 1 of 3 scenarios as incomplete: 2026-01-21" in cli(f"{line} --skip-incomplete", BATTERIES).err


def test_inspect_shows_how_a_sheet_was_read(cli):
    rows = [f"{day}.01.2026 {hour}:00;400;{day},{hour}" for day in (20, 21) for hour in (17, 18, 19)]
    Path("days.csv").write_text("\n".join(["Grid", "Zeit;rating;spare", *rows, "Summe;2400;1"]))
    line = "inspect --limits days.csv --column power=spare --start 18:00 --every day"
    found = cli(f"{line} --json", BATTERIES).json
    assert found["problem"]["resources"][0]["lowest"] == [20.18, 20.19]
    assert [episode["lines"] for episode in found["sheet"]["episodes"]] == [[4, 5], [7, 8]]
    assert "does not apply" in found["plan"]["note"]
    shown = " ".join(cli(line, BATTERIES).out.split())
    for fact in (
        "decimal comma",
        "day, month, year",
        "line 9 (a summary)",
        "Zeit time rating not read spare limit of power",
        "1 5 20.01.2026 19:00 20.19",
    ):
        assert fact in shown


def test_inspect_tells_a_plan_from_a_problem(cli, coin_plan):
    problem, plan = cli("inspect coins.problem --json").json, cli("inspect --json --plot history.svg", coin_plan).json
    assert problem["plan"] is None
    assert plan["problem"] == problem["problem"]
    assert problem["problem"]["resources"] == [{"name": "power", "kind": "instantaneous", "limits": [1]}]
    assert (plan["plan"]["expected_value"], plan["plan"]["max_violation_probability"]) == pytest.approx((1, 0.25))
    assert "<svg" in Path("history.svg").read_text()


def test_names_stay_text(cli, coin_problem):
    source = coin_problem(resource="=1+1 [/red] :smile:\x1b[2J", name="[bold]a\nb")
    cli("plan --planner cg -o named.plan", source)
    shown = cli("inspect named.plan").out + cli("evaluate named.plan --episodes 10 --csv report.csv").out
    assert shown.count(r"=1+1 [/red] :smile:\x1b[2J") == 2
    assert r"[bold]a\nb" in shown
    assert "\x1b" not in shown
    assert read_csv("report.csv")[0]["constraint"].startswith("'=1+1")


def test_list_names_every_choice_and_its_defaults_can_be_typed_back(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    lines = cli("list").out.splitlines()
    assert {line.split()[0] for line in lines if line} >= {*DOMAINS, *registry.NAMES}
    for name in DOMAINS:
        defaults = next(lines[index + 1] for index, line in enumerate(lines) if line.startswith(name)).split()
        cli(f"plan {name} --planner random -o typed.plan", *(f"--set={default}" for default in defaults))
        assert mmdp_gym.load_problem("typed.plan") == mmdp_gym.envs.make_problem(name)
