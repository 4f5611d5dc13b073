"""Compiling counts in no limit and no reported time, and whoever waits for it is told once."""

import subprocess
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import pytest
from numba.extending import overload

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.planners import Planner, Random
from mmdp_gym.runtime import compiling
from mmdp_gym.runtime.processes import Child, ChildTimeoutError
from process_support import python_process


@pytest.fixture
def now(monkeypatch):
    """A time that passes only when the test adds to `seconds`."""
    now = SimpleNamespace(seconds=time.monotonic())
    monkeypatch.setattr(compiling, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


@pytest.fixture
def notices(caplog, monkeypatch):
    monkeypatch.delenv("MMDP_GYM_QUIET", raising=False)
    compiling.announce.cache_clear()
    return lambda: [record.message for record in caplog.records if record.name == "mmdp_gym"]


def kernel_whose_compiling_calls(action):
    def stand_in():
        pass

    overload(stand_in)(lambda: (action(), lambda: 1)[1])
    return kernel(lambda: stand_in())


def test_overlapping_pauses_are_left_out_once(now):
    stopwatch = compiling.Stopwatch()
    start = stopwatch.now()
    for holder, paused, seconds in [("a", True, 1), ("b", True, 2), ("a", False, 4), ("b", False, 8)]:
        stopwatch.set_paused(holder, paused)
        now.seconds += seconds
    assert stopwatch.now() - start == pytest.approx(8)


def test_an_hour_of_compiling_counts_in_no_limit_and_no_reported_time(now):
    def wait(seconds):
        now.seconds += seconds

    @dataclass(frozen=True)
    class Compiles(Planner):
        def _plan(self, problem, clock):
            kernel_whose_compiling_calls(partial(wait, 3600))()
            wait(2)
            assert clock.remaining == pytest.approx(3)
            return Random().plan(problem)

    start, problem, planner = now.seconds, make_problem("lottery", n_agents=2), Compiles(time_limit=5)
    assert planner.plan(problem).seconds == pytest.approx(2)
    assert mmdp_gym.compare(problem, {"mine": planner}, episodes=2).rows[0]["plan_seconds"] == pytest.approx(2)
    assert now.seconds - start > 7200


def test_the_clock_runs_again_after_a_failed_compilation(now):
    with pytest.raises(ZeroDivisionError):
        kernel_whose_compiling_calls(lambda: 1 / 0)()
    start = compiling.stopwatch.now()
    now.seconds += 1
    assert compiling.stopwatch.now() - start == pytest.approx(1)


def test_the_log_is_told_once_and_before_the_wait(notices):
    counts = []
    for _ in range(2):
        kernel_whose_compiling_calls(lambda: counts.append(len(notices())))()
    assert set(counts) == {1}
    assert "MMDP_GYM_QUIET" in notices()[0]


def test_the_notice_can_be_turned_off(notices, monkeypatch):
    monkeypatch.setenv("MMDP_GYM_QUIET", "1")
    assert kernel_whose_compiling_calls(lambda: None)() == 1
    assert notices() == []


def test_a_script_without_logging_is_told_on_standard_error_unless_the_cache_serves(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("MMDP_GYM_QUIET", raising=False)
    script = "from mmdp_gym.kernels.compile import kernel; print(kernel(lambda: 1)() + kernel(lambda: 2)())"
    for lines in (1, 0):
        with python_process("-c", script, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            out, err = process.communicate()
        assert (out, len(err.splitlines()), err.count("compiling")) == ("3\n", lines, lines)


IN_A_CHILD = """
from mmdp_gym.runtime.compiling import announce, stopwatch
with stopwatch.paused():
    announce()
"""


@pytest.mark.parametrize("compiles", [True, False])
def test_a_child_s_compiling_is_told_by_its_parent_and_counts_in_no_timeout(compiles, notices, now, monkeypatch):
    stream = Child.stream

    def slowly(child, task):
        """A minute passes before the child's pause ends or, if it makes none, before its result."""
        for message in [message for batch in stream(child, task) for message in batch]:
            if message is compiling.Event.RESUMED or (message is None and not compiles):
                now.seconds += 60
                yield []
            yield [message]

    monkeypatch.setattr(Child, "stream", slowly)
    with closing(Child(quiet=True)) as child:
        if compiles:
            child.call(partial(exec, IN_A_CHILD, {}), timeout=1)
        else:
            with pytest.raises(ChildTimeoutError):
                child.call(partial(exec, "", {}), timeout=1)
    assert len(notices()) == compiles
