"""The prices that suit a `BlockProgram` best, if moving them away from a centre has a cost.

    min over p >= 0   room . p + sum over the blocks of max_j (gain_j - entries_j . p) + |p - centre|^2 / (2 reach)

Its dual has weights x that sum to 1 in each block, and then p = max(0, centre + reach * (entries x - room)).
Coordinate ascent solves it: in one block at a time, weight moves from the least profitable column to the best.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.planners.lp.simplex import BlockProgram, add_column, profit_of

# The passes over the blocks between two looks at all columns.
_PASSES = 5
# It is solved well enough once the duality gap is this part of the predicted decrease.
_ACCURACY = 0.3


class _Iterate(NamedTuple):
    weights: Floats
    is_contender: Bools
    """By column, whether it has weight or is more profitable than one that has."""
    pressure: Floats
    """By row, the price before it is held at 0."""
    prices: Floats
    change: Floats
    """By row, and zero between uses."""


@kernel
def _survey(program: BlockProgram, prices: Floats, ascent: _Iterate, profits: Floats) -> tuple[float, float]:
    """Mark the contenders. Returns the sum of the blocks' best profits, and what the weights fall short of it by."""
    total = 0.0
    shortfall = 0.0
    for b in range(len(program.first) - 1):
        best, worst = -np.inf, np.inf
        for member in range(program.first[b], program.first[b + 1]):
            j = program.members[member]
            profits[j] = profit_of(program, j, prices)
            best = max(best, profits[j])
            if ascent.weights[j] > 0:
                worst = min(worst, profits[j])
        total += best
        for member in range(program.first[b], program.first[b + 1]):
            j = program.members[member]
            shortfall += ascent.weights[j] * (best - profits[j])
            ascent.is_contender[j] = profits[j] >= worst
    return total, shortfall


@subroutine
def _curvature(program: BlockProgram, ascent: _Iterate, giver: int, taker: int, push: float) -> float:
    """The squared length of `change`, in the rows that have a price now or after `push` times it is added."""
    total = 0.0
    for j, sign in ((taker, 1.0), (giver, -1.0)):
        for entry in range(program.starts[j], program.starts[j + 1]):
            i = u64(program.rows[u64(entry)])
            has_price = (ascent.pressure[i] > 0) | (ascent.pressure[i] + push * ascent.change[i] > 0)
            total += has_price * sign * program.entries[u64(entry)] * ascent.change[i]
    return total


@subroutine
def _move_weight(
    program: BlockProgram, ascent: _Iterate, giver: int, taker: int, slope: float, step_size: float
) -> None:
    add_column(program, taker, 1.0, ascent.change)
    add_column(program, giver, -1.0, ascent.change)
    amount = ascent.weights[giver]
    push = 0.0
    for _ in range(2):  # Newton's step, and again with the rows that it would give a price
        curvature = step_size * _curvature(program, ascent, giver, taker, push)
        if slope < amount * curvature:
            amount = slope / curvature
        push = step_size * amount
    ascent.weights[giver] -= amount
    ascent.weights[taker] += amount
    for j in (giver, taker):
        for entry in range(program.starts[j], program.starts[j + 1]):
            i = u64(program.rows[u64(entry)])
            ascent.pressure[i] += push * ascent.change[i]
            ascent.prices[i] = max(ascent.pressure[i], 0.0)
            ascent.change[i] = 0.0


@kernel
def _ascend(program: BlockProgram, ascent: _Iterate, blocks: Ints, step_size: float) -> None:
    for b in blocks:
        contenders = 0
        for member in range(program.first[b], program.first[b + 1]):
            contenders += ascent.is_contender[program.members[member]]
        if contenders < 2:
            continue
        giver = 0
        taker = 0
        worst = np.inf
        best = -np.inf
        for member in range(program.first[b], program.first[b + 1]):
            j = program.members[member]
            if ascent.is_contender[j]:
                profit = profit_of(program, j, ascent.prices)
                if profit > best:
                    taker, best = j, profit
                if profit < worst and ascent.weights[j] > 0:
                    giver, worst = j, profit
        if best > worst:
            _move_weight(program, ascent, giver, taker, best - worst, step_size)


@kernel
def _mixed(program: BlockProgram, weights: Floats) -> Floats:
    by_row = np.zeros(len(program.room))
    for j in range(len(weights)):
        if weights[j]:
            add_column(program, j, weights[j], by_row)
    return by_row


def proximal_prices(
    program: BlockProgram, weights: Floats, centre: Floats, step_size: float, most_looks: int
) -> tuple[Floats, float, bool]:
    """Improve `weights` in place. Returns the prices, the predicted decrease of the bound, and if that is accurate.

    The program's floor and ceiling play no part.
    """
    pressure = centre + step_size * (_mixed(program, weights) - program.room)
    ascent = _Iterate(weights, np.zeros(len(weights), np.bool_), pressure, np.maximum(pressure, 0), 0 * centre)
    prices = ascent.prices
    profits = np.empty(len(weights))
    rng = np.random.default_rng(len(weights))
    at_centre, _ = _survey(program, centre, ascent, profits)
    _survey(program, prices, ascent, profits)
    blocks = np.tile(np.arange(len(program.first) - 1), (_PASSES, 1))
    for _ in range(most_looks):
        _ascend(program, ascent, rng.permuted(blocks, axis=1).ravel(), step_size)
        total, shortfall = _survey(program, prices, ascent, profits)
        step = prices - centre
        predicted_decrease = float(at_centre - total - program.room @ step + shortfall)
        if shortfall <= _ACCURACY * (predicted_decrease - step @ step / (2 * step_size)):
            return prices, predicted_decrease, True
    return prices, predicted_decrease, False
