"""Days: problems of the same shapes as the one planned for, each with limits, dynamics or both of its own."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Uncertain
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import check_same_shapes

Days: TypeAlias = Problem | Iterable[Problem]
"""Problems that are a day each, and equally likely; or one problem whose scenarios are the days."""

# Fewer equally likely scenarios than this are taken to be a forecast.
_MIN_PAST_DAYS = 5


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


def pooled(days: Sequence[Problem]) -> Sequence[Problem]:
    """Days that differ only in their limits per step, as the scenarios of one problem. Other days stay as they are."""
    first = days[0]
    if len(days) == 1 or any(day.constraints.is_uncertain or not have_same_agents(day, first) for day in days):
        return days
    if first.is_budget.all():  # no resource could hold the scenarios
        return days
    limits = np.array([day.limits for day in days])
    budgets = first.constraints.index[0, first.constraints.cumulative]
    return days if (limits[:, budgets] != limits[0, budgets]).any() else [with_scenarios(first, limits)]


def with_scenarios(problem: Problem, limits: Floats, weights: Floats | None = None) -> Problem:
    """The problem under `(scenarios, constraints)` limits. A budget has no scenarios, so it takes its lowest."""
    return problem.with_resources(
        resource.with_limits(limits[:, part].min())
        if resource.cumulative
        else Uncertain(resource.name, limits[:, part], weights)
        for resource, part in zip(problem.resources, problem.constraints.of_resource, strict=True)
    )


def have_same_agents(first: Problem, second: Problem) -> bool:
    """True only if two problems differ in nothing but their limits."""
    same_types = first.roster is second.roster or first.roster.is_copy_of(second.roster)
    return same_types and np.array_equal(first.type_of, second.type_of)


def with_reach_of_proof(plan: Plan) -> Plan:
    """If the plan's guarantee rests on scenarios that look like past days, its note says that it ends with them."""
    weights, has_guarantee = plan.problem.constraints.weights, plan.alpha is not None or plan.cohort_grants is not None
    if plan.calibration or not has_guarantee or len(weights) < _MIN_PAST_DAYS or np.ptp(weights):
        return plan
    hint = f"proven for these {len(weights)} days or scenarios only; for new days, use calibrate (plan --calibrate)"
    return plan if hint in plan.note else replace(plan, note="; ".join(filter(None, [plan.note, hint])))


def _check_day(problem: Problem, day: Problem) -> None:
    check_same_shapes(problem, day)
    if _resources(day) != _resources(problem):
        raise InputError(f"the plan is for the resources {_resources(problem)}, but this problem has {_resources(day)}")


def _resources(problem: Problem) -> str:
    return ", ".join(repr(resource.name) + " (a budget)" * resource.cumulative for resource in problem.resources)
