"""The grid on which the team's use towards one constraint is added up: exact if that is affordable."""

import math
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.lattice import Grid, common_unit
from mmdp_gym.risk.convolution import Draws
from mmdp_gym.risk.tails import HARMLESS

# The levels that one agent's range may have on an exact grid: always so many, and never more than so many.
_FEW_LEVELS = 16
_MAX_LEVELS = 2**17
# Of a sum of equal agents, only a width of so many ranges times the square root of their number holds any mass.
_SPREAD = 10
# On a rounded grid, 48 levels to an agent's deviation leave the total too high by a few percent of the team's.
_LEVELS_PER_DEVIATION = 48
# But a small team can afford this many levels in all, and no agent needs more than this many.
_LEVELS_OF_A_SMALL_TEAM = 2**15
_MAX_ROUNDED_LEVELS = 2**12


class Outcomes(NamedTuple):
    """The team uses `least` for sure, and at most `most`. The rest lists what the agents may use on top, as `Draws`."""

    least: float
    most: float
    extra: Floats
    chances: Floats
    edges: Ints
    counts: Ints

    @classmethod
    def of(cls, amounts: Floats, starts: Ints, chances: Floats, edges: Ints, sizes: Ints) -> "Outcomes":
        """Each of `sizes[c]` agents uses `amounts[starts[c] + r]` with the chance `chances[edges[c] + r]`."""
        from mmdp_gym.kernels.outcomes import random_outcomes

        return cls(*random_outcomes(amounts, starts, chances, edges, sizes))

    def apart_from(self, room: float) -> tuple[float, "Outcomes"]:
        """The chance that some one agent adds more than `room`, and the outcomes given that none does."""
        fits = self.extra <= room
        with np.errstate(divide="ignore"):
            log_none = self.counts @ np.log1p(-np.minimum(self.means(np.where(fits, 0.0, 1.0)), 1))
        others = Outcomes.of(self.extra, self.edges[:-1], self.chances * fits, self.edges, self.counts)
        return -math.expm1(log_none), others._replace(least=self.least, most=min(self.least + others.most, self.most))

    def variance(self) -> float:
        """Of the team's use."""
        from mmdp_gym.kernels.outcomes import total_variance

        return total_variance(self.extra, self.chances, self.edges, self.counts)

    def ranges(self) -> Floats:
        """For each row, the most that it adds."""
        return np.maximum.reduceat(self.extra, self.edges[:-1])

    def means(self, values: Floats) -> Floats:
        """For each row, the mean of a value that each outcome has."""
        return np.add.reduceat(values * self.chances, self.edges[:-1])


def on_grid(outcomes: Outcomes, unit: float | None, most_points: float) -> tuple[Grid, Draws]:
    """The grid, and the outcomes as levels of it, rounded up if it is not exact.

    Args:
        outcomes: what the agents may use.
        unit: one that all amounts are known to be multiples of; 0 to search for one; None to round in any case.
        most_points: about how many levels the team's total may have.
    """
    from mmdp_gym.kernels.outcomes import coarsest_levels

    rows = outcomes.chances, outcomes.edges, outcomes.counts
    if not len(outcomes.counts):
        return Grid(1.0, True), Draws(np.empty(0, np.int64), *rows)
    if unit == 0:
        unit = common_unit(outcomes.extra, _MAX_LEVELS)
    if unit:
        levels, factor = coarsest_levels(outcomes.extra, unit)
        if _is_affordable(outcomes, unit * factor, int(levels.max()), most_points):
            return Grid(unit * factor, True), Draws(levels, *rows)
    grid = Grid(max(_fine_enough_unit(outcomes), _width(outcomes) / most_points), False)
    return grid, Draws(grid.levels(outcomes.extra), *rows)


def sure_surplus(outcomes: Outcomes, levels: Ints, unit: float) -> float:
    """What rounding up has added to the total but for a `HARMLESS` chance: its mean, less Hoeffding's margin."""
    added = levels * unit - outcomes.extra
    squared_ranges = outcomes.counts @ np.maximum.reduceat(added, outcomes.edges[:-1]) ** 2
    margin = math.sqrt(-math.log(HARMLESS) * squared_ranges / 2)
    return max(float(outcomes.counts @ outcomes.means(added)) - margin, 0.0)


def _is_affordable(outcomes: Outcomes, unit: float, highest_level: int, most_points: float) -> bool:
    if highest_level <= _FEW_LEVELS:
        return True
    most_width = most_points * unit
    fits = outcomes.most - outcomes.least <= most_width or _width(outcomes) <= most_width
    return fits and highest_level <= _MAX_LEVELS


def _width(outcomes: Outcomes) -> float:
    """About how wide the distribution of the total is."""
    counts = outcomes.counts
    return float(np.minimum(counts, _SPREAD * np.sqrt(counts)) @ outcomes.ranges())


def _fine_enough_unit(outcomes: Outcomes) -> float:
    """The mean range over a power of two, so that a small change of plan seldom changes the grid."""
    counts = outcomes.counts
    n_agents = int(outcomes.counts.sum())
    centred = outcomes.extra - np.repeat(outcomes.means(outcomes.extra), np.diff(outcomes.edges))
    mean_range = float(counts @ outcomes.ranges()) / n_agents
    mean_deviation = float(counts @ np.sqrt(outcomes.means(centred**2))) / n_agents
    if _LEVELS_PER_DEVIATION * mean_range >= _MAX_ROUNDED_LEVELS * mean_deviation:
        return mean_range / _MAX_ROUNDED_LEVELS
    levels = max(_LEVELS_PER_DEVIATION * mean_range / mean_deviation, _LEVELS_OF_A_SMALL_TEAM / n_agents)
    return mean_range / min(2.0 ** math.ceil(math.log2(levels)), _MAX_ROUNDED_LEVELS)
