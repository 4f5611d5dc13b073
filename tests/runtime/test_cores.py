"""Tasks side by side. They meet at barriers and events, so that nothing here depends on how long anything takes."""

import contextvars
import itertools
import threading
from contextlib import closing
from functools import partial

import pytest

from mmdp_gym import __version__
from mmdp_gym.kernels.compile import in_slices
from mmdp_gym.runtime import cluster
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.compiling import stopwatch
from mmdp_gym.runtime.cores import Tasks, side_by_side, spare_cores, thread_count
from mmdp_gym.runtime.processes import Child
from process_support import PATIENCE


@pytest.fixture
def cores(monkeypatch):
    return lambda count: monkeypatch.setenv("NUMBA_NUM_THREADS", str(count))


def idle_cores():
    with spare_cores(100) as count:
        return count


@pytest.mark.parametrize("count", [1, 2, 5])
def test_as_many_tasks_run_at_once_as_there_are_cores(count, cores):
    cores(count)
    barrier = threading.Barrier(count, timeout=PATIENCE)

    def meet(number):
        barrier.wait()
        idle = idle_cores()
        barrier.wait()
        return number, idle

    assert side_by_side(partial(meet, number) for number in range(3 * count)) == [(n, 0) for n in range(3 * count)]
    assert idle_cores() == count - 1


def test_nested_work_shares_the_same_cores(cores):
    cores(3)
    lock = threading.Lock()
    running, counts = set(), []

    def work(*_):
        with lock:
            running.add(threading.get_ident())
            counts.append(len(running))
        threading.Event().wait(0.001)
        with lock:
            running.remove(threading.get_ident())

    side_by_side([partial(side_by_side, [partial(in_slices, work, 3, 1e9)] * 4)] * 4)
    assert len(counts) == 3 * 4 * 4
    assert max(counts) <= 3
    assert idle_cores() == 2


def test_the_earliest_error_is_raised_and_nothing_more_begins(cores):
    cores(2)
    barrier = threading.Barrier(2, timeout=PATIENCE)
    begun = []

    def fail(number):
        begun.append(number)
        barrier.wait()
        raise KeyError(number)

    with pytest.raises(KeyError, match="0"):
        side_by_side(partial(fail, number) for number in range(5))
    assert sorted(begun) == [0, 1]
    assert idle_cores() == 1


def test_tasks_see_the_callers_context(cores):
    cores(2)
    variable = contextvars.ContextVar("variable")
    variable.set(7)
    assert side_by_side([variable.get] * 3) == [7, 7, 7]


def test_the_caller_does_the_work_if_no_thread_can_start(cores, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    cores(2)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert side_by_side([threading.get_ident] * 3) == [threading.get_ident()] * 3
    assert idle_cores() == 1


def test_on_one_core_accounts_get_equal_time(cores, monkeypatch):
    cores(1)
    steps = []
    monkeypatch.setattr(stopwatch, "now", lambda: float(sum(seconds for _, seconds in steps)))
    clock = Clock(60)

    def work(name, seconds):
        while not clock.stop:
            steps.append((name, seconds))

    with Tasks() as tasks:
        accounts = [("short", 1), ("long", 5), ("long", 5)]
        tasks.wait([tasks.start(partial(work, name, seconds), name) for name, seconds in accounts], all)
    assert sum(seconds for name, seconds in steps if name == "short") == 30
    assert len(list(itertools.groupby(steps))) >= 12


def test_a_child_keeps_to_its_share_whatever_the_environment_says(cores):
    cores(8)
    with closing(Child(threads=1)) as child:
        assert child.call(thread_count, PATIENCE) == 1


def test_a_task_of_a_cluster_has_one_core(cores):
    cores(8)
    assert cluster._run_in_version(__version__, idle_cores) == 0
    assert idle_cores() == 7
