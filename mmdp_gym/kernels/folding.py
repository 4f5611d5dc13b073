"""Direct convolution of many short distributions. All terms are positive, so tiny tails stay accurate."""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel

NEGLIGIBLE = 1e-40
"""A chance this small is cut off the ends of a distribution, and counted as a violation."""

# More equal agents than this are better added by repeated squaring, as are those with more outcomes in all than that.
_MAX_REPEATS = 32
_MAX_OUTCOMES = 1000


@kernel
def survey(levels: Ints, edges: Ints, counts: Ints) -> tuple[Ints, int, float]:
    """For `fold`: each row's repeats, 0 if it is not worth folding; the highest level; and the mean gap in a row."""
    repeats = np.zeros(len(counts), np.int64)
    highest = 0
    ranges = 0
    for row in range(len(counts)):
        if counts[row] <= _MAX_REPEATS and counts[row] * (edges[row + 1] - edges[row]) <= _MAX_OUTCOMES:
            repeats[row] = counts[row]
        top = 0
        for outcome in range(edges[row], edges[row + 1]):
            top = max(top, levels[u64(outcome)])
        highest = max(highest, top)
        ranges = ranges + top
    return repeats, highest, ranges / len(levels)


@kernel
def fold(
    levels: Ints, chances: Floats, edges: Ints, repeats: Ints, row: int, widest: int, highest: int
) -> tuple[int, int, Floats, float]:
    """Add up `repeats[r]` draws from each row `r`, from `row` on, until the sum is wider than `widest`.

    A row has the outcomes `edges[r]` to `edges[r + 1]`, the first at level 0 and none above `highest`.
    Counts `repeats` down. Returns the row to go on from, the sum's lowest level, its mass, and the mass cut off.
    """
    mass = np.empty(widest + highest)
    ahead = np.empty(widest + highest)
    mass[0] = 1.0
    start = 0
    low = 0
    high = 1
    lost = 0.0
    while row < len(repeats) and high - low <= widest:
        if repeats[row] == 0:
            row += 1
            continue
        repeats[row] -= 1
        width = high - low
        chance = chances[edges[row]]
        for index in range(width):
            ahead[u64(index)] = chance * mass[u64(low + index)]
        high = width
        for outcome in range(edges[row] + 1, edges[row + 1]):
            level = levels[outcome]
            chance = chances[outcome]
            for index in range(high, level + width):
                ahead[u64(index)] = 0
            high = max(high, level + width)
            for index in range(width):
                ahead[u64(index + level)] += chance * mass[u64(low + index)]
        mass, ahead = ahead, mass
        low = 0
        while mass[u64(low)] < NEGLIGIBLE:
            lost += mass[u64(low)]
            low += 1
        while mass[u64(high - 1)] < NEGLIGIBLE:
            high -= 1
            lost += mass[u64(high)]
        start += low
    return row, start, mass[low:high].copy(), lost
