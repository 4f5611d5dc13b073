"""The distribution of the team's use towards each constraint, and the risk that it runs in each scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.model.constraints import Constraints
from mmdp_gym.model.lattice import Grid
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.convolution import Sum, sum_of, tail_sums
from mmdp_gym.risk.enumeration import listed_chances
from mmdp_gym.risk.episode_use import episode_outcomes
from mmdp_gym.risk.grids import Outcomes, on_grid, sure_surplus
from mmdp_gym.risk.step_use import StepUse, step_uses
from mmdp_gym.risk.tails import HARMLESS, chances_of_reaching

# The most levels in the totals of all constraints of one resource, and in any one of them.
_MAX_POINTS = 2**25
_MAX_POINTS_EACH = 2**22
# An amount this many times the room under a limit coarsens the grid for nothing: it violates whatever the others do.
_FAR_BEYOND = 8
# With fewer cohorts, a constraint's work is mostly Python's, and threads only get in each other's way.
_COHORTS_WORTH_THREADS = 1000

_Result = TypeVar("_Result")


class UseDistribution(NamedTuple):
    """The team's use towards one constraint.

    Attributes:
        use: the amounts, rising and evenly spaced.
        probability: of each amount.
    """

    use: Floats
    probability: Floats


class Limit(NamedTuple):
    """One constraint, by scenario."""

    limits: Floats
    thresholds: Floats
    weights: Floats

    @classmethod
    def of(cls, constraints: Constraints, index: int) -> "Limit":
        """That entry of a problem's vector."""
        return cls(constraints.scenarios[:, index], constraints.thresholds[:, index], constraints.weights)


@dataclass(frozen=True, eq=False)
class TeamUse:
    """The team uses `base` plus `levels` units of `grid`; unless `exact`, it uses at most that.

    Attributes:
        scenario_probability: of a violation, in each scenario.
    """

    levels: Sum
    grid: Grid
    base: float
    exact: bool
    scenarios: Limit
    scenario_probability: Floats

    @cached_property
    def distribution(self) -> UseDistribution:
        """The amounts, and the probability of each."""
        start, mass, _ = self.levels
        return UseDistribution(self.base + np.arange(start, start + len(mass), dtype=np.float64) * self.grid.unit, mass)

    @property
    def probability(self) -> float:
        """Of a violation, over all scenarios."""
        return min(1.0, float(self.scenarios.weights @ self.scenario_probability))

    @property
    def expected_excess(self) -> float:
        """The mean use over the limit, counting 0 where the limit holds."""
        limits, thresholds, weights = self.scenarios
        first = self.levels.positions(self.grid.last_level(thresholds, self.base) + 1)
        risky = (first < len(self.levels.mass)) & (self.scenario_probability > 0)
        first = first[risky]
        at_least = tail_sums(self.levels.mass)
        # The excess at the first level that violates, and one more unit for each level that is reached beyond it.
        at_first = (self.distribution.use[first] - limits[risky]) * at_least[first]
        return float(weights[risky] @ (at_first + self.grid.unit * tail_sums(at_least)[first + 1]))

    @property
    def variance(self) -> float:
        """Of the use."""
        use, probability = self.distribution
        return float((use - use @ probability) ** 2 @ probability)


def team_use(policies: Policies) -> list[TeamUse]:
    """For each constraint."""
    return _for_each_constraint(policies, _added)


def risks_and_variances(policies: Policies) -> tuple[Floats, Floats]:
    """The `scenario_probabilities`, and each constraint's variance of use. It adds up nothing that cannot violate."""
    risks, variances = zip(*_for_each_constraint(policies, _risk_and_variance), strict=True)
    return np.array(risks).T, np.array(variances)


def _risk_and_variance(outcomes: Outcomes, limit: Limit, unit: float | None, points: float) -> tuple[Floats, float]:
    if outcomes.most <= limit.thresholds.min():
        return np.zeros(len(limit.weights)), outcomes.variance()
    return _added(outcomes, limit, unit, points).scenario_probability, outcomes.variance()


def _for_each_constraint(
    policies: Policies, measure: Callable[[Outcomes, Limit, float | None, float], _Result]
) -> list[_Result]:
    """`measure` takes the arguments of `_added`."""
    from mmdp_gym.kernels.compile import in_slices

    problem = policies.problem
    sizes = policies.cohort_sizes
    constraints = problem.constraints
    results = {}
    most_points = min(_MAX_POINTS / problem.horizon, _MAX_POINTS_EACH)

    def add_up_steps(uses: list[StepUse], low: int, high: int) -> None:
        for use in uses[low:high]:
            index = int(constraints.index[use.step, use.resource])
            results[index] = measure(use.outcomes(sizes), Limit.of(constraints, index), use.supports.unit, most_points)

    for uses in step_uses(policies):
        work = len(uses) * len(sizes) * 100 if len(sizes) >= _COHORTS_WORTH_THREADS else 0
        in_slices(partial(add_up_steps, uses), len(uses), work)
    for resource in np.flatnonzero(constraints.cumulative).tolist():
        index = int(constraints.index[0, resource])
        outcomes, exact = episode_outcomes(policies, resource)
        results[index] = measure(outcomes, Limit.of(constraints, index), 0.0 if exact else None, _MAX_POINTS_EACH)
    return [results[index] for index in range(len(constraints))]


def scenario_probabilities(uses: Sequence[TeamUse]) -> Floats:
    """`(scenarios, constraints)`: the probability of each violation, given the scenario."""
    return np.array([use.scenario_probability for use in uses]).T


def _added(outcomes: Outcomes, limit: Limit, unit: float | None, most_points: float) -> TeamUse:
    """`unit` is as for `on_grid`, and None if the outcomes were rounded already."""
    grid, draws = on_grid(outcomes, unit, most_points)
    total = sum_of(draws)
    surplus = 0.0 if grid.exact else sure_surplus(outcomes, draws.levels, grid.unit)
    base = outcomes.least - surplus
    # Rounding up must not put risk on a plan that can never exceed its limit.
    can_violate = outcomes.most > limit.thresholds
    probability = chances_of_reaching(grid.last_level(limit.thresholds, base) + 1, total, draws, can_violate)
    if surplus:
        probability = np.minimum(probability + HARMLESS * can_violate, 1.0)
    if not grid.exact and can_violate.any():
        probability = np.minimum(probability, _sharper(outcomes, limit, unit, most_points))
    return TeamUse(total, grid, base, grid.exact and unit is not None, limit, probability)


def _sharper(outcomes: Outcomes, limit: Limit, unit: float | None, most_points: float) -> Floats:
    """Another cap on each scenario's probability, for the cases in which a rounded grid does worst; otherwise 1."""
    if (listed := listed_chances(outcomes, limit.thresholds)) is not None:
        return listed
    room = float(limit.thresholds[outcomes.most > limit.thresholds].max()) - outcomes.least
    if not 0 <= _FAR_BEYOND * room < outcomes.extra.max():
        return np.ones(len(limit.weights))
    any_exceeds, others = outcomes.apart_from(room)
    return any_exceeds + (1 - any_exceeds) * _added(others, limit, unit, most_points).scenario_probability
