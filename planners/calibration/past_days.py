"""What `calibrate` and `plan_next_day` both ask of past days."""

import numpy as np

from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.calibration.overlaps import shared_steps
from mmdp_gym.plans.days import Days, DaysLike, with_scenarios
from mmdp_gym.plans.recorded_day import RecordedDay


def past_days(problem: Problem, days: DaysLike | None) -> Days:
    """The days, by default the problem's scenarios, once it is checked that they are separate and each counts once.

    A day whose records say nothing about limits gets those of the problem.
    """
    past = Days(problem) if days is None else Days.of(days, problem)
    if any(_borrows_limits(part.problem) for part in past.parts()):
        planned = [day.with_resources(problem.resources) if _borrows_limits(day) else day for day in past]
        past = Days(planned, past.weights, dates=past.dates)
    if not past.are_equally_likely:
        raise InputError(
            "the scenarios or days have unequal weights, so they are a forecast and not a sample of days; "
            "give past days, each of which counts once"
        )
    if shared := shared_steps(past):
        raise InputError(
            f"the days overlap, so they are not separate days: each has its last {shared} of {problem.horizon} steps "
            "in common with the start of another; cut the sheet so that an episode ends before the next starts "
            "(every=, or --every)"
        )
    return past


def under_planned_limits(days: Days, problem: Problem) -> Days:
    """Days that all have the same limits tell nothing about them, so the problem's count wherever they are lower."""
    first = days[0]
    highest = problem.constraints.highest
    if any(day.resources != first.resources for day in days) or (first.constraints.scenarios <= highest).all():
        return days
    lowered = np.minimum(first.constraints.scenarios, highest)
    if first.constraints.is_uncertain:
        resources = list(with_scenarios(first, lowered, first.constraints.weights).resources)
    else:
        resources = first.constraints.resources_at(lowered[0])
    return Days([day.with_resources(resources) for day in days], dates=days.dates)


def _borrows_limits(day: Problem) -> bool:
    return isinstance(day, RecordedDay) and not day.has_own_limits
