import os
import subprocess
import sys
from pathlib import Path

import pytest

from mmdp_gym.experiments import line_up
from mmdp_gym.planners.base import Planner


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compre tcl", "compre"),
        ("compare", "SOURCE"),
        ("compare tcl --bogus", "--bogus"),
        ("compare tcl --agents", "--agents"),
        ("compare tcl --agents ten", "--agents"),
        ("compare tcl --agents 0", "--agents must be"),
        ("compare tcl --agents 3 --set n_agents=4", "not both"),
        ("compare lotery", "did you mean 'lottery'"),
        ("compare missing.json", "missing.json: no such file"),
        ("compare coins.problem --horizon 3", "only for a domain"),
        ("compare tcl --planners cg,dinamic", "did you mean 'dynamic'"),
        ("compare tcl --planners ,", "--planners is empty"),
        ("compare tcl --planners cg:gaps=1", "did you mean 'gap'"),
        ("compare tcl --planners dynamic:inner=milp", "inner planner"),
        ("compare tcl --planners cg --alpha 1", "alpha must be"),
        ("compare tcl --alpha nan", "alpha"),
        ("compare tcl --episodes 0", "--episodes"),
        ("compare tcl --episodes 1000000000000", "--episodes is too large"),
        ("frontier tcl --episodes 1000000000000", "--episodes is too large"),
        ("compare tcl --agents 100000000", "--agents is too large"),
        ("compare tcl --horizon 1000000000", "--horizon is too large"),
        ("compare tcl --set n_agents=100000000", "--set n_agents is too large"),
        ("plan tcl -o x --set horizon=1000000000", "--set horizon is too large"),
        ("compare tcl --planners mine.py", "mine.py:MyPlanner"),
        ("compare tcl --planners mine.py:Mine", "cannot read"),
        ("compare tcl --planners no_such_package.module:Mine", "there is no module"),
        ("compare tcl --planners missing.plan", "missing.plan: no such file"),
        ("compare tcl --planners coins.problem", "not a plan"),
        ("compare tcl --planners cg:gap", "KEY=VALUE"),
        ("compare mine.py", "mine.py:MyDomain"),
        ("compare tcl --seed -1", "seed"),
        ("compare tcl --steps 0", "steps"),
        ("compare tcl --time-limit -1", "time limit"),
        ("compare tcl --set n_state=3", "did you mean 'n_states'"),
        ("compare tcl --set n_states", "KEY=VALUE"),
        ("compare tcl --set n_states=many", "n_states must be"),
        ("compare tcl --limits missing.csv", "missing.csv"),
        ("compare tcl --plot plot.txt", ".png"),
        ("compare tcl --plot nowhere/plot.png", "folder does not exist"),
        ("compare tcl --csv .", "not of a folder"),
        ("compare tcl --csv same.png --plot same.png", "already reads or writes"),
        ("frontier tcl --alphas 0.1,low", "--alphas"),
        ("frontier tcl --alphas 0.1,2", "alpha must be"),
        ("frontier tcl --planners dynamic:alpha=0.1", "--alphas"),
        ("plan tcl", "--output"),
        ("plan tcl -o nowhere/plan", "folder does not exist"),
        ("plan coins.problem -o coins.problem", "already reads or writes"),
        ("evaluate coins.problem", "not a plan"),
        ("evaluate coins.problem --set a=1", "--on"),
        ("inspect coins.problem --plot history.png", "has none"),
        ("export missing.plan -o policy.csv", "no such file"),
        ("sweep missing.toml", "no such file"),
        ("sweep grid.toml --jobs 0", "--jobs"),
        ("benchmark --instances tcl-11", "did you mean 'tcl-10"),
        ("benchmark --planners dinamic", "did you mean 'dynamic'"),
        ("benchmark --seeds 0", "--seeds"),
        ("benchmark --timeout 0", "--timeout"),
        ("benchmark --episodes 1000000000000", "--episodes is too large"),
        ("benchmark -o nowhere/runs.csv", "folder does not exist"),
        ("reproduce -o coins.problem", "cannot make the folder"),
    ],
)
def test_bad_input_is_one_line_before_any_planning(cli, coin_problem, monkeypatch, line, cause):
    coin_problem()
    monkeypatch.setattr(Planner, "plan", lambda *_: pytest.fail("planning started"))
    outcome = cli(line)
    assert cause in outcome.error
    assert outcome.code == 2
    assert os.listdir() == ["coins.problem"]


def test_control_characters_in_an_error_are_escaped(cli):
    assert r"a\x1b[2J\nb.json: no such file" in cli("compare", "a\x1b[2J\nb.json").error


def test_a_bug_is_one_line_too_unless_debugging(cli, monkeypatch):
    monkeypatch.setattr(line_up, "line_up", lambda *_: 1 / 0)
    assert "ZeroDivisionError" in cli("compare tcl").error
    monkeypatch.setenv("MMDP_GYM_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        cli("compare tcl")


def test_help_loads_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "mmdp_gym", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "reproduce" in done.stdout
    assert "typer" in loaded
    assert not loaded & {
        "numba",
        "scipy",
        "matplotlib",
        "torch",
        "distributed",
        "highspy",
        "rich",
        "pettingzoo",
        "mmdp_gym.planners",
    }


def test_every_option_is_in_the_manual(cli):
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    commands = [line.split()[0] for line in cli("--help").out.partition("Commands:\n")[2].splitlines()]
    assert len(commands) == 12
    for command in commands:
        assert f"mmdp-gym {command}" in manual
        words = cli(f"{command} --help").out.split()
        assert not [word for word in words if word.startswith("--") and word.rstrip(",.") not in manual]
