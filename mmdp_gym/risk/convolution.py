"""The distribution of a sum of independent whole numbers."""

import math
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans

# Adding one agent at a time pays until the sum is this many times as wide as the gaps between an agent's outcomes.
_WIDTH_PER_GAP = 400
_NARROWEST_PART = 2**8
_WIDEST_PART = 2**19
# Beyond this many products an FFT is quicker, though it blurs the far tails.
_MAX_DIRECT_PRODUCTS = 2**21
# From this many rows on, those whose levels share a factor are first added on their own, coarser lattice.
_ROWS_WORTH_SORTING = 300
_ROWS_WORTH_A_GROUP = 30
_EPSILON = float(np.finfo(np.float64).eps)


class Sum(NamedTuple):
    """`mass[i]` is the probability of the level `start + i`."""

    start: int
    mass: Floats
    error: float
    """A bound on the total probability that was cut off as negligible, or misplaced by an FFT's rounding."""

    def plus(self, other: "Sum") -> "Sum":
        """The sum of the two, if they are independent."""
        from mmdp_gym.kernels.folding import NEGLIGIBLE

        a = self.mass
        b = other.mass
        if len(a) * len(b) <= _MAX_DIRECT_PRODUCTS:
            mass = np.convolve(a, b)
            noise = 0.0
            floor = NEGLIGIBLE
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

    def stretched(self, factor: int) -> "Sum":
        """With every level multiplied by `factor`."""
        mass = np.zeros((len(self.mass) - 1) * factor + 1)
        mass[::factor] = self.mass
        return Sum(self.start * factor, mass, self.error)

    def positions(self, levels: Floats) -> Ints:
        """Where each level lies in `mass`: 0 if it is below all of it, and its length if above."""
        positions: Ints = np.minimum(np.maximum(levels - self.start, 0), len(self.mass)).astype(np.int64)
        return positions


class Draws(NamedTuple):
    """`counts[r]` independent draws from each row `r`, which has the outcomes `edges[r]` to `edges[r + 1]`.

    A row's chances sum to 1, and its first outcome is at level 0.
    """

    levels: Ints
    chances: Floats
    edges: Ints
    counts: Ints

    def take(self, rows: Ints) -> "Draws":
        """Only those rows."""
        sizes = np.diff(self.edges)[rows]
        outcomes = spans(self.edges[rows], sizes)
        return Draws(self.levels[outcomes], self.chances[outcomes], offsets(sizes), self.counts[rows])


def tail_sums(mass: Floats) -> Floats:
    """For each position, the sum from there on; and then 0. Small terms are added first."""
    sums = np.zeros(len(mass) + 1)
    np.add.accumulate(mass[::-1], out=sums[-2::-1])
    return sums


def sum_of(draws: Draws) -> Sum:
    """The distribution of the total of all draws."""
    if not len(draws.counts):
        return Sum(0, np.ones(1), 0.0)
    if len(draws.counts) < _ROWS_WORTH_SORTING or draws.levels.max() <= 1:
        return _total(_parts(draws))
    factors = np.maximum(np.gcd.reduceat(draws.levels, draws.edges[:-1]), 1)
    factors[np.bincount(factors)[factors] < _ROWS_WORTH_A_GROUP] = 1
    order = np.argsort(factors, kind="stable")
    parts = []
    for rows in np.split(order, np.flatnonzero(np.diff(factors[order])) + 1):
        group = draws.take(rows)
        factor = int(factors[rows[0]])
        parts.append(_total(_parts(group._replace(levels=group.levels // factor))).stretched(factor))
    return _total(parts)


def _parts(draws: Draws) -> list[Sum]:
    """Sums of some of the draws each, as wide as it pays to make them one draw at a time."""
    from mmdp_gym.kernels.folding import fold, survey

    levels, chances, edges, counts = draws
    repeats, highest, mean_gap = survey(levels, edges, counts)
    parts = []
    for row in (repeats == 0).nonzero()[0].tolist():
        outcomes = slice(edges[row], edges[row + 1])
        factor = max(int(np.gcd.reduce(levels[outcomes])), 1)
        single = np.asarray(np.bincount(levels[outcomes] // factor, chances[outcomes]), np.float64)
        parts.append(Sum(0, single, 0.0).times(int(counts[row])).stretched(factor))
    if len(parts) == len(counts):
        return parts
    row = 0
    widest = min(max(int(_WIDTH_PER_GAP * mean_gap), _NARROWEST_PART), _WIDEST_PART)
    while row < len(repeats):
        row, start, mass, lost = fold(levels, chances, edges, repeats, row, widest, highest)
        parts.append(Sum(start, mass, lost))
    return parts


def _total(parts: list[Sum]) -> Sum:
    while len(parts) > 1:  # in pairs, so that the widths stay balanced
        odd_one = parts[-1:] * (len(parts) % 2)
        parts = [a.plus(b) for a, b in zip(parts[::2], parts[1::2], strict=False)] + odd_one
    return parts[0]
