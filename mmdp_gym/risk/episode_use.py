"""What the agents may use of a budget in a whole episode.

The pair (state, use so far) is carried forward under each table, so amounts must add up as whole levels. Each set of
tables has a unit of its own, so that one large user does not coarsen the others.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent_tables import CONSUMPTION
from mmdp_gym.model.lattice import ON_LATTICE, Grid, common_unit
from mmdp_gym.plans.policies import Policies
from mmdp_gym.plans.ranges import cohort_ranges
from mmdp_gym.risk.enumeration import listed_episodes
from mmdp_gym.risk.grids import Outcomes

# These keep each array near 128 MB, and the work near a second.
_MAX_FLOATS = 2**24
_MAX_PRODUCTS = 4e9
# The bounds on the levels of one step.
_MIN_LEVELS = 16
_MAX_LEVELS = 2**14


class _Scales(NamedTuple):
    """An entry of `Tables.use` stands for `bottoms[set] + levels[entry] * units[set]`; if not `exact`, for less."""

    levels: Ints
    bottoms: Floats
    units: Floats
    exact: bool


def episode_outcomes(policies: Policies, resource: int) -> tuple[Outcomes, bool]:
    """The outcomes, and whether they are exact. If not they were rounded up, but their `most` is the true one."""
    from mmdp_gym.kernels.occupancy import episode_distributions

    problem = policies.problem
    types = policies.cohort_types
    sizes = policies.cohort_sizes
    scales = _scales(policies, resource)
    if not scales.exact and (listed := listed_episodes(policies, resource)) is not None:
        return listed, True
    chances = episode_distributions(problem.tables, problem.horizon, types, policies.packed, scales.levels)
    width = chances.shape[1]
    amounts = problem.horizon * scales.bottoms[:, None] + np.outer(scales.units, np.arange(width))
    starts = problem.roster.table_of[types] * width
    slot_edges = np.arange(len(types) + 1) * width
    outcomes = Outcomes.of(amounts.ravel(), starts, chances.ravel(), slot_edges, sizes)
    if not scales.exact:
        constraint = problem.constraints.index[0, resource]
        outcomes = outcomes._replace(most=float(sizes @ policies.use_range[1][:, constraint]))
    return outcomes, scales.exact


def _scales(policies: Policies, resource: int) -> _Scales:
    problem = policies.problem
    use = problem.tables.use[resource]
    edges = problem.roster.tables.edges[:, CONSUMPTION]
    sizes = np.diff(edges)
    if unit := common_unit(use, _MIN_LEVELS):  # the usual case, and much the quickest
        anchors = np.zeros(len(sizes))
        units = np.full(len(sizes), unit)
        exact = True
    else:
        # An amount that is never used must not coarsen the others. Nor is it tallied, so any other can stand for it.
        least, most = _reached(policies, resource)
        anchors = np.clip(0, least, most)  # using nothing is common, and should not be rounded
        is_reached = (use >= np.repeat(least, sizes)) & (use <= np.repeat(most, sizes))
        use = np.where(is_reached, use - np.repeat(anchors, sizes), 0.0)
        units, exact = _units(use, edges, most - least, *_affordable_levels(policies))
    levels = Grid(1.0, exact).levels(use / np.repeat(units, sizes))
    lowest = np.minimum.reduceat(levels, edges[:-1])
    return _Scales(levels - np.repeat(lowest, sizes), anchors + lowest * units, units, exact)


def _reached(policies: Policies, resource: int) -> tuple[Floats, Floats]:
    """For each set of tables, the least and the most that is ever used in one step."""
    problem = policies.problem
    types = policies.cohort_types
    lowest, highest = cohort_ranges(problem, types, policies.packed, by_step=True)
    least, most = np.full(len(problem.roster.tables), np.inf), np.full(len(problem.roster.tables), -np.inf)
    np.minimum.at(least, problem.roster.table_of[types], lowest[:, resource])
    np.maximum.at(most, problem.roster.table_of[types], highest[:, resource])
    return least, most


def _affordable_levels(policies: Policies) -> tuple[int, int]:
    """The most levels in one step: on an exact lattice, and where amounts are rounded anyway."""
    problem = policies.problem
    horizon = policies.problem.horizon
    rows = max(len(policies.cohort_sizes), int(problem.type_shapes[:, 0].max()))
    successors = len(problem.tables.probability) / len(problem.tables.starts)
    products = len(policies.entries) * successors * horizon / 2
    most = min(_MAX_FLOATS / horizon / rows, _MAX_PRODUCTS / products)
    rounded = min(most / 2, _MAX_LEVELS / horizon)
    return int(np.clip(most, _MIN_LEVELS, _MAX_LEVELS)), int(max(rounded, _MIN_LEVELS))


def _units(use: Floats, edges: Ints, ranges: Floats, most_exact: int, most_rounded: int) -> tuple[Floats, bool]:
    """A unit for each set of tables, and whether all its amounts are multiples of it in every set."""
    magnitudes = np.abs(use)
    largest = np.maximum.reduceat(magnitudes, edges[:-1])
    smallest = np.minimum.reduceat(np.where(magnitudes > 0, magnitudes, np.inf), edges[:-1])
    # Where an agent is either on or off there is nothing to search, and a large team is spared the loop.
    units = np.where(largest > 0, largest, 1.0)
    exact = True
    for index in np.flatnonzero(smallest < largest * (1 - ON_LATTICE)).tolist():
        grid = Grid.of(use[edges[index] : edges[index + 1]], most_exact, ranges[index] / most_rounded)
        units[index] = grid.unit
        exact = exact and grid.exact
    return units, exact
