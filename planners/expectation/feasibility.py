"""Phase 1: a plan whose expected use is within given limits, or the proof that there is none."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.model.resources import ROUNDING
from mmdp_gym.planners.expectation.columns import Closure, ColumnSource, ConvexCombination
from mmdp_gym.planners.expectation.master import Master
from mmdp_gym.planners.lp.highs import TOLERANCE
from mmdp_gym.runtime.clock import Clock

# A limit that had to be raised gets this much room, in units of use, so that rounding cannot put it out of reach again.
_ROOM = 10 * TOLERANCE
# For a message, so many of the exceeded limits are tried one at a time.
_MAX_SUSPECTS = 10


class _Nearest(NamedTuple):
    combination: ConvexCombination
    is_out_of_reach: bool
    """Whether prices were found that prove it: at them, even the cheapest plan costs more than the limits are worth."""


class Feasibility:
    """Finds plans within limits, and remembers the last ones for other limits."""

    def __init__(self, source: ColumnSource) -> None:
        self._source = source
        self._scale = source.pricer.use_scale
        self._known = {"thrifty": source.thrifty.combination}

    def remember(self, combination: ConvexCombination) -> None:
        """Keep a solution, since it may be within the next limits too."""
        self._known["solution"] = combination

    def within(self, limits: Floats, clock: Clock) -> tuple[ConvexCombination, Floats]:
        """A plan within `limits`, and the limits raised by any rounding that it needs. A known plan takes no time.

        Raises:
            InfeasibleError: provably no plan is, in expectation. The message names a limit.
            NoPlanError: the search ended with neither a plan nor a proof.
        """
        closure = self._source.closure_at(limits)
        if fitting := [combination for combination in self._known.values() if self._fits(combination, limits, closure)]:
            return _start(max(fitting, key=lambda combination: combination.value), limits)
        combination, is_out_of_reach = self._nearest(closure, limits, np.ones(len(limits)), clock)
        if is_out_of_reach and ((eased := closure.eased(limits)) > limits).any():
            # Room that rounding hides may be just what the other limits need, so that was no proof yet.
            limits = eased
            closure = self._source.closure_at(eased)
            combination, is_out_of_reach = self._nearest(closure, limits, np.ones(len(limits)), clock)
        if not self._excess(combination, limits, closure).any():
            return _start(combination, limits)
        if is_out_of_reach:
            raise self._infeasible(combination, limits, closure)
        if clock.stop:
            raise clock.no_plan("the search for a plan within the limits")
        if self._source.pricer.is_within(combination.use, limits):
            return _start(combination, limits)
        raise NoPlanError(
            "the search for a plan within the limits in expectation ended on HiGHS's rounding, with neither a plan nor "
            "a proof that there is none; use may span too many orders of magnitude"
        )

    def reachable(self, limits: Floats, weights: Floats, clock: Clock) -> Floats:
        """The same limits if a plan can meet them; otherwise raised by the least weighted amount that lets one.

        If the clock stops, they are raised to the nearest plan so far. Either way `within` has a plan for the result.
        """
        source = self._source
        closure = self._source.closure_at(limits)
        if any(self._fits(combination, limits, closure) for combination in self._known.values()):
            return limits
        exceeds_closed = (closure.least - closure.rounding > _threshold(limits))[closure.closed].any()
        if not exceeds_closed:
            combination = self._nearest(closure, limits, weights, clock).combination
        if exceeds_closed or (closure.closed.any() and not self._fits(combination, limits, closure)):
            combination = self._nearest(source.all_open, limits, weights, clock).combination
        if self._fits(combination, limits, closure):
            return limits
        raised = np.maximum(limits, combination.use)
        closure = source.closure_at(raised)
        stays_closed = closure.closed & closure.admits(combination.columns).all()
        return np.where(stays_closed, raised, np.maximum(limits, combination.use + _ROOM * self._scale))

    def _nearest(self, closure: Closure, limits: Floats, weights: Floats, clock: Clock) -> _Nearest:
        """The plan with the least weighted excess over `limits`: none, if that is possible."""
        source = self._source
        limits = self._source.pricer.finite(limits)
        is_out_of_reach = False
        combination = (
            source.price_in(closure, 1 / self._scale, 0.0).combination
            if closure.closed.any()
            else source.thrifty.combination
        )
        if self._excess(combination, limits, closure).any():
            master = Master(source, reward_weight=0.0)
            master.set_limits(limits, closure)
            master.add(combination.columns)
            while not clock.stop and (vertex := master.solve(np.zeros(len(limits)), weights / self._scale, clock)):
                combination = vertex.combination
                if not vertex.buys:
                    break
                cheapest = source.price_in(closure, vertex.prices, 0.0)
                is_out_of_reach |= bool(vertex.prices @ self._surplus(cheapest.combination, limits) > 0)
                if not master.add(cheapest.columns, vertex):
                    break
        self._known["nearest"] = combination
        # The closure's own prices are a proof too, and need no solver.
        is_out_of_reach |= bool(closure.weights @ (closure.least - closure.rounding - _threshold(limits)) > 0)
        return _Nearest(combination, is_out_of_reach)

    def _infeasible(self, nearest: ConvexCombination, limits: Floats, closure: Closure) -> InfeasibleError:
        source = self._source
        excess = self._excess(nearest, limits, closure)
        for constraint in np.argsort(-excess)[: min(np.count_nonzero(excess), _MAX_SUSPECTS)]:
            alone = np.where(np.arange(len(limits)) == constraint, 1.0, 0.0)
            least = source.price_in(source.all_open, alone, 0.0).combination
            if self._surplus(least, limits)[constraint] > 0:
                cause = f"the agents use at least {least.use[constraint]:.10g}"
                break
        else:
            constraint = excess.argmax()
            cause = f"together with the other limits, the nearest plan uses {nearest.use[constraint]:.10g}"
        constraints = source.problem.constraints
        is_mean = constraints.lowest[constraint] < limits[constraint] == constraints.mean[constraint]
        limit = f"the {'mean ' if is_mean else ''}limit of {limits[constraint]:.10g}"
        name = source.problem.constraint_names[constraint]
        return InfeasibleError(f"{limit} on {name} cannot be met in expectation: {cause}")

    def _fits(self, combination: ConvexCombination, limits: Floats, closure: Closure) -> bool:
        return not self._excess(combination, limits, closure).any() and bool(closure.admits(combination.columns).all())

    def _excess(self, combination: ConvexCombination, limits: Floats, closure: Closure) -> Floats:
        """In units of use. What HiGHS's tolerance lets through does not count, but at a closed limit."""
        excess = self._surplus(combination, limits) / self._scale
        return np.where(excess > np.where(closure.closed, 0.0, TOLERANCE), excess, 0.0)

    def _surplus(self, combination: ConvexCombination, limits: Floats) -> Floats:
        """How far use is above the limits, beyond any rounding."""
        return (
            combination.use
            - self._source.pricer.rounding(combination.weights[:, None] * combination.columns.use)
            - _threshold(limits)
        )


def _start(combination: ConvexCombination, limits: Floats) -> tuple[ConvexCombination, Floats]:
    return combination, np.maximum(limits, combination.use)


def _threshold(limits: Floats) -> Floats:
    """Tighter than that of a violation, which forgives a part of all that the agents could give, used or not."""
    return limits + ROUNDING * np.abs(limits)
