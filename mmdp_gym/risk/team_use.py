"""The distribution of the team's use towards each constraint."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.lattice import Grid
from mmdp_gym.model.resources import violation_threshold
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.convolution import Sum, sum_of
from mmdp_gym.risk.ladder import affordable_ladder

# The most levels of a lattice: in one agent, and in all agents and all constraints of a resource.
_MOST_LEVELS, _MOST_POINTS = 2**17, 2**25
# A lattice this small serves all constraints without a second look.
_FEW_LEVELS = 16
# The chance that rounding added less than is taken back for it. It is added to the risk.
_DOUBT = 1e-13


class UseDistribution(NamedTuple):
    use: Floats
    probability: Floats


@dataclass(frozen=True, eq=False)
class TeamUse:
    """The team uses `base` plus `levels` units of `grid`; unless `exact`, it uses at most that."""

    levels: Sum
    grid: Grid
    base: float
    exact: bool
    limit: float
    can_violate: bool

    @cached_property
    def distribution(self) -> UseDistribution:
        start, mass, _ = self.levels
        return UseDistribution(self.base + np.arange(start, start + len(mass), dtype=np.float64) * self.grid.unit, mass)

    @property
    def edge(self) -> float:
        """The least use on the grid that violates the limit."""
        return self.base + (self.grid.room(self.limit, self.base) + 1) * self.grid.unit

    @cached_property
    def _violating(self) -> slice:
        size = len(self.levels.mass)
        first = self.grid.room(self.limit, self.base) + 1 - self.levels.start if self.can_violate else size
        return slice(int(min(max(first, 0), size)), None)

    @property
    def probability(self) -> float:
        return min(1.0, float(self.levels.mass[self._violating].sum()) + self.levels.error * self.can_violate)

    @property
    def expected_excess(self) -> float:
        use, probability = (part[self._violating] for part in self.distribution)
        return float(((use - self.limit) * probability).sum())

    @property
    def variance(self) -> float:
        use, probability = self.distribution
        return float(((use - (use * probability).sum()) ** 2 * probability).sum())


def team_use(policies: Policies) -> list[TeamUse]:
    """For each constraint."""
    problem, types, sizes, result = policies.problem, policies.cohort_types, policies.cohort_sizes, []
    for resource in range(len(problem.resources)):
        ladder, constraints = affordable_ladder(policies, resource), np.unique(problem.constraint_of[:, resource])
        chances = ladder.chances(problem, types, policies.packed)
        most = None if ladder.exact else sizes @ policies.use_range[1][:, constraints]
        result += add_up(ladder.amounts[types], chances, sizes, problem.limits[constraints], most)
    return result


def add_up(
    amounts: Floats, chances: Floats, counts: Ints, limits: Floats, true_most: Floats | None = None
) -> list[TeamUse]:
    """The team's use towards each constraint of one resource, from a ladder's amounts and chances by cohort.

    If those amounts were rounded up, `true_most` is the most that the team can really use.
    """
    possible = chances > 0
    lowest = np.take_along_axis(amounts, possible.argmax(axis=-1), axis=1)
    highest = np.take_along_axis(amounts[:, ::-1], possible[..., ::-1].argmax(axis=-1), axis=1)
    # Rounding up must not put risk on a plan that can never exceed its limit.
    can_violate = (counts @ highest if true_most is None else true_most) > violation_threshold(limits)
    shared, most_points, result = Grid.of(amounts, _FEW_LEVELS, 0.0), _MOST_POINTS / max(8, len(limits)), []
    for c, limit in enumerate(limits.tolist()):
        # What an agent is sure to use needs no grid.
        extra = np.where(possible[:, c], amounts - lowest[:, c, None], 0.0)
        grid = (
            shared
            if shared.exact
            else _grid_for(extra, chances[:, c], counts, most_points, try_lattice=true_most is None)
        )
        levels, base = grid.levels(extra), float(counts @ lowest[:, c])
        total = sum_of(levels, chances[:, c], counts)
        if not grid.exact and (surplus := _sure_surplus(levels * grid.unit - extra, chances[:, c], counts)) > 0:
            base, total = base - surplus, total._replace(error=total.error + _DOUBT)
        result.append(TeamUse(total, grid, base, grid.exact and true_most is None, limit, bool(can_violate[c])))
    return result


def _grid_for(extra: Floats, chances: Floats, counts: Ints, most_points: float, *, try_lattice: bool) -> Grid:
    ranges = extra.max(axis=1)
    if not (n_random := int(counts @ (ranges > 0))):
        return Grid(1.0, True)
    # A sum of equal agents spreads with the square root of their number.
    width, mean_range = float(np.minimum(counts, 10 * np.sqrt(counts)) @ ranges), float(counts @ ranges) / n_random
    deviation = counts @ np.sqrt(((extra - (extra * chances).sum(axis=1, keepdims=True)) ** 2 * chances).sum(axis=1))
    # With 48 levels to an agent's deviation, rounding leaves the total too high by a few percent of the team's.
    wanted = max(48 * mean_range * n_random / max(deviation, 1e-300), 2**15 / n_random)
    unit = max(mean_range / 2 ** np.ceil(np.log2(min(wanted, 4096))), width / most_points)
    most_levels = min(_MOST_LEVELS, max(16, most_points * ranges.max() / width))
    return Grid.of(extra, most_levels * try_lattice, float(unit))


def _sure_surplus(added: Floats, chances: Floats, counts: Ints) -> float:
    """What rounding up has all but surely added to the total: its mean, less Hoeffding's margin."""
    spread = counts @ added.max(axis=1) ** 2
    return float(counts @ (added * chances).sum(axis=1)) - math.sqrt(-math.log(_DOUBT) * spread / 2)
