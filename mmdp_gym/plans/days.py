"""Days: problems of the same shapes as the one planned for, each with limits, dynamics or both of its own."""

from collections.abc import Iterable
from typing import TypeAlias

from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import check_same_shapes

Days: TypeAlias = Problem | Iterable[Problem]
"""Problems that are a day each, and equally likely; or one problem whose scenarios are the days."""


def checked_days(days: object, problem: Problem | None = None) -> list[Problem]:
    """The days as a list of problems, all of which have the shapes of `problem`, or else those of the first day."""
    if isinstance(days, str | bytes) or not isinstance(days, Problem | Iterable):
        raise InputError(f"days must be a list of problems, or one Problem with scenarios, not a {type(days).__name__}")
    listed = [days] if isinstance(days, Problem) else list(days)
    if not listed:
        raise InputError("days is empty; give a problem for each day")
    for number, day in enumerate(listed):
        if not isinstance(day, Problem):
            raise InputError(f"day {number} is a {type(day).__name__}, not a Problem")
        try:
            _check_day(listed[0] if problem is None else problem, day)
        except InputError as error:
            which = "the days have" if day is days else f"day {number} has"
            raise InputError(f"{which} other shapes: {error}") from None
    return listed


def _check_day(problem: Problem, day: Problem) -> None:
    check_same_shapes(problem, day)
    if _resources(day) != _resources(problem):
        raise InputError(f"the plan is for the resources {_resources(problem)}, but this problem has {_resources(day)}")


def _resources(problem: Problem) -> str:
    return ", ".join(repr(resource.name) + " (a budget)" * resource.cumulative for resource in problem.resources)
