"""The distribution of use, and the probability of violation, for every constraint of a plan.

For a per-step limit, an agent's distribution follows from its occupancy. For a budget, the pair (state, use so far)
is carried forward under each table of its mixture.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.errors import InputError
from mmdp_gym.plan import Plan
from mmdp_gym.policies import Policies, PolicyTables
from mmdp_gym.problem import Problem
from mmdp_gym.resources import violation_threshold
from mmdp_gym.risk.convolution import Sum, sum_of
from mmdp_gym.risk.grid import Grid, affordable_grid


class UseDistribution(NamedTuple):
    use: Floats
    probability: Floats


@dataclass(frozen=True, eq=False)
class TeamUse:
    """The team's use towards one constraint, in the units of a grid."""

    levels: Sum
    grid: Grid
    limit: float
    can_violate: bool

    @cached_property
    def distribution(self) -> UseDistribution:
        start, mass, _ = self.levels
        return UseDistribution(np.arange(start, start + len(mass), dtype=np.float64) * self.grid.unit, mass)

    @property
    def violating(self) -> slice:
        size = len(self.levels.mass)
        first = self.grid.room(self.limit) + 1 - self.levels.start if self.can_violate else size
        return slice(int(min(max(first, 0), size)), None)

    @property
    def probability(self) -> float:
        return min(1.0, float(self.levels.mass[self.violating].sum()) + self.levels.error * self.can_violate)

    @property
    def expected_excess(self) -> float:
        use, probability = (part[self.violating] for part in self.distribution)
        return float(((use - self.limit) * probability).sum())

    @property
    def variance(self) -> float:
        use, probability = self.distribution
        return float(((use - (use * probability).sum()) ** 2 * probability).sum())


class Risk:
    """The result of `exact_risk`. Its arrays have one entry per constraint.

    Attributes:
        probability: of use above the limit.
        expected_excess: of use over the limit, counting 0 where the limit holds.
        exact: False where use had to be rounded up to a grid, which makes the other figures upper bounds.
    """

    def __init__(self, problem: Problem, team_use: Sequence[TeamUse]) -> None:
        self.problem = problem
        self._team_use = team_use
        self.probability: Floats = np.array([use.probability for use in team_use])
        self.expected_excess: Floats = np.array([use.expected_excess for use in team_use])
        self.exact: Bools = np.array([use.grid.exact for use in team_use])

    def distribution(self, constraint: int) -> UseDistribution:
        """The amounts that the team may use towards a constraint, and the probability of each."""
        return self._team_use[constraint].distribution

    def __repr__(self) -> str:
        worst = int(self.probability.argmax())
        kind = "exact" if self.exact.all() else "upper bounds"
        return (
            f"Risk({kind}: {self.probability[worst]:.6g} at {self.problem.constraint_names[worst]}, "
            f"at most {min(1.0, self.probability.sum()):.6g} of any violation)"
        )


def exact_risk(plan: Plan, problem: Problem | None = None) -> Risk:
    """Each constraint's probability of violation, computed without sampling.

    Give `problem` to judge the plan under other limits or dynamics than it was made for.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"exact_risk takes a Plan, not a {type(plan).__name__}; evaluate measures other policies")
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem must be a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
    policies = plan.policies if problem is None else plan.policies.on(problem)
    return Risk(policies.problem, team_use(policies))


def team_use(policies: Policies) -> list[TeamUse]:
    """For each constraint."""
    problem, result = policies.problem, []
    for resource in range(len(problem.resources)):
        grid = affordable_grid(policies, resource)
        constraints = np.unique(problem.constraint_of[:, resource])
        limits = problem.limits[constraints]
        # Rounding up must not put risk on a plan that can never exceed its limit.
        possible = (
            True
            if grid.exact
            else policies.use_range[1][:, constraints].T @ policies.cohort_sizes > violation_threshold(limits)
        )
        members = member_use(problem, policies.cohort_types, policies.packed, resource, grid)
        result += add_up(members, policies.cohort_sizes, grid, limits, possible)
    return result


def member_use(problem: Problem, types: Ints, policies: PolicyTables, resource: int, grid: Grid) -> Floats:
    """`(cohorts, the resource's constraints, levels)`: the distribution of use of one member of each cohort."""
    from mmdp_gym.kernels.occupancy import episode_distributions, step_distributions

    arguments = problem.tables, problem.horizon, types, policies, grid.levels
    return episode_distributions(*arguments)[:, None] if problem.is_budget[resource] else step_distributions(*arguments)


def add_up(members: Floats, counts: Ints, grid: Grid, limits: Floats, possible: Bools | bool = True) -> list[TeamUse]:
    """The team's use towards each constraint of one resource, from `member_use`."""
    highest = counts @ (members.shape[-1] - 1 - (members[..., ::-1] > 0).argmax(axis=-1))
    can_violate = possible & (highest > [grid.room(limit) for limit in limits])
    return [
        TeamUse(sum_of(members[:, index], counts), grid, float(limit), bool(can_violate[index]))
        for index, limit in enumerate(limits)
    ]
