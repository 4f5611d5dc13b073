"""Nearly optimal prices, before any LP is solved.

The Lagrangian bound is convex and piecewise linear in the prices, but with many agents the pieces are so small that a
quasi-Newton method runs down it as if it were smooth. Each step costs one pricing round and nothing else.
"""

from contextlib import suppress

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import ColumnSource, Round
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock

_KEPT_ROUNDS = 10
_PATIENCE = 8


class _Enough(Exception):
    pass


def warm_rounds(source: ColumnSource, limits: Floats, start: Round, gap: float, clock: Clock) -> list[Round]:
    """The rounds with the lowest bounds, best first."""
    from scipy.optimize import minimize

    pricer, rounds, lowest = source.pricer, [start], [start.bound(limits)]
    # L-BFGS-B takes a first step of length 1.
    unit = max(np.linalg.norm(start.origin.prices / pricer.price_scale) / 10, 1e-2) * pricer.price_scale
    value_unit = pricer.value_scale * source.problem.n_agents
    # The more constraints, the dearer the master's pivots, and the longer this search pays.
    tolerance = max(gap / 10, min(1e-3, 0.2 / len(limits) ** 2))

    def bound_and_gradient(scaled_prices: Floats) -> tuple[float, Floats]:
        latest = source.round_at(scaled_prices * unit, limits)
        rounds[:] = sorted([*rounds, latest], key=lambda priced: priced.bound(limits))[:_KEPT_ROUNDS]
        lowest.append(rounds[0].bound(limits))
        progress.report(f"warming up prices, bound {lowest[-1]:.6g}")
        small = tolerance * abs(lowest[-1])
        stalled = len(lowest) > _PATIENCE and lowest[-_PATIENCE] - lowest[-1] <= small
        if clock.stop or (stalled and latest.bound(limits) - lowest[-1] <= small):
            raise _Enough
        return latest.bound(limits) / value_unit, latest.slack(limits) * unit / value_unit

    with suppress(_Enough):
        minimize(
            bound_and_gradient,
            start.origin.prices / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * len(limits),
            options={"maxfun": 50 + 4 * len(limits), "maxcor": 20, "ftol": 0, "gtol": 0},
        )
    return rounds
