from pathlib import Path

import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Instantaneous, Problem, Status
from mmdp_gym.envs import DOMAINS
from mmdp_gym.experiments.specs import PLANNERS
from mmdp_gym.planners import ColumnGeneration
from process_support import read_csv


@pytest.fixture
def coin_plan(cli, coin_problem):
    """Each agent uses exactly when in need: value 1, risk 1/4."""
    assert cli("plan --planner cg -o coins.plan", coin_problem()).code == 0
    return "coins.plan"


def test_a_saved_plan_measures_as_in_compare(cli):
    assert "Saved the plan to tcl.plan" in cli("plan tcl --agents 3 --horizon 6 --alpha 0.1 -o tcl.plan").out
    saved = cli("evaluate tcl.plan --episodes 200 --seed 3 --json").rows["dynamic"]
    fresh = cli("compare tcl --agents 3 --horizon 6 --alpha 0.1 --planners dynamic --episodes 200 --seed 3 --json")
    for key in ("alpha", "expected_value", "mean_return", "max_violation_probability", "any_violation_frequency"):
        assert saved[key] == fresh.rows["dynamic"][key]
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
    assert {line.split()[0] for line in lines if line} >= {*DOMAINS, *PLANNERS}
    for name in DOMAINS:
        defaults = next(lines[index + 1] for index, line in enumerate(lines) if line.startswith(name)).split()
        cli(f"plan {name} --planner random -o typed.plan", *(f"--set={default}" for default in defaults))
        assert mmdp_gym.load_problem("typed.plan") == mmdp_gym.envs.make_problem(name)
