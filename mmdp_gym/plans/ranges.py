"""The least and the most that agents can ever use towards each constraint."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import PolicyTables

# The ranges that are held at a time, where only their sums are wanted: 8 MB.
_MAX_RANGES = 2**20


class TeamRanges(NamedTuple):
    """By constraint: sums over the agents of the least, the most and their squared difference; and the widest range."""

    least: Floats
    most: Floats
    squared_ranges: Floats
    widest: Floats


def team_ranges(problem: Problem, counts: Ints) -> TeamRanges:
    """Under any policy, for a team with `counts[g]` agents of type `g`."""
    result = TeamRanges(*np.zeros((4, len(problem.constraints))))
    present = np.flatnonzero(counts)
    at_a_time = max(_MAX_RANGES // len(problem.constraints), 2)
    for first in range(0, len(present), at_a_time):
        types = present[first : first + at_a_time]
        least, most = cohort_ranges(problem, types)
        sizes = counts[types].astype(np.float64)
        ranges = most - least
        result = TeamRanges(
            result.least + sizes @ least,
            result.most + sizes @ most,
            result.squared_ranges + sizes @ ranges**2,
            np.maximum(result.widest, ranges.max(axis=0)),
        )
    return result


def cohort_ranges(
    problem: Problem, types: Ints, policies: PolicyTables | None = None, *, by_step: bool = False
) -> tuple[Floats, Floats]:
    """`(cohorts, constraints)` twice, for one member of each cohort; without `policies`, under any policy.

    With `by_step`, `(cohorts, k)` twice: what it can use of each resource in any one step.
    """
    from mmdp_gym.kernels.compile import in_slices
    from mmdp_gym.kernels.use_ranges import widen_ranges

    index = problem.constraints.index.copy()
    budgets = np.flatnonzero(problem.constraints.cumulative)
    if by_step:
        index[:] = np.arange(len(problem.resources))
        budgets = budgets[:0]
    packed = _any_policy(len(types)) if policies is None else policies
    shape = len(types), index.max() + 1
    tables = problem.tables
    least = np.full(shape, np.inf)
    most = np.full(shape, -np.inf)

    def widen(low: int, high: int) -> None:
        part = packed._replace(first=packed.first[low : high + 1])
        widen_ranges(tables, types[low:high], part, index, budgets, least[low:high], most[low:high])

    in_slices(widen, len(types), problem.horizon * problem.type_shapes[types, 0].sum())
    return least, most


def _any_policy(count: int) -> PolicyTables:
    nothing = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0)
    return PolicyTables(np.arange(count + 1), np.ones(count), *nothing)
