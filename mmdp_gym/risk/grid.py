"""Use of a resource as whole numbers of some unit, which is what a convolution needs."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.policies import Policies
from mmdp_gym.problem import Problem
from mmdp_gym.resources import ROUNDING

# Well inside the rounding that the definition of a violation forgives.
_ON_LATTICE = ROUNDING / 100
_MOST_FLOATS = 2**24
_MOST_PRODUCTS = 4e9
_FEWEST_LEVELS, _MOST_LEVELS = 16, 2**14


class Grid(NamedTuple):
    unit: float
    levels: Ints
    """For each entry of the resource's row in `Tables.use`: that use in units, rounded up unless `exact`."""
    exact: bool

    def room(self, limit: float) -> float:
        """The highest level that does not violate `limit`; infinite if the limit is."""
        return float(np.floor(limit * (1 + ROUNDING) / self.unit))


def grid_of(problem: Problem, resource: int, most_exact: int, most_rounded: int) -> Grid:
    """The lattice that all use lies on, if a step's use is at most `most_exact` units of it; else a coarser grid."""
    use = problem.tables.use[resource]
    values = np.unique(use[use > 0])
    lattice = _lattice_unit(values, most_exact) if values.size else 1.0
    unit = lattice or float(values[-1]) / most_rounded
    return Grid(unit, np.ceil(use / unit * (1 - 2 * _ON_LATTICE)).astype(np.int64), lattice is not None)


def affordable_grid(policies: Policies, resource: int) -> Grid:
    """The finest grid that keeps each array near 128 MB, and the work near a second."""
    problem, n_cohorts = policies.problem, len(policies.cohort_sizes)
    team_width = min(problem.n_agents, 10 * math.sqrt(problem.n_agents))
    most = _MOST_FLOATS / problem.horizon / max(n_cohorts, team_width)
    if problem.is_budget[resource]:
        successors = len(problem.tables.probability) / len(problem.tables.starts)
        products = len(policies.entries) * successors * problem.horizon / 2
        most = min(most, _MOST_FLOATS / problem.horizon / problem.type_shapes[:, 0].max(), _MOST_PRODUCTS / products)
    # Rounding to 1/512 of the largest use moves a team's total by little against its spread; few agents get more.
    most_rounded = int(max(_FEWEST_LEVELS, min(most / 8, np.clip(2**13 / problem.n_agents, 512, 4096))))
    return grid_of(problem, resource, int(np.clip(most, _FEWEST_LEVELS, _MOST_LEVELS)), most_rounded)


def _lattice_unit(values: Floats, most_levels: int) -> float | None:
    divisor = 1
    while values[-1] / values[0] * divisor <= most_levels * (1 + ROUNDING):
        ratios = values / values[0] * divisor
        off = np.flatnonzero(np.abs(ratios - ratios.round()) > _ON_LATTICE * ratios)
        if not off.size:
            return float(values[0]) / divisor
        finer = Fraction(ratios[off[0]]).limit_denominator(most_levels).denominator
        if finer == 1:
            break
        divisor *= finer
    return None
