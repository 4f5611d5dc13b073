"""Once a planner has a valid plan, nothing that stops it may lose that plan."""

import itertools
import signal
import sys
from dataclasses import replace

import highspy
import numpy as np
import pytest

from mmdp_gym import AgentModel, Instantaneous, NoPlanError, Problem, Status, exact_risk
from mmdp_gym.planners import CMDP, LDDGAPS, MILP, ColumnGeneration, Direct, Dynamic, Hoeffding
from mmdp_gym.runtime.clock import Clock
from support import random_agent

PLANNERS = {
    "cmdp": CMDP(),
    "cg": ColumnGeneration(),
    "hoeffding": Hoeffding(0.3),
    "dynamic": Dynamic(0.3),
    "dynamic-cmdp": Dynamic(0.3, CMDP()),
    "dynamic-sampled": Dynamic(0.3, estimator="monte-carlo", episodes=2000),
    "direct": Direct(0.3, restarts=0),
    "milp": MILP(gap=0.1),
    "ldd-gaps": LDDGAPS(gap=0.1),
}
every_planner = pytest.mark.parametrize("planner", PLANNERS.values(), ids=PLANNERS)
both_stops = pytest.mark.parametrize("status", [Status.TIME_LIMIT, Status.INTERRUPTED])


def mandatory_choice():
    """Each must use one of two resources, and all prefer the same, so even a first plan takes a search."""
    either = AgentModel(np.ones((1, 2, 1)), [[1, 0]], [[[1, 0], [0, 1]]])
    agents = [either] * 8 + [random_agent(np.random.default_rng(0), 2, 2, max_use=1)]
    return Problem(agents, 2, [Instantaneous("gas", 6.7), Instantaneous("oil", 6.7)])


def stopped(planner, monkeypatch, poll=None, status=None):
    """The plan if the clock stops at that poll, or None; and the place in the code of each poll."""
    stop, places, clocks = Clock.stop.fget, [], []

    def polled(clock):
        clocks[:] = clocks or [clock]
        while clocks[0]._parent:
            clocks[0] = clocks[0]._parent
        if clock is clocks[0]:
            if len(places) == poll and status is Status.INTERRUPTED:
                signal.raise_signal(signal.SIGINT)
            elif len(places) == poll:
                clock._limit = 0
            frames = itertools.accumulate(range(4), lambda frame, _: frame.f_back, initial=sys._getframe())
            places.append(tuple((frame.f_code, frame.f_lineno) for frame in frames if "planners" in str(frame.f_code)))
        return stop(clock)

    with monkeypatch.context() as patch:
        patch.setattr(Clock, "stop", property(polled))
        patch.setenv("NUMBA_NUM_THREADS", "1")
        try:
            # Under a time limit Direct's searches have threads, whose polls come in no fixed order.
            return replace(planner, time_limit=None if isinstance(planner, Direct) else 1e6).plan(
                mandatory_choice()
            ), places
        except (NoPlanError, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt) != (status is Status.INTERRUPTED):
                raise
            return None, places


def assert_valid(plan):
    if plan.planner in ("cmdp", "cg"):
        assert (plan.expected_use <= plan.problem.limits + 1e-7).all()
    else:
        assert exact_risk(plan).probability.max() <= (plan.alpha or 0)


def assert_never_lost(planner, monkeypatch, status, polls):
    has_plan = False
    for poll in polls:
        plan, places = stopped(planner, monkeypatch, poll, status)
        assert plan or not has_plan
        if has_plan := plan is not None:
            assert_valid(plan)
            # While HiGHS runs the clock is polled by the second, so a late poll may not come.
            assert plan.status is status or plan.gap <= getattr(planner, "gap", 0) + 1e-6 or len(places) <= poll + 1
    assert has_plan
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@every_planner
@both_stops
def test_a_stop_at_any_place_that_polls_the_clock(planner, status, monkeypatch):
    _, places = stopped(planner, monkeypatch)
    assert_never_lost(planner, monkeypatch, status, sorted(map(places.index, set(places))))


@pytest.mark.slow
@every_planner
def test_a_stop_at_every_single_poll(planner, monkeypatch):
    _, places = stopped(planner, monkeypatch)
    assert_never_lost(planner, monkeypatch, Status.TIME_LIMIT, range(len(places)))


@pytest.mark.parametrize("planner", [Dynamic(0.3), Dynamic(0.3, CMDP()), Direct(0.3, restarts=0)], ids=str)
def test_highs_may_fail_from_any_solve_on(planner, monkeypatch):
    model_status, plans = highspy.Highs.getModelStatus, []
    for last_good in (0, 1, 2, 4, 8, 16, 32, 64, 10**6):
        calls = itertools.count()

        def failing(solver, calls=calls, last_good=last_good):
            return model_status(solver) if next(calls) < last_good else highspy.HighsModelStatus.kSolveError

        monkeypatch.setattr(highspy.Highs, "getModelStatus", failing)
        try:
            plans.append(planner.plan(mandatory_choice()))
        except NoPlanError:
            assert not plans
    assert plans
    for plan in plans:
        assert_valid(plan)
