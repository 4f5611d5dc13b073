"""The master LP of column generation.

    max   sum_p value_p x_p - ceiling . buy + floor . sell
    s.t.  sum_p use_p x_p - buy + sell = limits
          sum of x_p over a block's columns = 1,    x, buy, sell >= 0

Trading resources holds their prices (the duals) in the box [floor, ceiling], which stabilises the search (the boxstep
method of Marsten, Hogan and Blankenship 1975). A solution that buys nothing is a valid plan. The solvers see use as
what it adds to the source's baseline, so that a large load which nobody controls costs no accuracy.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.planners.expectation.columns import Closure, Columns, ColumnSource, ConvexCombination
from mmdp_gym.planners.lp.block_lp import BlockLP, BlockStep, BlockTerms
from mmdp_gym.planners.lp.highs import TOLERANCE
from mmdp_gym.runtime.clock import Clock

# Below these, a weight is rounding error, and so is an amount that was bought, in units of its row.
_NO_WEIGHT = 1e-14
_NO_AMOUNT = TOLERANCE / 100
# A scaled price below this is only a token one.
_NO_PRICE = 1e-6


class Vertex(NamedTuple):
    """A solution of the master."""

    objective: float
    combination: ConvexCombination
    buys: bool
    prices: Floats
    block_values: Floats
    """The profit of each block's best column at those prices."""


class Master:
    """With `reward_weight` 0, values count for nothing: that is phase 1."""

    def __init__(self, source: ColumnSource, reward_weight: float = 1.0) -> None:
        m = len(source.problem.limits)
        self._n_blocks = source.n_blocks
        self._pricer = source.pricer
        self._reward_weight = reward_weight
        self._block_size = source.problem.n_agents / self._n_blocks
        self._row_scale = source.pricer.row_scale(self._block_size)
        self._baseline = source.baseline
        self._value_scale = self._signature_scale = (
            self._pricer.value_scale * self._block_size if reward_weight else 1.0
        )
        self._projection = np.random.default_rng(0).random(m) / self._row_scale
        self._lp = BlockLP(m, self._n_blocks)
        self._columns = Columns(np.empty(0, np.int64), np.empty(0, object), np.empty(0), np.empty((0, m)))
        self._signatures = np.empty(0, np.complex128)
        self._last_used = np.empty(0)
        self._solves = 0

    def set_limits(self, limits: Floats, closure: Closure) -> None:
        """Columns that the closure does not admit are dropped."""
        if closure.closed.any():
            self._keep(closure.admits(self._columns))
        # Where a limit is closed, what is left of it may be rounding error of either sign.
        room = limits - self._baseline.sum(axis=0) + closure.closed * closure.rounding
        self._room = room / self._row_scale

    def expect(self, optimum: float) -> None:
        """Scale the objective to suit this optimum, which tight limits can put far from the agents' usual returns."""
        self._value_scale = max(self._pricer.value_scale * self._block_size, abs(optimum) / self._n_blocks)

    def add(self, columns: Columns, improving: Vertex | None = None) -> int:
        """Add the columns that are new and, given a vertex, would improve on it. Returns their number."""
        gains = self._reward_weight * columns.value
        signatures = gains / self._signature_scale + np.einsum("pc,c->p", columns.use, self._projection)
        signatures = columns.block + 1j * signatures
        first = np.unique(np.concatenate([self._signatures, signatures]), return_index=True)[1]
        wanted = np.sort(first[first >= len(self._signatures)]) - len(self._signatures)
        if improving:
            reduced = gains - columns.use @ improving.prices - improving.block_values[columns.block]
            wanted = wanted[reduced[wanted] > TOLERANCE * self._value_scale]
        new = columns.take(wanted)
        self._lp.add(new.block, (new.use - self._baseline[new.block]) / self._row_scale)
        self._columns = self._columns.join(new)
        self._signatures = np.concatenate([self._signatures, signatures[wanted]])
        self._last_used = np.concatenate([self._last_used, np.full(len(wanted), self._solves)])
        return len(wanted)

    def solve(self, floor: Floats, ceiling: Floats, clock: Clock, shortfall: float = 0.0) -> Vertex | None:
        """The optimum, or at most `shortfall` less. None if there was no time, or no solution.

        Where the ceiling is infinite, nothing can be bought.
        """
        price_scale = self._value_scale / self._row_scale
        gains = self._reward_weight / self._value_scale * self._columns.value
        terms = BlockTerms(gains, self._room, floor / price_scale, ceiling / price_scale)
        if not (solution := self._lp.solve(terms, shortfall / self._value_scale, clock)):
            return None
        self._solves += 1
        self._last_used[solution.basic] = self._solves
        used = solution.weights > _NO_WEIGHT
        columns = self._columns.take(used)
        weights = solution.weights[used]
        totals = np.bincount(columns.block, weights, self._n_blocks)
        if not totals.all():  # a whole block was lost in the solver's tolerance
            return None
        prices = np.maximum(solution.prices, 0)
        return Vertex(
            float(solution.block_prices.sum() + prices @ self._room) * self._value_scale,
            ConvexCombination(columns, weights / totals[columns.block]),
            bool((solution.bought > _NO_AMOUNT).any()),
            prices * price_scale,
            solution.block_prices * self._value_scale - self._baseline @ (prices * price_scale),
        )

    def step_from(self, centre: Floats, step_size: float) -> BlockStep:
        """Better prices near `centre`. Per unit that its row lacks, a price rises by `step_size` value scales."""
        price_scale = self._value_scale / self._row_scale
        step = self._lp.step_from(centre / price_scale, step_size, self._columns.value / self._value_scale, self._room)
        self._last_used[step.used] = self._solves
        return step._replace(
            prices=step.prices * price_scale, predicted_decrease=step.predicted_decrease * self._value_scale
        )

    def step_size_between(self, prices: Floats, excess: Floats) -> float:
        """The step size at which this excess would move these prices by their own size."""
        scaled = prices * self._row_scale / self._value_scale
        counted = np.where(scaled > _NO_PRICE, excess, np.maximum(excess, 0)) / self._row_scale
        return max(float(np.linalg.norm(scaled)), _NO_PRICE) / (float(np.linalg.norm(counted)) or 1.0)

    def prune(self, age: int) -> None:
        """Drop the columns that have been out of the basis for more than `age` solves."""
        self._keep(self._last_used >= self._solves - age)

    def keep_only(self, columns: Ints) -> None:
        """Drop all other columns, but for those of the last basis."""
        self._keep(np.isin(np.arange(len(self._signatures)), np.union1d(columns, self._lp.basic)))

    def _keep(self, keep: Bools) -> None:
        self._lp.keep(keep)
        self._columns = self._columns.take(keep)
        self._signatures = self._signatures[keep]
        self._last_used = self._last_used[keep]
