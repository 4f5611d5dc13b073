from dataclasses import replace

import psutil
import pytest

from mmdp_gym.experiments.result import Failure, Result
from mmdp_gym.experiments.sweep.execution import Sweep
from mmdp_gym.experiments.sweep.journal import Journal
from mmdp_gym.runtime import processes
from process_support import marks, read_csv, scripted_cell, wait_until


def test_cells_that_fail_crash_or_hang_are_recorded_and_the_rest_go_on(tmp_path):
    before = set(psutil.Process().children())
    cells = [scripted_cell("hang", timeout=0.2), scripted_cell("crash"), scripted_cell("raise"), scripted_cell()]
    Sweep(cells, tmp_path / "out.csv").run(jobs=2)
    rows = read_csv(tmp_path / "out.csv")
    assert [row["status"] for row in rows] == ["timed out", "crashed", "failed", "converged"]
    assert [row["note"] for row in rows] == [
        "stopped after 0.2 s",
        "its process ended with signal 9 (Killed)",
        "ZeroDivisionError: scripted",
        "",
    ]
    assert set(psutil.Process().children()) <= before

    def kept(cells, **options):
        return [run.result.status for run in Sweep(cells, tmp_path / "out.csv", **options).runs()]

    assert kept(cells) == ["timed out", "failed", "converged"]
    assert kept([replace(cell, timeout=60) for cell in cells]) == ["failed", "converged"]
    assert kept(cells, retry=True) == ["converged"]


@pytest.mark.slow
def test_only_new_cells_run_and_only_the_present_grid_is_written(tmp_path):
    first, second, third = (scripted_cell(mark=tmp_path / "ran", seed=seed) for seed in range(3))
    Sweep([first, second], tmp_path / "out.csv").run(jobs=1)
    Sweep([third, second, third], tmp_path / "out.csv").run(jobs=1)
    processes_used = marks(tmp_path / "ran")
    assert (len(processes_used), len(set(processes_used))) == (3, 2)
    assert [row["seed"] for row in read_csv(tmp_path / "out.csv")] == ["2", "1", "2"]


def test_a_journal_torn_at_any_byte_keeps_its_whole_lines_and_takes_more(tmp_path):
    path, cells = tmp_path / "journal", [scripted_cell(seed=seed) for seed in range(3)]
    row = Result("a", status=Failure.FAILED, note="\u00e9")
    Journal(path).add(cells[0], row)
    intact = path.stat().st_size
    Journal(path).add(cells[1], row)
    whole = path.read_bytes()
    for length in range(intact, len(whole), 71):
        path.write_bytes(whole[:length])
        Journal(path).add(cells[2], row)
        assert [Journal(path).result(cell) for cell in cells] == [row, None, row]


def test_an_idle_child_goes_by_itself_and_a_closed_pool_starts_none(monkeypatch):
    monkeypatch.setattr(processes, "_IDLE_SECONDS", 0.05)
    pool = processes.ChildPool(threads=1)
    with pool.child() as child:
        assert child.alive
    wait_until(lambda: not child.alive)
    pool.close()
    with pytest.raises(processes.ChildDiedError), pool.child():
        pass
