"""The current plan's risk, and how it responds to any one agent's distribution of use."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.planners.direct.pool import Pool
from mmdp_gym.risk.exact import TeamUse, add_up, team_use
from mmdp_gym.risk.grid import Grid

# The most products to spend on exact derivatives of one resource. Past it, no one agent matters much to the total.
_EXACT_PRODUCTS = 2e7


class Tangent(NamedTuple):
    risk: Floats
    mean_use: Floats
    slopes: list[Floats]
    """For each resource `(cohorts, its constraints, levels)`: the change in risk if a member used that level."""


def tangent_at(pool: Pool) -> Tangent:
    team, limits = pool.team, pool.team.problem.limits
    chances = [pool.per_cohort(table_chances) for table_chances in pool.profiles.chances]
    mean_use = team.sizes @ pool.per_cohort(pool.profiles.mean_use)
    resources = list(zip(chances, team.grids, team.constraints, strict=True))
    if all(grid.exact for grid in team.grids):
        totals = [use for members, grid, rows in resources for use in add_up(members, team.sizes, grid, limits[rows])]
    else:
        totals = team_use(pool.policies())
    slopes = [
        _slopes(members, team.sizes, grid, [totals[c] for c in rows], mean_use[rows])
        for members, grid, rows in resources
    ]
    return Tangent(np.array([use.probability for use in totals]), mean_use, slopes)


def _slopes(members: Floats, sizes: Ints, grid: Grid, totals: list[TeamUse], mean_use: Floats) -> Floats:
    from mmdp_gym.kernels.convolution import tails_without_one

    n_levels, n_agents = members.shape[-1], int(sizes.sum())
    amounts = np.arange(n_levels) * grid.unit
    member_means, tails = members @ amounts, np.zeros_like(members)
    for index, total in enumerate(totals):
        # Rounding up to the grid has added this much to the team's use; the limit makes way for it.
        bias = 0.0 if grid.exact else max(0.0, sizes @ member_means[:, index] - mean_use[index])
        room = grid.room(total.limit + bias)
        if room >= n_agents * (n_levels - 1):
            continue
        if n_agents * (room + 1) * n_levels * len(totals) <= _EXACT_PRODUCTS:
            tails[:, index] = tails_without_one(members[:, index].copy(), sizes, int(room))
        else:
            tails[:, index] = _shifted_tail(total, amounts - member_means[:, index, None])
    slopes: Floats = tails - (tails * members).sum(axis=-1, keepdims=True)
    return slopes


def _shifted_tail(total: TeamUse, shifts: Floats) -> Floats:
    """The risk if the team's use were higher by each shift: what the exact derivative tends to in a large team."""
    from scipy.ndimage import uniform_filter1d

    use, probability = total.distribution
    at_least = np.maximum(probability[::-1].cumsum()[::-1], 1e-300)
    edge = (total.grid.room(total.limit) + 1) * total.grid.unit
    # Past the most that the team can use now, the tail is taken to fall steeply rather than at once.
    use, at_least = np.append(use, use[-1] + total.grid.unit), np.append(at_least, at_least[-1] * 1e-6)
    # If all use comes in fours, say, the tail is a staircase, whose steps vanish as soon as a few agents differ.
    width = max(1, int(np.sqrt(total.variance) / total.grid.unit / 4))
    smooth = uniform_filter1d(uniform_filter1d(np.log(at_least), width, mode="nearest"), width, mode="nearest")
    tails: Floats = np.exp(np.interp(edge - shifts, use, smooth))
    return tails
