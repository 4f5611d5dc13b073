"""The current plan's risk, and how it responds to any one agent's distribution of use."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.lattice import Grid
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.risk.team_use import TeamUse, add_up, team_use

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
    resources = list(zip(team.amounts, chances, team.constraints, strict=True))
    if all(ladder.exact for ladder in team.ladders):
        totals = [
            use for amounts, members, rows in resources for use in add_up(amounts, members, team.sizes, limits[rows])
        ]
    else:
        totals = team_use(pool.policies())
    slopes = [
        _slopes(amounts, members, team.sizes, [totals[c] for c in rows], mean_use[rows])
        for amounts, members, rows in resources
    ]
    return Tangent(np.array([use.probability for use in totals]), mean_use, slopes)


def _slopes(amounts: Floats, members: Floats, sizes: Ints, totals: list[TeamUse], mean_use: Floats) -> Floats:
    from mmdp_gym.kernels.folding import tails_without_one

    n_agents, extra = int(sizes.sum()), amounts - amounts[:, :1]
    grid = Grid.of(
        extra, max(amounts.shape[1], 256), float(sizes @ extra[:, -1]) / n_agents / max(amounts.shape[1], 32)
    )
    levels, tails = grid.levels(extra), np.zeros_like(members)
    # What the levels leave out of the team's mean use: the least amounts, less what rounding up has added.
    taken = mean_use - grid.unit * np.einsum("c,cl,ctl->t", sizes, levels, members)
    for index, total in enumerate(totals):
        room = max(grid.room(total.limit, taken[index] - 1e-9 * grid.unit), 0)
        if room >= sizes @ levels[:, -1]:
            continue
        if n_agents * (room + 1) * amounts.shape[1] * len(totals) <= _EXACT_PRODUCTS:
            capped = np.minimum(levels, int(room) + 1)
            tails[:, index] = tails_without_one(capped, members[:, index].copy(), sizes, int(room))
        else:
            tails[:, index] = _shifted_tail(total, amounts - (members[:, index] * amounts).sum(axis=1, keepdims=True))
    slopes: Floats = tails - (tails * members).sum(axis=-1, keepdims=True)
    return slopes


def _shifted_tail(total: TeamUse, shifts: Floats) -> Floats:
    """The risk if the team's use were higher by each shift: what the exact derivative tends to in a large team."""
    from scipy.ndimage import uniform_filter1d

    use, probability = total.distribution
    at_least = np.maximum(probability[::-1].cumsum()[::-1], 1e-300)
    # Past the most that the team can use now, the tail is taken to fall steeply rather than at once.
    use, at_least = np.append(use, use[-1] + total.grid.unit), np.append(at_least, at_least[-1] * 1e-6)
    # If all use comes in fours, say, the tail is a staircase, whose steps vanish as soon as a few agents differ.
    width = max(1, int(np.sqrt(total.variance) / total.grid.unit / 4))
    smooth = uniform_filter1d(uniform_filter1d(np.log(at_least), width, mode="nearest"), width, mode="nearest")
    tails: Floats = np.exp(np.interp(total.edge - shifts, use, smooth))
    return tails
