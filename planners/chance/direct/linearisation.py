"""The current plan's risk, and how it responds to any one agent's distribution of use."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.risk.team_use import TeamUse, scenario_probabilities, team_use

# A large team's tail is read at this many shifts, and interpolated between them.
_SHIFTS = 129
# Past the most that the team can use now, the tail is taken to fall by this factor rather than at once.
_STEEP_FALL = 1e-6


class RiskLinearisation(NamedTuple):
    risks: Floats
    """`(scenarios, constraints)`."""
    slopes: Floats
    """`(cohorts, slots)`: the risk if a member used that slot, up to a constant for each constraint."""


def linearise(pool: Pool, grid: Discretisation | None, weights: Floats) -> RiskLinearisation:
    """The slopes put these `weights` on the scenarios. They are exact on `grid`; a team too large for one has none."""
    team, chances = pool.team, pool.per_cohort(pool.chances)
    if grid:
        slopes = grid.slopes(np.repeat(np.arange(len(pool.sizes)), pool.sizes), pool.types, chances, weights)
        risks = grid.scenario_risks() if grid.exact else scenario_probabilities(team_use(pool.policies()))
        return RiskLinearisation(risks, slopes)

    totals, thresholds = team_use(pool.policies()), team.problem.constraints.thresholds
    amounts, constraints = team.amounts[pool.types], team.constraints[pool.types]
    shifts = amounts - np.take_along_axis(team.per_constraint(pool.types, chances * amounts), constraints, axis=1)
    slopes = np.zeros(shifts.shape)
    for c, total in enumerate(totals):
        own = constraints == c
        points = np.unique(shifts[own])
        points = points if len(points) <= _SHIFTS else np.linspace(points[0], points[-1], _SHIFTS)
        slopes[own] = np.interp(shifts[own], points, weights @ _shifted_tails(total, thresholds[:, c], points))
    return RiskLinearisation(scenario_probabilities(totals), slopes)


def _shifted_tails(total: TeamUse, thresholds: Floats, shifts: Floats) -> Floats:
    """By scenario, the risk if the team's use were higher by each shift: what the slopes tend to in a large team."""
    from scipy.ndimage import uniform_filter1d

    (use, probability), unit = total.distribution, total.grid.unit
    edges = use[0] + (total.grid.last_level(thresholds, use[0]) + 1) * unit
    at_least = np.maximum(probability[::-1].cumsum()[::-1], np.finfo(np.float64).tiny / _STEEP_FALL)
    use, at_least = np.append(use, use[-1] + unit), np.append(at_least, at_least[-1] * _STEEP_FALL)
    # If all use comes in fours, say, the tail is a staircase, whose steps vanish as soon as a few agents differ.
    width = max(1, int(np.sqrt(total.variance) / unit / 4))
    smooth = uniform_filter1d(uniform_filter1d(np.log(at_least), width, mode="nearest"), width, mode="nearest")
    tails: Floats = np.exp(np.interp(edges[:, None] - shifts, use, smooth))
    return tails
