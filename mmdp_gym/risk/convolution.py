"""The distribution of a sum of independent whole numbers."""

import math
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints

_MOST_REPEATS = 32
# Adding one more agent directly pays while it takes fewer products than this, for each level that it may use.
_PRODUCTS_PER_LEVEL = 1000
_MOST_DIRECT_PRODUCTS = 2**20
_EPSILON = float(np.finfo(np.float64).eps)


class Sum(NamedTuple):
    """`mass[i]` is the probability of the level `start + i`."""

    start: int
    mass: Floats
    error: float
    """A bound on the total probability that was cut off as negligible, or misplaced by an FFT's rounding."""

    def plus(self, other: "Sum") -> "Sum":
        from mmdp_gym.kernels.folding import NEGLIGIBLE

        a, b = self.mass, other.mass
        if len(a) * len(b) <= _MOST_DIRECT_PRODUCTS:
            mass, noise, floor = np.convolve(a, b), 0.0, NEGLIGIBLE
        else:
            from scipy import fft

            width = len(a) + len(b) - 1
            size = fft.next_fast_len(width, real=True)
            spectrum = fft.rfft(a, size)
            mass = np.maximum(fft.irfft(spectrum * (spectrum if a is b else fft.rfft(b, size)), size)[:width], 0)
            noise = _EPSILON * math.log2(size) * math.sqrt(size * max(a.max(), b.max()))
            floor = 8 * _EPSILON * mass.max()
        kept = np.flatnonzero(mass >= floor)
        low, high = int(kept[0]), int(kept[-1]) + 1
        error = self.error + other.error + noise + float(mass[:low].sum() + mass[high:].sum())
        return Sum(self.start + other.start + low, mass[low:high].copy(), error)

    def times(self, count: int) -> "Sum":
        """The sum of `count` independent copies, by repeated squaring."""
        if count == 1:
            return self
        half = self.times(count // 2)
        return half.plus(half).plus(self) if count % 2 else half.plus(half)


def sum_of(levels: Ints, chances: Floats, counts: Ints) -> Sum:
    """The sum of `counts[c]` independent draws among `levels[c]`, by `chances[c]`, for each cohort `c`."""
    from mmdp_gym.kernels.folding import fold

    # A power would magnify any rounding error in a row's sum.
    chances = chances / chances.sum(axis=1, keepdims=True)
    outcomes = (chances > 0).sum(axis=1)
    by_power = (counts > _MOST_REPEATS) | (counts * outcomes > _PRODUCTS_PER_LEVEL)
    singles = {c: np.asarray(np.bincount(levels[c], chances[c]), np.float64) for c in np.flatnonzero(by_power)}
    parts = [Sum(0, single, 0.0).times(int(counts[c])) for c, single in singles.items()]
    widest = int(min(max(_PRODUCTS_PER_LEVEL * levels.max(axis=1).sum() / outcomes.sum(), 2**11), 2**19))
    repeats, row, highest = np.where(by_power, 0, counts), 0, int(levels.max())
    while row < len(repeats):
        row, start, mass, lost = fold(levels, chances, repeats, row, widest, highest)
        parts.append(Sum(start, mass, lost))
    while len(parts) > 1:  # in pairs, so that the widths stay balanced
        parts = [a.plus(b) for a, b in zip(parts[::2], parts[1::2], strict=False)] + parts[len(parts) // 2 * 2 :]
    return parts[0]
