"""The primal simplex method for the master of column generation, which a general solver takes ten times as long for.

    max   gain . x + sum_i (floor_i * rest_i if rest_i >= 0 else ceiling_i * rest_i)
    s.t.  entries x + rest = room,   x sums to 1 in each block,   x >= 0

One basic column of each block is its *key*, and the others count by their difference from it (generalised upper
bounds, Dantzig and Van Slyke 1967). That leaves a basis with a *slot* for each row, whose inverse is kept in full. A
slot holds a column or the rest of a row. A rest may have either sign, so there is no phase 1, and a step carries on
through a change of sign for as long as it gains.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine

# A rest, or a change in one, that is below this is rounding error.
_SMALL = 1e-12
# A smaller pivot would lose half the digits of the inverse.
_MIN_PIVOT = 1e-9
# Each pivot takes the best column among about so many, or half as many as there are rows, since it then costs more.
_COLUMNS_PER_LOOK = 128
# Not plain numbers, for which numba would compile each subroutine once more.
_NONE = cast(int, np.int64(-1))
_ZERO = cast(int, np.int64(0))


class BlockProgram(NamedTuple):
    """Block b has the columns `members[first[b] : first[b + 1]]`, and column j the entries from `starts[j]` on."""

    first: Ints
    members: Ints
    block: Ints
    starts: Ints
    rows: Ints
    entries: Floats
    gain: Floats
    room: Floats
    floor: Floats
    ceiling: Floats


class Basis(NamedTuple):
    """All that `improve` works on. It reads only `key`, `column` and `slot_of_row`, and sets the rest from them."""

    key: Ints
    """By block, a column. If it is -1, one is chosen."""
    key_weight: Floats
    key_profit: Floats
    """Its gain less the price of its entries. Right at the optimum only."""
    column: Ints
    """By slot; -1 for a rest."""
    row: Ints
    """By slot, the row whose rest it holds."""
    amount: Floats
    is_buying: Bools
    """By row, whether its rest counts as negative."""
    slot_of_row: Ints
    """-1 for a tight row."""
    prices: Floats
    inverse: Floats
    """`(rows, slots)`."""

    @classmethod
    def of_rests(cls, m: int, n_blocks: int) -> "Basis":
        """A basis for `m` rows that has no columns yet."""
        keys = np.full(n_blocks, _NONE), np.zeros(n_blocks), np.zeros(n_blocks)
        slots = np.full(m, _NONE), np.arange(m), np.zeros(m)
        return cls(*keys, *slots, np.zeros(m, np.bool_), np.arange(m), np.zeros(m), np.zeros((m, m)))


@subroutine
def profit_of(program: BlockProgram, j: int, prices: Floats) -> float:
    """A column's gain, less the price of its entries."""
    rows = program.rows
    entries = program.entries
    entry = program.starts[j]
    end = program.starts[j + 1]
    first = second = third = fourth = 0.0  # with one sum, each addition would wait for the last
    while entry + 4 <= end:
        first += entries[u64(entry)] * prices[u64(rows[u64(entry)])]
        second += entries[u64(entry + 1)] * prices[u64(rows[u64(entry + 1)])]
        third += entries[u64(entry + 2)] * prices[u64(rows[u64(entry + 2)])]
        fourth += entries[u64(entry + 3)] * prices[u64(rows[u64(entry + 3)])]
        entry += 4
    while entry < end:
        first += entries[u64(entry)] * prices[u64(rows[u64(entry)])]
        entry += 1
    return float(program.gain[j] - ((first + second) + (third + fourth)))


@subroutine
def add_column(program: BlockProgram, j: int, factor: float, by_row: Floats) -> None:
    """Add a multiple of a column's entries."""
    for entry in range(program.starts[j], program.starts[j + 1]):
        by_row[u64(program.rows[u64(entry)])] += factor * program.entries[u64(entry)]


@subroutine
def _solve(basis: Basis, by_row: Floats, by_slot: Floats) -> None:
    """Express a vector in the basis. It is left zero, for the next use."""
    for slot in range(len(by_slot)):
        by_slot[slot] = 0.0
    for i in range(len(by_row)):
        factor = by_row[i]
        by_row[i] = 0.0
        if basis.slot_of_row[i] != _NONE:
            by_slot[basis.slot_of_row[i]] += factor
        elif factor:
            for slot in range(len(by_slot)):
                by_slot[slot] += factor * basis.inverse[i, slot]


@subroutine
def _shift_prices(basis: Basis, slot: int, change: float) -> None:
    """For a change in the gain of what a slot holds."""
    for i in range(len(basis.prices)):
        if basis.slot_of_row[i] == _NONE or basis.slot_of_row[i] == slot:
            basis.prices[i] += change * basis.inverse[i, slot]


@subroutine
def _replace(basis: Basis, slot: int, direction: Floats, column: int, row: int) -> None:
    """Put a column or a row's rest in a slot. `direction` is the newcomer, expressed in the basis."""
    inverse = basis.inverse
    if basis.column[slot] == _NONE:
        basis.slot_of_row[basis.row[slot]] = _NONE
    basis.column[slot] = column
    basis.row[slot] = row
    for i in range(len(direction)):
        if basis.slot_of_row[i] == _NONE and inverse[i, slot]:
            factor = inverse[i, slot] / direction[slot]
            for other in range(len(direction)):
                inverse[i, other] -= factor * direction[other]
            inverse[i, slot] = factor
    if column == _NONE:
        basis.slot_of_row[row] = slot
        for other in range(len(direction)):
            inverse[row, other] = other == slot


@kernel
def _choose_keys(program: BlockProgram, basis: Basis) -> None:
    """A block without a key gets its best column at the prices in the middle of the box."""
    for i in range(len(basis.prices)):
        basis.prices[i] = (program.floor[i] + program.ceiling[i]) / 2
    for b in range(len(basis.key)):
        if basis.key[b] != _NONE:
            continue
        best = -np.inf
        for member in range(program.first[b], program.first[b + 1]):
            profit = profit_of(program, program.members[member], basis.prices)
            if not profit <= best:
                basis.key[b], best = program.members[member], profit


@kernel
def _invert(
    program: BlockProgram, basis: Basis, wanted: Ints, is_free: Bools, by_row: Floats, direction: Floats
) -> None:
    """Build the inverse afresh, by giving the slots that are free to the wanted columns, and find the amounts."""
    m = len(by_row)
    for i in range(m):
        basis.column[i] = _NONE
        basis.row[i] = i
        basis.slot_of_row[i] = i
        for slot in range(m):
            basis.inverse[i, slot] = slot == i
    for j in wanted:
        if j == _NONE:
            continue
        add_column(program, j, 1.0, by_row)
        add_column(program, basis.key[program.block[j]], -1.0, by_row)
        _solve(basis, by_row, direction)
        slot, pivot = _NONE, _MIN_PIVOT
        for i in range(m):
            if is_free[i] and abs(direction[i]) > pivot:
                slot, pivot = i, abs(direction[i])
        if slot != _NONE:
            is_free[slot] = False
            _replace(basis, slot, direction, j, _NONE)
    for i in range(m):
        by_row[i] = program.room[i]
    for b in range(len(basis.key)):
        add_column(program, basis.key[b], -1.0, by_row)
        basis.key_weight[b] = 1.0
    _solve(basis, by_row, basis.amount)
    for slot in range(m):
        if basis.column[slot] != _NONE:
            basis.key_weight[program.block[basis.column[slot]]] -= basis.amount[slot]


@kernel
def _drop_negative(program: BlockProgram, basis: Basis, tolerance: float) -> bool:
    """Take out the columns with negative weights, as new limits leave them. Returns whether there were any."""
    dropped = False
    for slot in range(len(basis.column)):
        j = basis.column[slot]
        if j == _NONE:
            continue
        b = program.block[j]
        if not basis.amount[slot] >= -tolerance:
            basis.column[slot] = _NONE
            dropped = True
        elif basis.key_weight[b] < -tolerance:
            basis.key[b] = j
            basis.key_weight[b] = 0.0
            basis.column[slot] = _NONE
            dropped = True
    return dropped


@kernel
def _set_prices(program: BlockProgram, basis: Basis, gains: Floats) -> None:
    m = len(gains)
    for slot in range(m):
        j, i = basis.column[slot], basis.row[slot]
        if j != _NONE:
            gains[slot] = program.gain[j] - program.gain[basis.key[program.block[j]]]
            continue
        if abs(basis.amount[slot]) > _SMALL:
            basis.is_buying[i] = basis.amount[slot] < 0
        gains[slot] = basis.prices[i] = program.ceiling[i] if basis.is_buying[i] else program.floor[i]
    for i in range(m):
        if basis.slot_of_row[i] == _NONE:
            price = 0.0
            for slot in range(m):
                price += basis.inverse[i, slot] * gains[slot]
            basis.prices[i] = price


@subroutine
def _entering(
    program: BlockProgram, basis: Basis, b: int, tolerance: float, least_gain: float
) -> tuple[int, int, float, int]:
    """(column, row, gain per unit, the next block to look at). One of the first two is -1; both, at the optimum."""
    column = _NONE
    row = _NONE
    best = tolerance
    n_blocks = len(basis.key)
    for i in range(len(basis.prices)):
        outside = max(program.floor[i] - basis.prices[i], basis.prices[i] - program.ceiling[i])
        if outside > best and basis.slot_of_row[i] == _NONE:
            row, best = i, outside
    seen = 0
    for _ in range(n_blocks):
        if seen >= max(_COLUMNS_PER_LOOK, len(basis.prices) // 2) and best > tolerance:
            break
        basis.key_profit[b] = profit_of(program, basis.key[b], basis.prices)
        for member in range(program.first[b], program.first[b + 1]):
            j = program.members[member]
            gain = profit_of(program, j, basis.prices) - basis.key_profit[b]
            if gain > best and gain > least_gain:
                column, row, best = j, _NONE, gain
        seen += program.first[b + 1] - program.first[b]
        b = (b + 1) % n_blocks
    return column, row, best, b


@subroutine
def _first_empty(amounts: Floats, falls: Floats, tolerance: float) -> tuple[int, float]:
    """Which weight runs out first, and when. Of those that nearly tie, the one that falls fastest (Harris 1973)."""
    latest = np.inf
    first = _NONE
    fastest = _MIN_PIVOT
    for i in range(len(amounts)):
        if falls[i] > _MIN_PIVOT:
            latest = min(latest, max(amounts[i] + tolerance, 0.0) / falls[i])
    for i in range(len(amounts)):
        if falls[i] > fastest and amounts[i] / falls[i] <= latest:
            first, fastest = i, falls[i]
    return first, np.inf if first == _NONE else max(amounts[first], 0.0) / fastest


@subroutine
def _pass_rests(
    program: BlockProgram, basis: Basis, falls: Floats, gain: float, step: float
) -> tuple[int, float, float]:
    """Let rests change sign within `step`, while that leaves a gain. Returns (a slot that stops it, step, gain)."""
    while True:
        slot, soonest = _NONE, step
        for other in range(len(falls)):
            if basis.column[other] == _NONE:
                side = -1.0 if basis.is_buying[basis.row[other]] else 1.0
                if side * falls[other] > _SMALL and side * basis.amount[other] < soonest * side * falls[other]:
                    slot, soonest = other, basis.amount[other] / falls[other]
        if slot == _NONE:
            return _NONE, step, gain
        i = basis.row[slot]
        width = program.ceiling[i] - program.floor[i]
        if width * abs(falls[slot]) >= gain and abs(falls[slot]) > _MIN_PIVOT:
            return slot, max(soonest, 0.0), gain
        gain -= width * abs(falls[slot])
        _shift_prices(basis, slot, -width if basis.is_buying[i] else width)
        basis.is_buying[i] = not basis.is_buying[i]


@subroutine
def _demote_key(program: BlockProgram, basis: Basis, b: int, direction: Floats, key_fall: float) -> int:
    """Let a block's key trade places with a column of the same block. Returns that slot, or -1 if there is none."""
    slot = _NONE
    for other in range(len(direction)):
        if basis.column[other] == _NONE or program.block[basis.column[other]] != b:
            continue
        if slot == _NONE:
            slot = other
        for i in range(len(direction)):
            if basis.slot_of_row[i] == _NONE:
                basis.inverse[i, slot] = (other != slot) * basis.inverse[i, slot] - basis.inverse[i, other]
    if slot != _NONE:
        basis.key[b], basis.column[slot] = basis.column[slot], basis.key[b]
        basis.key_weight[b] = basis.amount[slot]
        direction[slot] = key_fall
    return slot


@kernel
def _pivot(
    program: BlockProgram, basis: Basis, most_pivots: int, tolerance: float, least_gain: float, scratch: Floats
) -> int:
    m = len(basis.prices)
    n_blocks = len(basis.key)
    next_block = _ZERO
    by_row = scratch[0, :m]
    direction = scratch[1, :m]
    slot_falls = scratch[2, :m]
    # The weights that can run out, and how fast they fall: of the slots' columns, and then of the keys.
    weights = scratch[3]
    falls = scratch[4]
    for pivots in range(most_pivots):
        column, row, gain, next_block = _entering(program, basis, next_block, tolerance, least_gain)
        if column == _NONE and row == _NONE:
            return pivots
        for b in range(n_blocks):
            weights[m + b] = basis.key_weight[b]
            falls[m + b] = 0.0
        if column == _NONE:
            basis.is_buying[row] = basis.prices[row] > program.ceiling[row]
            by_row[row] = 1.0
        else:
            falls[m + program.block[column]] = 1.0
            add_column(program, column, 1.0, by_row)
            add_column(program, basis.key[program.block[column]], -1.0, by_row)
        _solve(basis, by_row, direction)
        sign = -1.0 if column == _NONE and basis.is_buying[row] else 1.0
        for slot in range(m):
            slot_falls[slot] = sign * direction[slot]
            weights[slot] = basis.amount[slot]
            falls[slot] = 0.0
            if basis.column[slot] != _NONE:
                falls[slot] = slot_falls[slot]
                falls[m + program.block[basis.column[slot]]] -= slot_falls[slot]

        emptied, step = _first_empty(weights, falls, tolerance / 10)
        leaving, step, gain = _pass_rests(program, basis, slot_falls, gain, step)
        if not step < np.inf:
            return -1
        for slot in range(m):
            basis.amount[slot] -= step * slot_falls[slot]
        for b in range(n_blocks):
            basis.key_weight[b] -= step * falls[m + b]

        if leaving == _NONE and emptied < m:
            leaving = emptied
        elif leaving == _NONE:
            leaving = _demote_key(program, basis, emptied - m, direction, sign * falls[emptied])
        if leaving == _NONE:  # the newcomer takes over its whole block
            basis.key[emptied - m] = column
            basis.key_weight[emptied - m] = step
        else:
            _replace(basis, leaving, direction, column, row)
            basis.amount[leaving] = sign * step
            _shift_prices(basis, leaving, sign * gain)
    return most_pivots


def improve(program: BlockProgram, basis: Basis, most_pivots: int, tolerance: float, least_gain: float) -> int:
    """Invert the basis afresh and pivot from it. Returns the number of pivots: 0 at the optimum, and -1 on failure.

    Columns that gain no more than `least_gain` stay out, which can cost that much in each block.
    """
    m = len(basis.prices)
    is_feasible = False
    _choose_keys(program, basis)
    while not is_feasible:
        _invert(program, basis, basis.column.copy(), basis.slot_of_row == _NONE, np.zeros(m), np.zeros(m))
        is_feasible = not _drop_negative(program, basis, tolerance)
    _set_prices(program, basis, np.zeros(m))
    return _pivot(program, basis, most_pivots, tolerance, float(least_gain), np.zeros((5, m + len(basis.key))))
