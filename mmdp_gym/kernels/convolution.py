"""Direct convolution of many short distributions. All terms are positive, so tiny tails stay accurate."""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel

NEGLIGIBLE = 1e-40


@kernel
def fold(chances: Floats, repeats: Ints, row: int, widest: int) -> tuple[int, int, Floats, float]:
    """Add up `repeats[r]` copies of `chances[r]` from `row` on, until the sum is wider than `widest`.

    Counts `repeats` down. Returns the row to go on from, the sum's lowest level, its mass, and the mass cut off.
    """
    size = widest + chances.shape[1]
    mass, ahead = np.empty(size), np.empty(size)
    mass[0] = 1.0
    start, low, high, lost = 0, 0, 1, 0.0
    while row < len(repeats) and high - low <= widest:
        if repeats[row] == 0:
            row += 1
            continue
        repeats[row] -= 1
        least, most = 0, chances.shape[1] - 1
        while chances[row, least] == 0:
            least += 1
        while chances[row, most] == 0:
            most -= 1
        width = high - low
        for index in range(width + most - least):
            ahead[u64(index)] = 0
        for level in range(least, most + 1):
            chance = chances[row, level]
            if chance > 0:
                for index in range(width):
                    ahead[u64(index + level - least)] += chance * mass[u64(low + index)]
        mass, ahead, low, high = ahead, mass, 0, width + most - least
        while mass[low] < NEGLIGIBLE:
            lost += mass[low]
            low += 1
        while mass[high - 1] < NEGLIGIBLE:
            high -= 1
            lost += mass[high]
        start += least + low
    return row, start, mass[low:high].copy(), lost


@kernel
def tails_without_one(chances: Floats, counts: Ints, room: int) -> Floats:
    """`[c, level]`: the chance that the team's use exceeds `room`, if one member of cohort `c` uses `level`.

    The team's tail is linear in each member's distribution, and these are the coefficients.
    """
    n_cohorts, n_levels = chances.shape
    # later[c, n_levels + r] is the chance that the cohorts after c use more than r; for r < 0 it is 1.
    later = np.ones((n_cohorts, n_levels + room + 1))
    tail, spare = np.ones(n_levels + room + 1), np.ones(n_levels + room + 1)
    for r in range(room + 1):
        tail[n_levels + r] = 0
    for c in range(n_cohorts - 1, -1, -1):
        for member in range(counts[c]):
            if member == counts[c] - 1:  # all of this cohort but one count as later
                for r in range(room + 1):
                    later[c, n_levels + r] = tail[n_levels + r]
            for r in range(room + 1):
                spare[n_levels + r] = 0
            for level in range(n_levels):
                if chances[c, level] > 0:
                    for r in range(room + 1):
                        spare[u64(n_levels + r)] += chances[c, level] * tail[u64(n_levels + r - level)]
            tail, spare = spare, tail

    result = np.zeros((n_cohorts, n_levels))
    earlier, ahead, over = np.zeros(room + n_levels), np.zeros(room + n_levels), 0.0
    earlier[0] = 1.0
    for c in range(n_cohorts):
        for level in range(n_levels):
            total = over
            for used in range(room + 1):
                total += earlier[u64(used)] * later[c, u64(n_levels + room - used - level)]
            result[c, level] = total
        for _ in range(counts[c]):
            ahead[:] = 0
            for level in range(n_levels):
                if chances[c, level] > 0:
                    for used in range(room + 1):
                        ahead[u64(used + level)] += chances[c, level] * earlier[u64(used)]
            earlier, ahead = ahead, earlier
            for used in range(room + 1, room + n_levels):
                over += earlier[used]
    return result
