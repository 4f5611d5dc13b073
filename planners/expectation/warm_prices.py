"""Nearly optimal prices, before any LP is solved.

The Lagrangian bound is convex and piecewise linear in the prices, but with many agents the pieces are so small that a
quasi-Newton method runs down it as if it were smooth. Each step costs one pricing round and nothing else.
"""

from bisect import insort
from contextlib import suppress
from operator import itemgetter

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import ColumnSource, PricingResult
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.compiling import stopwatch

_KEPT_ROUNDS = 10
# The search has stalled once so many rounds lower the bound by only this part of it. With many types in a block it goes
# on for longer, since the bound is smoother then, and the master's columns are coarser.
_PATIENCE = 8
_STALL = 5e-3


class _Enough(Exception):
    pass


def warm_pricings(source: ColumnSource, limits: Floats, start: PricingResult, clock: Clock) -> list[PricingResult]:
    """The pricing results with the lowest bounds, best first."""
    with stopwatch.paused():  # the first import takes half a second
        from scipy.optimize import minimize

    pricer = source.pricer
    lowest = [start.bound(limits)]
    rounds = [(lowest[0], start)]
    # L-BFGS-B takes a first step of length 1.
    unit = max(np.linalg.norm(start.origin.prices / pricer.price_scale) / 10, 1e-2) * pricer.price_scale
    value_unit = pricer.value_scale * source.problem.n_agents
    tolerance = _STALL / source.types_per_block

    def bound_and_gradient(scaled_prices: Floats) -> tuple[float, Floats]:
        latest = source.price_in(start.origin.closure, scaled_prices * unit)
        bound = latest.bound(limits)
        insort(rounds, (bound, latest), key=itemgetter(0))
        del rounds[_KEPT_ROUNDS:]
        lowest.append(rounds[0][0])
        progress.report(f"warming up prices, bound {lowest[-1]:.6g}")
        small = tolerance * abs(lowest[-1])
        stalled = len(lowest) > _PATIENCE and lowest[-_PATIENCE] - lowest[-1] <= small
        if clock.stop or (stalled and bound - lowest[-1] <= small):
            raise _Enough
        return bound / value_unit, (limits - latest.use) * unit / value_unit

    with suppress(_Enough):
        minimize(
            bound_and_gradient,
            start.origin.prices / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * len(limits),
            options={"maxfun": 50 + 4 * len(limits), "maxcor": 20, "ftol": 0, "gtol": 0},
        )
    return [priced for _, priced in rounds]
