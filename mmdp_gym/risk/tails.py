"""The chance that a sum reaches a level, accurate even where it is far below an FFT's rounding error.

Such a tail is found again after tilting: weighing every outcome by `exp(tilt * level)` moves the bulk of the sum to the
level in question. Undoing the weights afterwards shrinks the rounding error along with the tail.
"""

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.risk.convolution import Draws, Sum, sum_of, tail_sums

HARMLESS = 1e-13
"""A probability that no alpha of practical size notices."""

# A larger error is worth a second convolution if it is more than this share of a tail.
_TOLERATED_SHARE = 1e-4
# Any tilt gives a true bound, so a rough one will do.
_TILT_TOLERANCE = 0.02


def chances_of_reaching(levels: Floats, total: Sum, draws: Draws, wanted: Bools) -> Floats:
    """The chance that `total`, the sum of `draws`, reaches each level: never too low, and 0 where not `wanted`."""
    if not np.count_nonzero(wanted):
        return np.zeros(len(levels))
    chances = np.minimum(tail_sums(total.mass)[total.positions(levels)] + total.error, 1.0) * wanted
    if total.error <= HARMLESS:
        return chances
    blurred = wanted & (total.error > _TOLERATED_SHARE * chances)
    if blurred.any():
        chances[blurred] = np.minimum(chances[blurred], _bernstein_bound(levels[blurred], draws))
        blurred &= chances > HARMLESS
    if blurred.any():
        chances[blurred] = np.minimum(chances[blurred], _tilted_tails(levels[blurred], draws))
    return chances


def _bernstein_bound(levels: Floats, draws: Draws) -> Floats:
    """Settles the levels that are far out of reach, at little cost."""
    means = np.add.reduceat(draws.levels * draws.chances, draws.edges[:-1])
    deviations = draws.levels - np.repeat(means, np.diff(draws.edges))
    variance = draws.counts @ np.add.reduceat(deviations**2 * draws.chances, draws.edges[:-1])
    distance = np.maximum(levels - draws.counts @ means, 0)
    bound: Floats = np.exp(-(distance**2) / (2 * variance + 2 / 3 * deviations.max() * distance))
    return bound


def _tilted_tails(levels: Floats, draws: Draws) -> Floats:
    from scipy.optimize import brentq

    starts = draws.edges[:-1]
    sizes = np.diff(draws.edges)
    tops = np.maximum.reduceat(draws.levels, starts)
    below_top = np.repeat(tops, sizes) - draws.levels
    top = int(draws.counts @ tops)

    def tilted(tilt: float) -> tuple[Floats, float]:
        """The chances, and the logarithm of `E exp(tilt * (sum - top))`."""
        weighed = draws.chances * np.exp(-tilt * below_top)
        sums = np.add.reduceat(weighed, starts)
        return weighed / np.repeat(sums, sizes), float(draws.counts @ np.log(sums))

    def overshoot(tilt: float) -> float:
        mean = top - draws.counts @ np.add.reduceat(tilted(tilt)[0] * below_top, starts)
        return float(mean - min(levels.min(), top - 0.5))

    if overshoot(0.0) >= 0:
        return np.ones(len(levels))
    steepest = 1 / tops.max()
    while overshoot(steepest) < 0:
        steepest *= 4
    tilt = brentq(overshoot, 0.0, steepest, rtol=_TILT_TOLERANCE)
    chances, log_scale = tilted(tilt)
    total = sum_of(draws._replace(chances=chances))

    def untilting(at: Floats) -> Floats:
        # Above 1 only below the levels asked for, or where the bound would say nothing anyway.
        return np.exp(np.minimum(log_scale + tilt * (top - at), 0))

    mass = total.mass * untilting(total.start + np.arange(len(total.mass), dtype=np.float64))
    return tail_sums(mass)[total.positions(levels)] + total.error * untilting(levels)
