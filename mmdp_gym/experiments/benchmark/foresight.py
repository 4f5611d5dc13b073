"""The value of knowing each day in advance, which is the reference wherever no best value is on record."""

import numpy as np

from mmdp_gym.errors import InfeasibleError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import ColumnGeneration, LeastUse
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.status import Status


def value_with_foresight(days: Days) -> float:
    """The mean over the days of the best plan for that very day, among those whose mean use is within its limits.

    That is the optimum of a linear program, so it rests on no search that a better method could outdo.
    """
    values = []
    for number, day in enumerate(days):
        progress.report(f"the reference on day {number + 1} of {len(days)}", number / len(days))
        with progress.listening(None):
            values.append(_best_value(day))
    return float(np.average(values, weights=days.weights))


def _best_value(day: Problem) -> float:
    try:
        return _finished(ColumnGeneration().plan(day))
    except InfeasibleError:  # nothing keeps this day's limits, and alpha may allow for a few such days
        return _finished(LeastUse().plan(day))


def _finished(plan: Plan) -> float:
    """A planner takes Ctrl-C as a request for its plan so far, which is no reference."""
    if plan.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return plan.expected_value
