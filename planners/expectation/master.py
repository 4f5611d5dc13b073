"""The master LP of column generation, kept warm in HiGHS.

    max   sum_p value_p x_p - ceiling . buy + floor . sell
    s.t.  sum_p use_p x_p - buy + sell <= limits
          sum of x_p over a block's columns = 1,    x, buy, sell >= 0

Trading resources holds their prices (the duals) in the box [floor, ceiling], which stabilises the search (the boxstep
method of Marsten, Hogan and Blankenship 1975). A solution that buys nothing is a valid plan. HiGHS sees use as what it
adds to the source's baseline, so that a large load which nobody controls costs no accuracy.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.planners.expectation.columns import SUM_ROUNDING, Blend, Closure, Columns, ColumnSource
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.highs import TOLERANCE
from mmdp_gym.runtime.clock import Clock

# Below these, a weight is rounding error, and so is an amount that was bought, in units of its row.
_NO_WEIGHT, _NO_AMOUNT = 1e-14, TOLERANCE / 100
# No entry is larger. For a column of huge use, a weight within HiGHS's tolerance would matter.
_LARGEST_ENTRY = 1e4
# The objective is scaled anew once its size is off by this factor.
_SCALE_RANGE = 100


class Vertex(NamedTuple):
    """A solution of the master."""

    objective: float
    blend: Blend
    bought: Floats
    prices: Floats
    block_values: Floats
    """The duals of the convexity rows."""


class Master:
    """With `reward_weight` 0, values count for nothing: that is phase 1."""

    def __init__(self, source: ColumnSource, reward_weight: float = 1.0) -> None:
        self._m, self._n_blocks = m, n_blocks = len(source.problem.limits), source.n_blocks
        block_size = source.problem.n_agents / n_blocks
        self._pricer, self._block_size, self._reward_weight = source.pricer, block_size, reward_weight
        self._row_scale, self._baseline = source.pricer.row_scale(block_size), source.baseline
        self._value_scale = source.pricer.value_scale * block_size if reward_weight else 1.0
        self._columns = Columns(np.empty(0, np.int64), np.empty(0, object), np.empty(0), np.empty((0, m)))
        self._signatures, self._stretch, self._last_used, self._solves = np.empty(0), np.empty(0), np.empty(0), 0
        self._signature_scale = self._value_scale
        self._projection = np.random.default_rng(0).random(m) / self._row_scale
        self._solver = highs.new_warm_solver()
        highs.start_model(self._solver, np.repeat([-np.inf, 1.0], [m, n_blocks]), np.ones(m + n_blocks))
        for sign in (-1.0, 1.0):  # buying, then selling
            highs.add_columns(self._solver, np.zeros(m), np.arange(m)[:, None], np.full((m, 1), sign))

    def set_limits(self, limits: Floats, closure: Closure) -> None:
        """Columns that the closure does not admit are dropped."""
        if closure.closed.any():
            self._keep(closure.admits(self._columns))
        # Where a limit is closed, what is left of it may be rounding error of either sign.
        room = limits - self._baseline.sum(axis=0) + SUM_ROUNDING * np.abs(self._baseline).sum(axis=0)
        highs.set_row_limits(self._solver, room / self._row_scale)

    def expect(self, optimum: float) -> None:
        """Rescale the objective if the limits put the optimum far from the agents' usual returns. Set the box after."""
        scale = max(self._pricer.value_scale * self._block_size, abs(optimum) / self._n_blocks)
        if not 1 / _SCALE_RANGE < scale / self._value_scale < _SCALE_RANGE:
            self._value_scale, count = scale, len(self._columns.value)
            gains = self._columns.value / scale / self._stretch
            self._solver.changeColsCost(count, 2 * self._m + np.arange(count), gains)

    def set_box(self, floor: Floats, ceiling: Floats) -> None:
        """Where the ceiling is infinite, nothing can be bought."""
        m, trades, for_sale = self._m, np.arange(2 * self._m), np.isfinite(ceiling)
        gains = np.concatenate([np.where(for_sale, -ceiling, 0.0), floor]) * np.tile(self._row_scale, 2)
        self._solver.changeColsCost(2 * m, trades, gains / self._value_scale)
        self._solver.changeColsBounds(m, trades[:m], np.zeros(m), np.where(for_sale, np.inf, 0.0))

    def add(self, columns: Columns, improving: Vertex | None = None) -> int:
        """Add the columns that are new and, given a vertex, would improve on it. Returns their number."""
        gains, extra_use = self._reward_weight * columns.value, columns.use - self._baseline[columns.block]
        signatures = gains / self._signature_scale + (extra_use * self._projection).sum(axis=1) + 1j * columns.block
        wanted = np.zeros(len(gains), dtype=np.bool_)
        wanted[np.unique(signatures, return_index=True)[1]] = True
        wanted &= ~np.isin(signatures, self._signatures)
        if improving:
            reduced = gains - extra_use @ improving.prices - improving.block_values[columns.block]
            wanted &= reduced > TOLERANCE * self._value_scale
        new, count = columns.take(wanted), int(wanted.sum())
        entries = np.column_stack([extra_use[wanted] / self._row_scale, np.ones(count)])
        stretch = np.maximum(np.abs(entries).max(axis=1) / _LARGEST_ENTRY, 1.0)  # HiGHS sees each weight times this
        rows = np.column_stack([np.tile(np.arange(self._m), (count, 1)), self._m + new.block])
        highs.add_columns(self._solver, gains[wanted] / self._value_scale / stretch, rows, entries / stretch[:, None])
        self._stretch = np.concatenate([self._stretch, stretch])
        self._columns = self._columns.join(new)
        self._signatures = np.concatenate([self._signatures, signatures[wanted]])
        self._last_used = np.concatenate([self._last_used, np.full(count, self._solves)])
        return count

    def solve(self, clock: Clock) -> Vertex | None:
        """None if there was no time, or no solution."""
        if not highs.solve_warm(self._solver, clock):
            return None
        m, solution = self._m, self._solver.getSolution()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual) * self._value_scale
        self._solves += 1
        basic = self._solver.getBasicVariables()[1]  # type: ignore[attr-defined]
        self._last_used[basic[basic >= 2 * m] - 2 * m] = self._solves
        used = x[2 * m :] > _NO_WEIGHT
        columns = self._columns.take(used)
        weights = x[2 * m :][used] / self._stretch[used]
        totals = np.bincount(columns.block, weights, self._n_blocks)
        if not totals.all():  # a whole block was lost in HiGHS's tolerance
            return None
        return Vertex(
            self._solver.getObjectiveValue() * self._value_scale,
            Blend(columns, weights / totals[columns.block]),
            np.where(x[:m] > _NO_AMOUNT, x[:m], 0.0) * self._row_scale,
            np.maximum(duals[:m], 0) / self._row_scale,
            duals[m:],
        )

    def prune(self, age: int) -> None:
        """Drop the columns that have been out of the basis for more than `age` solves."""
        self._keep(self._last_used >= self._solves - age)

    def _keep(self, keep: Bools) -> None:
        stale = np.flatnonzero(~keep)
        self._solver.deleteCols(len(stale), stale + 2 * self._m)
        self._columns = self._columns.take(keep)
        self._signatures, self._stretch = self._signatures[keep], self._stretch[keep]
        self._last_used = self._last_used[keep]
