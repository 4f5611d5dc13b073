import ctypes
import os
import re
import sys
from pathlib import Path

import pytest
from scipy.stats import binom

import mmdp_gym
from mmdp_gym import planners
from mmdp_gym.cli import terminal
from mmdp_gym.planners import ColumnGeneration, Random
from mmdp_gym.runtime import progress, progress_display
from process_support import read_csv


def test_default_comparison_gives_lotterys_known_answers(cli):
    outcome = cli("compare lottery --agents 4 --episodes 20000 --json")
    rows = outcome.rows
    assert (outcome.code, list(outcome.json)) == (0, ["results"])
    assert rows["cg"]["expected_value"] == pytest.approx(1)
    assert rows["cg"]["max_violation_probability"] == pytest.approx(binom.sf(1, 4, 1 / 4))
    for name in ("milp", "ldd-gaps"):
        assert rows[name]["expected_value"] == pytest.approx(1 / 4)
        assert rows[name]["any_violation_frequency"] == 0
    for name in ("hoeffding", "dynamic", "direct"):
        assert rows[name]["max_violation_probability"] <= 0.05
    for row in rows.values():
        assert abs(row["mean_return"] - row["expected_value"]) <= 5 * row["return_standard_error"] + 1e-12
        assert row["max_violation_frequency"] == pytest.approx(
            row["max_violation_probability"], abs=5 * 0.5 / 20000**0.5
        )
        assert min(row["plan_seconds"], row["rollout_seconds"]) > 0


def test_options_reach_the_domain_and_the_planner(cli):
    line = "compare tcl --agents 3 --horizon 5 --set limits=1,2,1,inf,1 --planners dynamic --alpha 0.1 --joint --seed 4"
    row = cli(line, "--episodes", 300, "--json").rows["dynamic"]
    problem = mmdp_gym.envs.make_problem("tcl", n_agents=3, horizon=5, limits=[1, 2, 1, float("inf"), 1])
    plan = planners.Dynamic(0.1, joint=True).plan(problem)
    assert row["expected_value"] == plan.expected_value
    assert row["mean_return"] == mmdp_gym.evaluate(plan, episodes=300, seed=4).mean_return


def test_limits_come_from_a_spreadsheet(cli):
    Path("limits.csv").write_text("step;Money\n0;0\n")
    row = cli("compare advertising --agents 10 --limits limits.csv --planners cg --episodes 10 --json").rows["cg"]
    assert row["expected_value"] == pytest.approx(37.205045)


def test_json_is_strict_and_alone_on_standard_output(cli, monkeypatch):
    def noisy(self, problem, clock, quiet=Random._plan):
        print("from Python")
        os.write(1, b"from a file descriptor\n")
        ctypes.CDLL(None).printf(b"from C, still in its buffer")
        return quiet(self, problem, clock)

    monkeypatch.setattr(Random, "_plan", noisy)
    outcome = cli("compare lottery --planners random --episodes 1 --json")
    assert outcome.rows["random"]["bound"] is None  # infinite
    assert outcome.rows["random"]["return_standard_error"] is None  # NaN
    assert "from C, still in its buffer" in outcome.err


@pytest.mark.parametrize("columns", [80, 40])
def test_a_narrow_terminal_loses_no_figure(cli, monkeypatch, columns):
    def figures():
        text = cli("compare lottery --set prize=1234567.891 --planners cg,unconstrained,random --episodes 500").out
        return text, sorted(word for word in re.findall(r"[\d.e+-]{3,}", text) if not re.fullmatch(r"\d\.\d\d", word))

    _, wide = figures()
    monkeypatch.setenv("COLUMNS", str(columns))
    text, narrow = figures()
    assert narrow == wide
    assert "1234568" in narrow
    assert max(map(len, text.splitlines())) <= columns


def test_an_upper_bound_on_the_risk_is_marked(cli, coin_problem):
    source = coin_problem(use=((2**0.5 / 10, 1), (3**0.5 / 10, 0.7853981633974483)))
    assert cli("compare --planners random --episodes 10 --json", source).rows["random"]["probability_is_exact"] is False
    assert re.search(r"random .* <=0\.", cli("compare --planners random --episodes 10", source).out)


def test_a_planner_that_does_not_apply_says_why_and_the_others_run(cli):
    line = "compare advertising --agents 500000 --planners ldd-gaps,cg --episodes 1"
    outcome = cli(line, "--json")
    skipped = outcome.rows["ldd-gaps"]
    assert (outcome.code, skipped["status"], skipped["expected_value"]) == (0, "not applicable", None)
    assert list(skipped) == list(outcome.rows["cg"])
    assert outcome.rows["cg"]["status"] == "optimal"
    assert re.search(r"ldd-gaps: .* 25,000,000 grants.*Dynamic", cli(line).out)


def test_a_planner_that_breaks_costs_only_its_row_and_the_exit_code(cli, monkeypatch):
    monkeypatch.setattr(Random, "_plan", lambda *_: 1 / 0)
    outcome = cli("compare lottery --planners random,cg --episodes 10 --json")
    assert [row["status"] for row in outcome.rows.values()] == ["failed", "optimal"]
    assert (outcome.code, outcome.err) == (1, "mmdp-gym: error: random: ZeroDivisionError: division by zero\n")


def test_an_infeasible_problem_is_one_line(cli, coin_problem):
    source = coin_problem(use=((1, 1), (1, 1)))
    assert "power at step 0" in cli("compare --episodes 10", source).error


def test_an_infeasible_guarantee_is_only_a_row(cli, coin_problem):
    source = coin_problem(use=((0, 0), (1, 1)))  # meets the limit on average, but breaks it a quarter of the time
    outcome = cli("compare --planners hoeffding,cg --episodes 10 --json", source)
    assert (outcome.code, [row["status"] for row in outcome.rows.values()]) == (0, ["infeasible", "optimal"])


def test_a_plan_that_was_cut_short_is_marked(cli):
    outcome = cli("compare tcl --planners cg --time-limit 0 --episodes 10 --details")
    assert re.search(r"^cg .* time limit", outcome.out, re.MULTILINE)
    assert "--time-limit" in outcome.out


def test_ctrl_c_prints_the_rows_so_far(cli, ctrl_c_during):
    ctrl_c_during(ColumnGeneration)
    outcome = cli("compare tcl --planners random,cg,unconstrained --episodes 10 --json")
    assert (outcome.code, outcome.err) == (130, "mmdp-gym: interrupted\n")
    assert {name: row["status"] for name, row in outcome.rows.items()} == {"random": "converged", "cg": "interrupted"}


def test_ctrl_c_is_not_lost_on_a_planner_that_finishes_anyway(cli, ctrl_c_during):
    ctrl_c_during(Random)
    outcome = cli("compare lottery --planners random,cg --json")
    assert (outcome.code, list(outcome.rows)) == (130, ["random"])
    assert outcome.rows["random"]["expected_value"] == pytest.approx(0.5)


def test_a_reader_that_stops_early_costs_no_file(cli, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert cli("compare lottery --planners cg --episodes 10 --csv rows.csv") == (0, "", "")
    assert read_csv("rows.csv")[0]["planner"] == "cg"


def test_progress_goes_to_standard_error(cli, monkeypatch):
    monkeypatch.setattr(progress_display, "_SECONDS_BETWEEN_LOG_LINES", 0)
    outcome = cli("compare lottery --planners cg --episodes 10 --json")
    assert "cg: iteration 1" in outcome.err
    assert list(outcome.rows) == ["cg"]


def test_a_terminal_gets_a_progress_bar(capfd, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.working():
        progress.report("[/bold] halfway", 0.5)
    out, err = capfd.readouterr()
    assert (out, "[/bold] halfway" in err) == ("", True)


@pytest.mark.slow
def test_a_learner_runs_like_any_planner(cli):
    pytest.importorskip("sb3_contrib")
    outcome = cli("compare lottery --agents 2 --planners ppo --steps 1 --episodes 10 --json")
    assert 0 < outcome.rows["ppo"]["expected_value"] < 1
    assert outcome.rows["ppo"]["max_violation_probability"] > 0


def test_without_the_rl_extra_the_install_command_is_printed(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert 'pip install ".[rl]"' in cli("compare lottery --planners cg,ppo").error


def test_frontier_follows_the_closed_form(cli, coin_problem):
    outcome = cli("frontier --planners dynamic,cg --alphas 0.16,0.04 --episodes 10 --json --csv f.csv", coin_problem())
    low, high, reference = outcome.json["results"]
    # Each agent uses with probability p and so earns p; both use with probability p squared.
    assert (low["alpha"], high["alpha"], reference["alpha"]) == (0.04, 0.16, None)
    assert (low["expected_value"], high["expected_value"]) == pytest.approx((0.4, 0.8), rel=0.02)
    assert [float(row["expected_value"]) for row in read_csv("f.csv")] == [
        row["expected_value"] for row in (low, high, reference)
    ]


@pytest.mark.parametrize(
    ("line", "labels"),
    [
        ("compare --planners cg,dynamic", ["Value against risk", r"_a $\frac$ b: mean use", "limit"]),
        ("frontier --planners cg,dynamic --alphas 0.1,0.2", ["alpha", "dynamic"]),
    ],
)
def test_plots_show_names_as_they_are(cli, coin_problem, line, labels):
    import matplotlib as mpl

    source = coin_problem("_$x^$.problem", resource=r"_a $\frac$ b", limit=float("inf"))
    with mpl.rc_context({"svg.fonttype": "none"}):
        assert cli(line, source, "--episodes", 10, "--plot", "plot.svg").code == 0
    drawn = Path("plot.svg").read_text()
    assert all(f">{label}" in drawn for label in [*labels, source])


def test_a_saved_plan_is_a_row_as_the_source_and_among_the_planners(cli, coin_problem):
    source = coin_problem()
    saved = cli("plan --planner dynamic --alpha 0.04 -o my.plan --json", source).rows["dynamic"]
    for line in (
        "compare my.plan --planners cg",
        f"compare {source} --planners my.plan,cg",
        "frontier my.plan --planners cg",
    ):
        rows = cli(line, "--episodes", 10, "--json").rows
        assert list(rows) == ["my.plan", "cg"]
        assert (rows["my.plan"]["expected_value"], rows["my.plan"]["alpha"]) == (saved["expected_value"], 0.04)
    assert "already reads" in cli("compare --planners my.plan --csv my.plan", source).error

    Path("none.csv").write_text("power\n0\n")
    row = cli("compare my.plan --limits none.csv --planners cg --episodes 10 --json").rows["my.plan"]
    assert row["max_violation_probability"] > 0.3  # each agent uses about a fifth of the time
    assert (row["alpha"], "another problem" in row["note"]) == (None, True)
