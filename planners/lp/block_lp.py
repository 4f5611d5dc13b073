"""An LP that mixes columns within blocks and trades what is left of its rows, as `simplex` states it.

That kernel solves it, from the last basis. HiGHS takes over wherever the kernel does not apply or does not finish.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.planners.lp import highs
from mmdp_gym.runtime.clock import Clock

if TYPE_CHECKING:
    from mmdp_gym.planners.lp.simplex import BlockProgram

# The kernel holds a dense inverse, which at this size takes 130 MB.
_MAX_ROWS = 4000
# Between two inversions, which also are its looks at the clock: this many pivots, and one for each row.
_PIVOTS = 500
# It has stalled after this many pivots for each column and row. It usually needs fewer than one.
_STALLED = 20
# What a weight within tolerance of 0 can add to a row, in a column of ordinary size.
_MAX_RELIANCE = 100 * highs.TOLERANCE
# A proximal step looks at all columns at most this often.
_MAX_LOOKS = 2
# HiGHS sees no larger entry. For a column of huge use, a weight within its tolerance would matter.
_MAX_ENTRY = 1e4


class BlockTerms(NamedTuple):
    """What may change between solves. Nothing can be bought where the ceiling is infinite."""

    gain: Floats
    room: Floats
    floor: Floats
    ceiling: Floats


class BlockSolution(NamedTuple):
    """The primal solution by column and by row, and the duals by row and by block."""

    weights: Floats
    basic: Ints
    bought: Floats
    prices: Floats
    block_prices: Floats


class BlockStep(NamedTuple):
    """Prices, and by how much they would lower the bound if there were no other columns."""

    prices: Floats
    predicted_decrease: float
    is_accurate: bool
    used: Ints
    """The columns that shaped it."""


class BlockLP:
    """Columns come and go between solves. The caller scales the rows and the gains."""

    def __init__(self, n_rows: int, n_blocks: int) -> None:
        from mmdp_gym.planners.lp.simplex import Basis

        self._n_rows = n_rows
        self._n_blocks = n_blocks
        self._block = np.empty(0, np.int64)
        self._starts = np.zeros(1, np.int64)
        self._rows = np.empty(0, np.int32)
        self._entries = np.empty(0)
        self._basis = Basis.of_rests(n_rows, n_blocks) if n_rows <= _MAX_ROWS else None
        self._proximal_weights = np.empty(0)

    @property
    def basic(self) -> Ints:
        """The columns that the kernel would start from."""
        columns = np.concatenate([self._basis.key, self._basis.column]) if self._basis else np.empty(0, np.int64)
        return columns[columns >= 0]

    def add(self, block: Ints, entries: Floats) -> None:
        """Append columns, each with a line of `entries`."""
        is_present = np.abs(entries) > highs.SMALL_ENTRY
        self._block = np.concatenate([self._block, block])
        self._starts = np.concatenate([self._starts, self._starts[-1] + is_present.sum(axis=1).cumsum()])
        self._rows = np.concatenate([self._rows, (np.flatnonzero(is_present) % self._n_rows).astype(np.int32)])
        self._entries = np.concatenate([self._entries, entries[is_present]])
        self._proximal_weights = np.concatenate([self._proximal_weights, np.zeros(len(block))])

    def keep(self, keep: Bools) -> None:
        """Drop the other columns."""
        sizes = np.diff(self._starts)
        kept = np.repeat(keep, sizes)
        self._block = self._block[keep]
        self._starts = offsets(sizes[keep])
        self._rows = self._rows[kept]
        self._entries = self._entries[kept]
        self._proximal_weights = self._proximal_weights[keep]
        if self._basis:
            renumbered = np.append(np.where(keep, keep.cumsum() - 1, -1), -1)  # the last is for -1 itself
            self._basis.key[:] = renumbered[self._basis.key]
            self._basis.column[:] = renumbered[self._basis.column]

    def solve(self, terms: BlockTerms, shortfall: float, clock: Clock) -> BlockSolution | None:
        """The optimum, or at most `shortfall` less. None if there was no time, or no solution."""
        solution = self._pivot(terms, shortfall, clock) if np.isfinite(terms.ceiling).all() else None
        return solution or (None if clock.stop else self._ask_highs(terms, clock))

    def step_from(self, centre: Floats, step_size: float, gain: Floats, room: Floats) -> BlockStep:
        """Better prices near `centre`, as `mmdp_gym.planners.lp.proximal` finds them."""
        from mmdp_gym.planners.lp.proximal import proximal_prices

        weights = self._proximal_weights
        block = self._block
        if not (totals := np.bincount(block, weights)).all():
            weights[totals[block] == 0] = 1.0
        weights /= np.bincount(block, weights)[block]
        program = self._program(BlockTerms(gain, room, centre, centre))
        return BlockStep(*proximal_prices(program, weights, centre, step_size, _MAX_LOOKS), np.flatnonzero(weights))

    def _program(self, terms: BlockTerms) -> "BlockProgram":
        from mmdp_gym.planners.lp.simplex import BlockProgram

        first = offsets(np.bincount(self._block))
        members = np.argsort(self._block, kind="stable")
        return BlockProgram(first, members, self._block, self._starts, self._rows, self._entries, *terms)

    def _pivot(self, terms: BlockTerms, shortfall: float, clock: Clock) -> BlockSolution | None:
        from mmdp_gym.planners.lp.simplex import improve

        if not (basis := self._basis):
            return None
        program = self._program(terms)
        total = 0
        most = _STALLED * (len(self._block) + self._n_rows)
        while pivots := improve(program, basis, _PIVOTS + self._n_rows, highs.TOLERANCE, shortfall / self._n_blocks):
            total += pivots
            if pivots < 0 or total > most or clock.stop:
                return None
        holds_column = basis.column >= 0
        basic = np.concatenate([basis.key, basis.column[holds_column]])
        weights = np.zeros(len(self._block))
        weights[basic] = np.concatenate([basis.key_weight, basis.amount[holds_column]])
        if not self._is_sound(weights, basis.prices):
            return None
        bought = np.where(basis.slot_of_row >= 0, -basis.amount[basis.slot_of_row], 0.0)
        return BlockSolution(weights, basic, bought, basis.prices.copy(), basis.key_profit.copy())

    def _is_sound(self, weights: Floats, prices: Floats) -> bool:
        """Whether all is finite, and no row relies on a weight below 0, as a huge entry lets it within tolerance."""
        negative = np.flatnonzero(weights < 0)
        sizes = np.diff(self._starts)[negative]
        reliance = np.repeat(weights[negative], sizes) * self._entries[spans(self._starts[negative], sizes)]
        return bool(np.isfinite(weights.sum() + prices.sum()) and (np.abs(reliance) < _MAX_RELIANCE).all())

    def _ask_highs(self, terms: BlockTerms, clock: Clock) -> BlockSolution | None:
        from scipy import sparse

        gain, room, floor, ceiling = terms
        m = self._n_rows
        n = len(self._block)
        use = sparse.csc_array((self._entries, self._rows, self._starts), (m, n))
        stretch = np.maximum(abs(use).max(axis=0).toarray() / _MAX_ENTRY, 1.0)
        membership = sparse.csc_array((np.ones(n), self._block, np.arange(n + 1)), (self._n_blocks, n))
        trades = sparse.eye_array(m + self._n_blocks, m)
        mixes = sparse.vstack([use, membership]) @ sparse.diags_array(1 / stretch)
        for_sale = np.isfinite(ceiling)
        totals = np.concatenate([room, np.ones(self._n_blocks)])
        gains = np.concatenate([gain / stretch, floor, np.where(for_sale, -ceiling, 0.0)])
        most = np.concatenate([np.full(n + m, np.inf), np.where(for_sale, np.inf, 0.0)])
        solver = highs.new_warm_solver()
        matrix = sparse.hstack([mixes, trades, -trades], format="csc")
        highs.load_model(solver, gains, matrix, (totals, totals), (np.zeros(len(gains)), most))
        if not highs.solve_warm(solver, clock):
            return None
        solution = solver.getSolution()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        basic = solver.getBasicVariables()[1]  # type: ignore[attr-defined]
        return BlockSolution(x[:n] / stretch, basic[(basic >= 0) & (basic < n)], x[n + m :], duals[:m], duals[m:])
