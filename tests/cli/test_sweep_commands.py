import json
import re
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import mmdp_gym
from mmdp_gym.experiments.paper import reproduction
from mmdp_gym.experiments.sweep.grid import read_grid
from mmdp_gym.experiments.sweep.journal import Journal
from mmdp_gym.planners import ColumnGeneration
from process_support import PATIENCE, is_gone, python_process, read_csv, wait_until
from support import ROOT


def test_a_sweep_gives_a_row_for_each_cell_and_resumes(cli):
    Path("grid.toml").write_text(
        'domains = "tcl"\nsizes = [2, 3]\nhorizons = 4\nplanners = ["cg", "hoeffding"]\n'
        "alphas = [0.1, 0.2]\nseeds = [0, 5]\nepisodes = 20\n"
    )
    assert cli("sweep grid.toml --jobs 1").out == "16 cells in grid.csv: 16 optimal\n"
    rows = read_csv("grid.csv")
    assert list(rows[0])[:6] == ["domain", "agents", "horizon", "planner", "alpha", "seed"]
    assert len({(row["agents"], row["planner"], row["alpha"], row["seed"]) for row in rows}) == 16
    row = next(row for row in rows if (row["agents"], row["planner"], row["seed"]) == ("3", "cg", "5"))
    plan = ColumnGeneration().plan(mmdp_gym.envs.make_problem("tcl", n_agents=3, horizon=4, instance_seed=5))
    assert float(row["mean_return"]) == mmdp_gym.evaluate(plan, episodes=20, seed=5).mean_return

    Path("grid.csv").unlink()
    assert "16 of 16 cells already done" in cli("sweep grid.toml").err
    assert read_csv("grid.csv") == rows


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_sweep_keeps_its_cells_and_leaves_no_process(cli, stop):
    grid = 'domains = "lottery"\nplanners = "random"\n[[grid]]\nepisodes = 10\n[[grid]]\nsizes = 3\nepisodes = {}\n'
    Path("grid.toml").write_text(grid.format(10**9))
    with python_process("-m", "mmdp_gym", "sweep", "grid.toml", "--jobs", 1, stderr=subprocess.PIPE) as sweep:
        wait_until(Path("grid.csv").exists)
        (child,) = psutil.Process(sweep.pid).children()
        sweep.send_signal(stop)
        errors = sweep.communicate(timeout=PATIENCE)[1]
    wait_until(lambda: is_gone(child.pid))
    (kept,) = read_csv("grid.csv")
    if stop == signal.SIGINT:
        assert (sweep.returncode, "1 of 2 cells kept" in errors, "Traceback" in errors) == (130, True, False)
    else:
        Path("grid.toml").write_text(grid.format(10))
        assert "1 of 2 cells already done" in cli("sweep grid.toml").err
        assert [row == kept for row in read_csv("grid.csv")] == [True, False]


@pytest.mark.slow
def test_reproduce_draws_what_it_ran(cli, monkeypatch):
    Path("small.toml").write_text(
        'episodes = 10\n[[grid]]\ndomains = "lottery"\nsizes = [8, 512]\nplanners = ["cg", "dynamic:alpha=0.005"]\n'
        '[[grid]]\ndomains = "advertising"\nset.budget = [0, 8000]\nplanners = "cg"\n'
    )
    monkeypatch.setattr(reproduction, "cells", lambda full: read_grid("small.toml"))
    assert cli("reproduce -o paper --jobs 1").code == 0
    table = Path("paper/table.md").read_text()
    assert "| lottery, agents 512 | Dynamic (CG), 0.005 | % of CG | 10.2 | 10.4 |" in table
    assert "| advertising, budget 8000 | CG | value | 24280 | 24424 |" in table
    assert "| tcl, agents 256 | CG | risk | 0.474 | not run |" in table
    assert all(Path(f"paper/figure-{number}.png").read_bytes().startswith(b"\x89PNG") for number in (2, 3, 4))


IDLE = """
from mmdp_gym.planners import Planner

class Idle(Planner):
    makes_plan = False

    def _plan(self, problem, clock):
        return lambda observation: [0] * problem.n_agents
"""


def test_the_benchmark_scores_marks_and_resumes(cli):
    Path("idle.py").write_text(IDLE)
    line = "benchmark --instances lottery-8 --planners ldd-gaps,cg,idle.py:Idle --seeds 2 --episodes 800 --jobs 1"
    outcome = cli(line, "--json")
    safe, risky, idle = outcome.json["results"]
    best = cli("benchmark --list --instances lottery-8 --json").json["instances"][0]["best_known"]
    assert (safe["verdict"], safe["value"], safe["score"]) == (
        "within alpha",
        pytest.approx(1 / 8),
        pytest.approx(100 / 8 / best),
    )
    assert (risky["verdict"], risky["value"], risky["score"]) == ("over alpha", pytest.approx(1), None)
    assert (idle["verdict"], idle["decentralised"], idle["score"], idle["gap"]) == ("within alpha", False, 0, None)
    assert [row["score"] for row in outcome.json["summary"]] == [safe["score"], None, 0]
    assert [row["verdict"] for row in read_csv("benchmark.csv")][1:3] == ["within alpha", "over alpha"]

    again = cli(line)
    assert "6 of 6 cells already done" in again.err
    assert re.search(r"idle.py:Idle \(central\)( +0.0 \(0.0, 0.0\)){2} +2 of 2", again.out)
    assert re.search(r"lottery-8 +lottery n_agents=8 +0.005", cli("benchmark --list").out)


def test_a_journal_of_the_first_release_opens_whole_and_loses_nothing(cli):
    written = (ROOT / "tests/fixtures/sweep-v1.csv.journal").read_bytes()
    Path("grid.csv.journal").write_bytes(written)
    Path("grid.toml").write_text('domains = "lottery"\nsizes = 4\nplanners = "cg"\nepisodes = 10\n')
    assert "keeps 4 results of other" in cli("sweep grid.toml --jobs 1").err
    assert Path("grid.csv.journal").read_bytes().startswith(written)

    journal = Journal(Path("grid.csv.journal"))
    for entry in map(json.loads, written.split(b"\n")[1:]):
        row = journal.result(SimpleNamespace(key=entry["key"], timeout=entry["timeout"])).row()
        assert {key: row[key] for key in entry["result"]} == entry["result"]


def test_an_instance_brings_its_alpha_to_every_command(cli):
    Path("grid.toml").write_text('domains = "lottery-8"\nplanners = "hoeffding"\nepisodes = 5\n')
    assert cli("sweep grid.toml --jobs 1 --plot grid.svg").code == 0
    assert (read_csv("grid.csv")[0]["alpha"], Path("grid.svg").exists()) == ("0.005", True)
    assert cli("plan lottery-8 --planner hoeffding -o my.plan --json").rows["hoeffding"]["alpha"] == 0.005
    line = "compare lottery-8 --planners hoeffding --episodes 5 --json"
    assert [cli(line, *more).rows["hoeffding"]["alpha"] for more in ((), ("--alpha", 0.05))] == [0.005, 0.05]
    assert cli("evaluate my.plan --on lottery-8 --episodes 5").code == cli("inspect lottery-8").code == 0
    assert "lottery-8" in cli("list").out
    assert "must end in .png" in cli("sweep grid.toml --curves curves.txt").error
