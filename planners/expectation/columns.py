"""Columns of the master LP, and the way back from weighted columns to policies.

A column is the best response of a block of agents to one set of prices. Equal agents always share a block. In large
teams several types do, which keeps the master's size fixed however many agents there are, without changing its
optimum. A column stores its prices instead of its policies: the few that are needed in the end are solved again.

A limit that leaves no room above the least possible use, such as 0, is *closed*. An LP would need unbounded prices for
it, and its tolerance would let rare use through. So the actions that would use more are taken away instead.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.planners.lp.responder import ActionMask, Responder
from mmdp_gym.plans.policies import Policies


@dataclass(frozen=True, eq=False)
class Closure:
    """The policies that use the least possible of the `closed` constraints, all together."""

    closed: Bools
    action_mask: ActionMask
    weights: Floats
    """The prices at which they pay least. 0 for the constraints that are not closed."""
    least: Floats
    """The team's use under one such policy."""
    rounding: Floats
    """How far that may be off."""
    least_costs: Floats
    """What each block then pays."""

    def leaves_no_room(self, limits: Floats) -> Bools:
        """Which of the closed constraints have limits that this least use reaches."""
        return self.closed & (limits <= self.least + self.rounding)

    def eased(self, limits: Floats) -> Floats:
        """The limits, with those that are within rounding of this least use raised just clear of it."""
        is_unclear = self.closed & (np.abs(limits - self.least) <= self.rounding)
        return np.where(is_unclear, self.least + 2 * self.rounding, limits)

    def admits(self, columns: "Columns") -> Bools:
        """Which columns are such policies."""
        admitted: Bools = columns.use @ self.weights - self.least_costs[columns.block] <= self.rounding @ self.weights
        return admitted


@dataclass(frozen=True, eq=False)
class Origin:
    """What a column is the best response to."""

    prices: Floats
    reward_weight: float
    closure: Closure

    @property
    def closed(self) -> Bools:
        """The constraints whose prices say nothing, since their use was held to the least possible."""
        return self.closure.closed

    @property
    def charges(self) -> Floats:
        """The prices, with infinite ones for the closed constraints."""
        return np.where(self.closed, np.inf, self.prices)


class Columns(NamedTuple):
    """`value` and `use` are totals over each column's block."""

    block: Ints
    origin: NDArray[np.object_]
    value: Floats
    use: Floats

    def take(self, which: Bools | Ints) -> "Columns":
        """Some of the columns."""
        return Columns._make(field[which] for field in self)

    def join(self, *others: "Columns") -> "Columns":
        """These columns, followed by the others."""
        return Columns._make(map(np.concatenate, zip(self, *others, strict=True)))


class PricingResult:
    """The best responses of all blocks to the same prices. `value` and `use` are the team's."""

    def __init__(self, origin: Origin, values: Floats, use: Floats) -> None:
        self.origin = origin
        self._values = values
        self._use = use
        self.value = float(values.sum())
        self.use: Floats = use.sum(axis=0)

    @property
    def columns(self) -> Columns:
        """One for each block."""
        count = len(self._values)
        return Columns(np.arange(count), np.full(count, self.origin), self._values, self._use)

    @property
    def combination(self) -> "ConvexCombination":
        """The plan in which all agents respond so."""
        return ConvexCombination(self.columns, np.ones(len(self._values)))

    def bound(self, limits: Floats) -> float:
        """The Lagrangian bound: no plan within `limits` in expectation has a higher objective."""
        origin = self.origin
        if (origin.closure.leaves_no_room(limits) != origin.closed).any():
            return np.inf
        return origin.reward_weight * self.value + float(origin.prices @ (limits - self.use))


class ConvexCombination:
    """Columns with weights that sum to 1 in each block. `value` and `use` are the team's."""

    def __init__(self, columns: Columns, weights: Floats) -> None:
        self.columns = columns
        self.weights = weights
        self.value = float(weights @ columns.value)
        self.use: Floats = weights @ columns.use

    @property
    def size(self) -> float:
        """What the value would be if no block's return cancelled another's."""
        return float(self.weights @ np.abs(self.columns.value))

    def towards(self, other: "ConvexCombination", limits: Floats) -> "ConvexCombination":
        """The mixture with as much of `other` as exceeds no limit by more than this one does."""
        room = np.maximum(limits - self.use, 0)
        rise = other.use - self.use
        share = float((room[rise > room] / rise[rise > room]).min(initial=1.0))
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return ConvexCombination(self.columns.join(other.columns).take(weights > 0), weights[weights > 0])


class ColumnSource:
    """Makes the columns of one problem, and policies of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.pricer = Pricer(problem)
        self.responder = self.pricer.responder
        self.first_type = self.responder.first_type
        self.n_blocks = len(self.first_type) - 1
        self.types_per_block = len(problem.types) / self.n_blocks
        nothing = np.zeros(len(problem.limits))
        self.all_open = Closure(nothing > 0, self.responder.allowed, nothing, nothing, nothing, np.zeros(self.n_blocks))
        self.thrifty = self.price_in(self.all_open, 1 / self.pricer.use_scale, 0.0)
        """The least use of all constraints together."""
        self._thrifty_reach = self.thrifty.use + self.pricer.rounding(self.thrifty.columns.use)
        self._closure = lru_cache(maxsize=4)(self._new_closure)

    @cached_property
    def free(self) -> PricingResult:
        """The best responses if there were no limits."""
        return self.price_in(self.all_open, np.zeros(len(self.problem.limits)))

    @cached_property
    def baseline(self) -> Floats:
        """`(blocks, constraints)`: about what is mandatory: the use that the thrifty and the free plan share."""
        thrifty = self.thrifty.columns.use
        free = self.free.columns.use
        baseline: Floats = np.clip(0.0, np.minimum(thrifty, free), np.maximum(thrifty, free))
        return baseline

    def closure_at(self, limits: Floats) -> Closure:
        """Close what can be closed under these limits, without losing any plan that is within them.

        If the plan with the least use of some constraints together reaches each of their limits, no plan within those
        limits can use more of them together.
        """
        closed = limits <= self._thrifty_reach
        while closed.any():
            closure = self._closure(closed.tobytes())
            closed = closure.leaves_no_room(limits)
            if (closed == closure.closed).all():
                return closure
        return self.all_open

    def price_in(self, closure: Closure, prices: Floats, reward_weight: float = 1.0) -> PricingResult:
        """The best responses among the policies of a closure."""
        prices = np.maximum(prices, self.pricer.token_prices if reward_weight else 0.0)
        totals = self.responder.totals(Responder.terms(prices, reward_weight), closure.action_mask)
        return PricingResult(Origin(prices, reward_weight, closure), *totals)

    def policies(self, combination: ConvexCombination) -> Policies:
        """Each agent draws for itself among its block's columns."""
        block = combination.columns.block
        block_sizes = np.diff(self.first_type)[block]
        types = spans(self.first_type[block], block_sizes)
        column = np.repeat(np.arange(len(block)), block_sizes)
        first = offsets(np.bincount(types))
        column = column[np.argsort(types, kind="stable")]
        numbers = {origin: number for number, origin in enumerate(dict.fromkeys(combination.columns.origin))}
        origin_of = np.array([numbers[origin] for origin in combination.columns.origin])
        terms = np.array([Responder.terms(origin.prices, origin.reward_weight) for origin in numbers])
        repertoires = [origin.closure.action_mask for origin in numbers]
        actions = self.responder.tables(first, origin_of[column], terms, repertoires)
        return Policies(self.problem, self.problem.type_of, first, combination.weights[column], actions)

    def _new_closure(self, key: bytes) -> Closure:
        closed = np.frombuffer(key, np.bool_)
        weights = closed / self.pricer.use_scale
        action_mask = self.responder.thriftiest(weights)
        _, use = self.responder.totals(Responder.terms(1 / self.pricer.use_scale, 0.0), action_mask)
        return Closure(closed, action_mask, weights, use.sum(axis=0), self.pricer.rounding(use), use @ weights)
