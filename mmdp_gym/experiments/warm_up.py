"""Compiling the kernels ahead, so that it counts neither against a time limit nor in a reported time."""

import itertools
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Instantaneous, Plan, Problem, Status, progress
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.interrupts import passing_on_ctrl_c
from mmdp_gym.policies import Policies
from mmdp_gym.resources import Resource

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner

# By then a planner has called its kernels. A time limit would not do, because compiling would use it up.
_ENOUGH_ITERATIONS = 40

_warm: set[tuple[object, ...]] = set()


class _Enough(Exception):
    pass


def warm_up(planner: "Planner", budgets: Iterable[bool]) -> None:
    """Plan and measure a tiny problem for each kind of limit in `budgets`, once per process."""
    if hasattr(planner, "steps"):  # a learner would spend its whole training budget on it
        return
    for budget in set(budgets):
        key = planner.name, type(getattr(planner, "inner", None)), budget
        if key not in _warm:
            progress.report("compiling (slow only the first time)")
            # A setting such as an alpha per constraint fits only the real problem.
            with suppress(InputError):
                _exercise(replace(planner, time_limit=None), Budget("unit", 1) if budget else Instantaneous("unit", 1))
            _warm.add(key)


def _exercise(planner: "Planner", resource: Resource) -> None:
    """Two agents, each of which may need the one unit that there is."""
    agent = AgentModel([[[0.5, 0.5]] * 2] * 2, [[0, -1], [0, 1]], [[0, 1]] * 2, initial_state=[0.25, 0.75])
    problem, reports = Problem([agent] * 2, 1, [resource]), itertools.count()

    def stop_in_time(message: str, fraction: float | None) -> None:
        if next(reports) == _ENOUGH_ITERATIONS:
            raise _Enough

    plan = Plan(Policies.uniform(problem), "random", Status.CONVERGED)
    with passing_on_ctrl_c(), suppress(_Enough), progress.listening(stop_in_time):
        planner.plan(problem)
    with progress.listening(None):
        mmdp_gym.exact_risk(plan)
        mmdp_gym.evaluate(plan, episodes=1)
