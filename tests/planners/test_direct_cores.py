"""Direct's searches side by side: the same plan on any number of cores, and a valid one however they are stopped."""

import itertools
import signal
import threading

import numpy as np
import pytest

from mmdp_gym import Status, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, Direct
from mmdp_gym.planners.chance.direct import portfolio
from mmdp_gym.planners.chance.direct.annealing import Annealing
from mmdp_gym.planners.chance.direct.settings import Settings
from mmdp_gym.planners.chance.limit_search import LimitSearch
from mmdp_gym.runtime import cores, progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.compiling import stopwatch
from process_support import PATIENCE
from support import random_problem

NO_LIMIT_IN_EFFECT = 1e6


def houses():
    return make_problem("tcl", n_agents=4, horizon=8)


@pytest.fixture
def use_cores(monkeypatch):
    yield lambda count: monkeypatch.setenv("NUMBA_NUM_THREADS", str(count))
    with cores.spare_cores(100) as idle:
        assert idle == cores.thread_count() - 1


@pytest.mark.parametrize(
    "problem",
    [houses(), make_problem("charging", n_agents=4, horizon=12), random_problem(3, max_agents=12)],
    ids=["houses", "cars", "random"],
)
def test_one_seed_gives_one_plan_on_any_number_of_cores(problem, use_cores):
    plans = []
    for count in 1, 2, 5:
        use_cores(count)
        plans.append(Direct(restarts=6, seed=5, joint=True).plan(problem))
    for plan in plans[1:]:
        assert np.array_equal(plan.policies.entries, plans[0].policies.entries)
        assert np.array_equal(plan.policies.weights, plans[0].policies.weights)
        assert (plan.bound, len(plan.history)) == (plans[0].bound, len(plans[0].history))


@pytest.mark.parametrize("time_limit", [None, NO_LIMIT_IN_EFFECT])
def test_restarts_run_at_the_same_time(time_limit, use_cores, monkeypatch):
    use_cores(5)
    both = threading.Barrier(2, timeout=PATIENCE)
    runs, run = itertools.count(), Annealing.run

    def meeting(*arguments, **options):
        if next(runs) > 0:
            both.wait()
        return run(*arguments, **options)

    monkeypatch.setattr(Annealing, "run", meeting)
    Direct(restarts=2, time_limit=time_limit).plan(houses())
    assert next(runs) == 3


def test_on_one_core_a_preallocation_gets_its_turn_beside_searches_that_never_end(use_cores, monkeypatch):
    """Time passes only when these two read the clock, and they read it until the limit."""
    use_cores(1)
    ticks = [0]
    preallocated = threading.Event()
    is_promising = portfolio.Preallocating.is_promising

    def endless(clock):
        while not clock.stop:
            ticks[0] = 10**9 if preallocated.is_set() else ticks[0] + 1
        raise clock.no_plan("direct")

    def watched(search, incumbent):
        if len(search._values) > 1:
            preallocated.set()
        return is_promising(search, incumbent)

    monkeypatch.setattr(stopwatch, "now", lambda: ticks[0] / 100)
    monkeypatch.setattr(LimitSearch, "_start", lambda search: endless(search.clock))
    monkeypatch.setattr(portfolio.Restarting, "_prepare", lambda *arguments: endless(arguments[-1]))
    monkeypatch.setattr(portfolio.Preallocating, "is_promising", watched)
    plan = Direct(time_limit=10**4).plan(houses())
    assert preallocated.is_set()
    assert plan.status is Status.TIME_LIMIT
    assert plan.expected_value > LDDGAPS(time_limit=0).plan(houses()).expected_value


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("iteration", [2, 10, 30, 80])
def test_the_time_may_run_out_at_any_iteration(iteration, count, use_cores, monkeypatch):
    use_cores(count)
    reports = []
    monkeypatch.setattr(stopwatch, "now", lambda: 100.0 * (len(reports) >= iteration))
    with progress.listening(lambda message, _: reports.append(message) if "iteration" in message else None):
        plan = Direct(time_limit=99).plan(houses())
    assert plan.status is Status.TIME_LIMIT
    assert exact_risk(plan).probability.max() <= 0.05
    assert f"value {plan.expected_value:.6g}," in reports[-1]


@pytest.mark.parametrize("time_limit", [None, NO_LIMIT_IN_EFFECT])
def test_ctrl_c_stops_every_search(time_limit, use_cores):
    use_cores(3)

    def interrupt(message, _):
        if message.startswith("iteration 50,"):
            signal.raise_signal(signal.SIGINT)

    with progress.listening(interrupt):
        plan = Direct(restarts=10**6, time_limit=time_limit).plan(houses())
    assert plan.status is Status.INTERRUPTED
    assert exact_risk(plan).probability.max() <= 0.05


@pytest.mark.parametrize("time_limit", [None, NO_LIMIT_IN_EFFECT])
def test_steps_that_take_much_memory_never_overlap(time_limit, use_cores, monkeypatch):
    use_cores(4)
    jobs, finished, overlaps = [], [], []
    start, finish = portfolio._Job.__init__, portfolio._Job.finish

    def started(job, *arguments):
        start(job, *arguments)
        if job.takes_much_memory:
            overlaps.extend(other for other in jobs if other not in finished)
            jobs.append(job)

    monkeypatch.setattr(portfolio._Job, "__init__", started)
    monkeypatch.setattr(portfolio._Job, "finish", lambda job: (finished.append(job), finish(job)))
    Direct(restarts=0)._plan_with(Settings(max_grants=40), houses(), Clock(time_limit))
    assert {job.search.name for job in jobs} == {"annealing", "preallocating"}
    assert not overlaps
