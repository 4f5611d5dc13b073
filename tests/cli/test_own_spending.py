"""--own-spending, and the setting of that name."""

from pathlib import Path

import pytest

import mmdp_gym
from support import upkeep


@pytest.fixture
def machines(cli):
    upkeep(4).save("upkeep.json")
    return "upkeep.json"


def test_a_plan_is_saved_exported_and_measured_on_the_original(cli, machines):
    assert cli(f"plan {machines} --own-spending --planner direct:restarts=0 -o own.plan").code == 0
    assert mmdp_gym.load_plan("own.plan").problem == upkeep(4).with_own_spending()
    assert cli("export own.plan -o policies.csv").code == 0
    assert "worn (money: spent 2)" in Path("policies.csv").read_text()
    (row,) = cli(f"evaluate own.plan --on {machines} --episodes 100 --json").json["results"]
    assert (row["promise"], row["kept"]) == ("within alpha", True)


def test_one_comparison_holds_planners_with_and_without(cli, machines):
    planners = "direct:restarts=0,direct:restarts=0:own_spending=false"
    outcome = cli(f"compare {machines} --own-spending --planners {planners} --episodes 100 --json")
    seeing, blind = outcome.json["results"]
    assert seeing["expected_value"] > blind["expected_value"]
    assert (seeing["kept"], blind["kept"]) == (True, True)
    assert "--own-spending" in blind["note"]


def test_without_a_budget_it_is_refused(cli):
    assert "Budget" in cli("plan tcl --own-spending -o own.plan").error
