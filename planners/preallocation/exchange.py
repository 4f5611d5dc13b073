"""The moves of simulated annealing over allocations. Grants and levels are as in `grants`.

A move is between a taker and a giver. Either they swap their grants over some steps, or the taker gets a higher level,
from what is left of the limit and from the giver.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import Tables
from mmdp_gym.planners.preallocation.grants import Scratch, induct

DRAWS_PER_MOVE = 7
_TAKER, _GIVER, _STEP, _RESOURCE, _EXTENT, _KIND, _DETAIL = range(DRAWS_PER_MOVE)
# The kinds of move, by their draw: swaps, then raises. Of a budget, half of those come from the taker's other steps.
_SWAPS = 0.6
_OWN_BUDGET = 0.8
# Moving an amount from one floor to another may round it to just below a level.
_ROUNDING = 1e-14


class Holdings(NamedTuple):
    """An allocation that the moves change in place: by agent its type, grant and value, and by constraint the rest."""

    types: Ints
    grants: Floats
    values: Floats
    left: Floats


@subroutine
def _rounded_down(own_levels: Floats, amount: float) -> float:
    rank = len(own_levels) - 1
    while rank and own_levels[rank] > amount:
        rank -= 1
    return float(own_levels[rank])


@subroutine
def _raised(own_levels: Floats, held: float, extent: float) -> float:
    """A level above `held` if there is one: mostly the next, and further up as `extent` nears 1."""
    start = max(held, own_levels[0] + extent**2 * (own_levels[-1] - own_levels[0]))
    rank = 0
    while rank + 1 < len(own_levels) and own_levels[rank] <= start:
        rank += 1
    return float(own_levels[rank])


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    """Several times faster than a slice assignment, and far quicker to compile."""
    for t in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[t, j] = source[t, j]


@subroutine
def _swap(trial: Floats, taker_levels: Floats, giver_levels: Floats, t: int, j: int, draw: Floats) -> None:
    """Swap what two grants hold above their floors from step `t` on, mostly for a few steps: in `j`, or in all."""
    _, horizon, k = trial.shape
    length = int((2.0 * horizon) ** (draw[_EXTENT] ** 1.5) + 0.7)
    for step in range(t, min(horizon, t + length)):
        for i in range(k):
            if i == j or draw[_DETAIL] < 0.5:
                shift = taker_levels[step, i, 0] - giver_levels[step, i, 0]
                taken, given = trial[1, step, i] + shift, trial[0, step, i] - shift
                margin = _ROUNDING * abs(shift)
                trial[0, step, i] = _rounded_down(taker_levels[step, i], taken + margin)
                trial[1, step, i] = _rounded_down(giver_levels[step, i], given + margin)


@subroutine
def _hand_over(holdings: Holdings, constraint_of: Ints, agent: int, grant: Floats, value: float) -> None:
    holdings.values[agent] = value
    for t in range(grant.shape[0]):
        for j in range(grant.shape[1]):
            holdings.left[constraint_of[t, j]] -= grant[t, j] - holdings.grants[agent, t, j]
            holdings.grants[agent, t, j] = grant[t, j]


@kernel
def exchange(
    tables: Tables,
    chance: Floats,
    levels: Floats,
    constraint_of: Ints,
    holdings: Holdings,
    draws: Floats,
    losses: Floats,
    scratch: Scratch,
) -> None:
    """Try a move for each row of uniform `draws`, and keep it unless it loses more than its entry in `losses`."""
    types, grants, values, left = holdings
    n, horizon, k = grants.shape
    trial = np.empty((2, horizon, k))  # the taker's grant after the move, and the giver's
    for move in range(len(draws)):
        taker, giver = int(draws[move, _TAKER] * n), int(draws[move, _GIVER] * n)
        t, j = int(draws[move, _STEP] * horizon), int(draws[move, _RESOURCE] * k)
        held = grants[taker, t, j]
        if draws[move, _KIND] < _SWAPS:
            if held - levels[types[taker], t, j, 0] == grants[giver, t, j] - levels[types[giver], t, j, 0]:
                continue
            _copy(grants[taker], trial[0])
            _copy(grants[giver], trial[1])
            _swap(trial, levels[types[taker]], levels[types[giver]], t, j, draws[move])
        else:
            wanted = _raised(levels[types[taker], t, j], held, draws[move, _EXTENT])
            lacking = wanted - held - left[constraint_of[t, j]]
            from_step = t
            adds_up = constraint_of[0, j] == constraint_of[-1, j]
            if adds_up:
                from_step = int(draws[move, _DETAIL] * horizon)
            if lacking <= 0 or (adds_up and draws[move, _KIND] < _OWN_BUDGET):
                giver = taker
            kept = grants[giver, from_step, j] - lacking
            own_levels = levels[types[giver], from_step, j]
            can_give = kept >= own_levels[0] and (giver != taker or from_step != t)
            if wanted <= held or (lacking > 0 and not can_give):
                continue
            _copy(grants[taker], trial[0])
            _copy(grants[giver], trial[1])
            trial[0, t, j] = wanted
            if lacking > 0:
                trial[int(giver != taker), from_step, j] = _rounded_down(own_levels, kept)

        taker_value = induct(tables, types[taker], chance, trial[0], scratch, None)
        giver_value = values[giver]
        if giver != taker:
            giver_value = induct(tables, types[giver], chance, trial[1], scratch, None)
        if (taker_value - values[taker]) + (giver_value - values[giver]) >= -losses[move]:
            _hand_over(holdings, constraint_of, taker, trial[0], taker_value)
            if giver != taker:
                _hand_over(holdings, constraint_of, giver, trial[1], giver_value)
