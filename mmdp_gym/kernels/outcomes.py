"""From the amounts in agents' tables to the short lists of outcomes that a convolution adds up."""

import math

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel


@kernel
def number_within_segments(codes: Ints, n_codes: int, segment_edges: Ints, amount_indices: Ints) -> tuple[Ints, Ints]:
    """Number each segment's distinct codes as they appear, and write every entry's number to `amount_indices`.

    Returns those codes, segment after segment, and the edges between the segments' lists.
    """
    listed = np.empty(len(codes), np.int64)
    edges = np.zeros(len(segment_edges), np.int64)
    place_of = np.full(n_codes, -1)
    count = 0
    for segment in range(len(segment_edges) - 1):
        for entry in range(segment_edges[segment], segment_edges[segment + 1]):
            code = codes[entry]
            if place_of[code] < edges[segment]:
                place_of[code] = count
                listed[count] = code
                count += 1
            amount_indices[entry] = place_of[code] - edges[segment]
        edges[segment + 1] = count
    return listed[:count], edges


@kernel
def random_outcomes(
    amounts: Floats, support_starts: Ints, chances: Floats, slot_edges: Ints, sizes: Ints
) -> tuple[float, float, Floats, Floats, Ints, Ints]:
    """Split the team's use into what is sure and what is not. The result has the fields of `Outcomes`.

    A member of cohort `c` uses `amounts[support_starts[c] + r]` with the chance `chances[slot_edges[c] + r]`.
    """
    n_slots = slot_edges[-1] - slot_edges[0]
    extra = np.empty(n_slots)
    scaled = np.empty(n_slots)
    edges = np.zeros(len(sizes) + 1, np.int64)
    counts = np.empty(len(sizes), np.int64)
    least = 0.0
    most = 0.0
    n_rows = 0
    for cohort in range(len(sizes)):
        start = edges[n_rows]
        shift = support_starts[cohort] - slot_edges[cohort]
        lowest = np.inf
        highest = -np.inf
        total = 0.0
        for slot in range(slot_edges[cohort], slot_edges[cohort + 1]):
            if chances[u64(slot)] > 0:
                lowest, highest = min(lowest, amounts[u64(slot + shift)]), max(highest, amounts[u64(slot + shift)])
                total += chances[u64(slot)]
        least += sizes[cohort] * lowest
        most += sizes[cohort] * highest
        if lowest == highest:
            continue
        extra[start] = 0.0
        scaled[start] = 0.0
        end = start + 1
        for slot in range(slot_edges[cohort], slot_edges[cohort + 1]):
            chance = chances[u64(slot)] / total  # a power would magnify any rounding error in their sum
            if chance > 0 and amounts[u64(slot + shift)] == lowest:
                scaled[start] += chance
            elif chance > 0:
                extra[u64(end)] = amounts[u64(slot + shift)] - lowest
                scaled[u64(end)] = chance
                end += 1
        counts[n_rows] = sizes[cohort]
        edges[n_rows + 1] = end
        n_rows += 1
    return least, most, extra[: edges[n_rows]], scaled[: edges[n_rows]], edges[: n_rows + 1], counts[:n_rows]


@kernel
def total_variance(amounts: Floats, chances: Floats, edges: Ints, counts: Ints) -> float:
    """Of the sum of `counts[r]` independent draws from each row `r`, whose outcomes start at `edges[r]`."""
    total = 0.0
    for row in range(len(counts)):
        mean = 0.0
        for outcome in range(edges[row], edges[row + 1]):
            mean += chances[u64(outcome)] * amounts[u64(outcome)]
        for outcome in range(edges[row], edges[row + 1]):
            total += counts[row] * chances[u64(outcome)] * (amounts[u64(outcome)] - mean) ** 2
    return total


@kernel
def coarsest_levels(amounts: Floats, unit: float) -> tuple[Ints, int]:
    """Multiples of `unit`, as multiples of the largest multiple of it that serves; and which multiple that is."""
    levels = np.empty(len(amounts), np.int64)
    factor = 0
    for index in range(len(amounts)):
        levels[index] = int(amounts[index] / unit + 0.5)
        if factor != 1:
            factor = math.gcd(factor, levels[index])
    if factor > 1:
        for index in range(len(amounts)):
            levels[index] //= factor
    return levels, max(factor, 1)
