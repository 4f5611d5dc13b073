"""Columns of the master LP, and the way back from weighted columns to policies.

A column is the best response of a block of agents to one set of prices. Equal agents always share a block. In large
teams several types do, which keeps the master's size fixed however many agents there are, without changing its
optimum. A column stores its prices instead of its policies: the few that are needed in the end are solved again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.policies import Policies

_MOST_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class Origin:
    prices: Floats
    reward_weight: float
    closed: Bools
    """The constraints with a limit of 0. Their use is forbidden outright: an LP would need unbounded prices for it."""

    @property
    def charges(self) -> Floats:
        return np.where(self.closed, np.inf, self.prices)


class Columns(NamedTuple):
    """`value` and `use` are totals over each column's block."""

    block: Ints
    origin: NDArray[np.object_]
    value: Floats
    use: Floats

    def take(self, which: Bools | Ints) -> "Columns":
        return Columns._make(field[which] for field in self)

    def join(self, other: "Columns") -> "Columns":
        return Columns._make(map(np.concatenate, zip(self, other, strict=True)))


class Round(NamedTuple):
    """The best responses of all blocks to the same prices."""

    origin: Origin
    columns: Columns

    def slack(self, limits: Floats) -> Floats:
        use: Floats = self.columns.use.sum(axis=0)
        return limits - use

    def bound(self, limits: Floats) -> float:
        """The Lagrangian bound: no plan within `limits` in expectation has a higher objective."""
        if limits[self.origin.closed].any():
            return np.inf
        return float(self.origin.reward_weight * self.columns.value.sum() + self.origin.prices @ self.slack(limits))


class Blend(NamedTuple):
    """Columns with weights that sum to 1 in each block."""

    columns: Columns
    weights: Floats

    @property
    def value(self) -> float:
        return float(self.weights @ self.columns.value)

    @property
    def use(self) -> Floats:
        return self.weights @ self.columns.use


class ColumnSource:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.pricer = problem, Pricer(problem)
        self.n_blocks = min(len(problem.types), _MOST_BLOCKS)
        self.first_type = np.arange(self.n_blocks + 1) * len(problem.types) // self.n_blocks

    def round_at(self, prices: Floats, limits: Floats, reward_weight: float = 1.0) -> Round:
        prices = np.maximum(prices, reward_weight * self.pricer.token_prices)
        origin = Origin(prices, reward_weight, closed=limits == 0)
        responses, counts = self.pricer.respond(origin.charges, reward_weight), self.problem.type_counts
        value = np.add.reduceat(counts * responses.values, self.first_type[:-1])
        use = np.add.reduceat(counts[:, None] * responses.use, self.first_type[:-1])
        return Round(origin, Columns(np.arange(self.n_blocks), np.full(self.n_blocks, origin), value, use))

    def policies(self, blend: Blend) -> Policies:
        """Each agent draws for itself among its block's columns."""
        block = blend.columns.block
        block_sizes = np.diff(self.first_type)[block]
        types, column = spans(self.first_type[block], block_sizes), np.repeat(np.arange(len(block)), block_sizes)
        order = np.argsort(types, kind="stable")
        types, column = types[order], column[order]
        sizes = self.pricer.table_sizes[types]
        starts = offsets(sizes)
        actions = np.empty(starts[-1], dtype=np.int32)
        for origin in set(blend.columns.origin):
            tables = np.flatnonzero((blend.columns.origin == origin)[column])
            responses = self.pricer.respond(origin.charges, origin.reward_weight, types[tables])
            actions[spans(starts[tables], sizes[tables])] = responses.actions
        return Policies(self.problem, self.problem.type_of, offsets(np.bincount(types)), blend.weights[column], actions)
