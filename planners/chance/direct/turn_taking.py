"""A round in which the agents best-respond one after another, each to the exact distribution of all the others' use.

Use is counted in whole levels, and each constraint has a cost curve over the team's total. An agent's cost for a level
is that curve's mean over the use of the others. Those who have had their turn are kept as a distribution. Those still
to come were folded into the curve beforehand, last agent first. An agent whose use is certain only shifts either one.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.planners.chance.direct.responses import Graphs, follow, respond

# A curve's right end counts as straight if it bends by less than this share of its height.
_STRAIGHT = 1e-5


class Curves(NamedTuple):
    """A function of the total level for each constraint: 0 below `origin`, then its `heights`, then a straight line."""

    origin: Ints
    first: Ints
    heights: Floats
    slope: Floats


class Seating(NamedTuple):
    """The agents in order of their turns, and their slots."""

    rows: Ints
    """For each turn, the agent's row in the arrays of policies, chances and costs."""
    types: Ints
    """For each row."""
    edges: Ints
    """`(types, constraints + 1)`: where each constraint's slots begin."""
    levels: Ints
    """`(types, slots)`, rising within a constraint."""
    negligible: Floats
    """For each constraint, a chance that is too small to matter."""


class Totals(NamedTuple):
    """For each constraint, the distribution of the total: `mass[c, i]` for the level `lowest[c] + i`."""

    lowest: Ints
    size: Ints
    mass: Floats


@subroutine
def _likely_slots(chances: Floats, low: int, high: int, negligible: float) -> tuple[int, int]:
    """The first and the last slot from `low` to `high` with a chance that matters."""
    high -= 1
    while low < high and chances[u64(low)] < negligible:
        low += 1
    while low < high and chances[u64(high)] < negligible:
        high -= 1
    return low, high


@subroutine
def _look_ahead(seating: Seating, chances: Floats, curves: Curves, floor: Ints, store: Floats) -> tuple[Ints, Floats]:
    """`[c, turn]`: start in the store, size and origin of the curve with the later agents folded in. And the store."""
    n_turns = len(seating.rows)
    n_constraints = len(curves.origin)
    ahead = np.empty((n_constraints, n_turns, 3), np.int64)
    used = len(curves.heights)
    if len(store) < used:
        store = np.empty(4 * used)
    for index in range(used):
        store[index] = curves.heights[index]
    for c in range(n_constraints):
        start = curves.first[c]
        size = curves.first[c + 1] - curves.first[c]
        origin = curves.origin[c]
        slope = curves.slope[c]
        negligible = seating.negligible[c]
        for turn in range(n_turns - 1, -1, -1):
            ahead[c, turn, 0], ahead[c, turn, 1], ahead[c, turn, 2] = start, size, origin
            row = seating.rows[turn]
            g = seating.types[row]
            if size == 0 or seating.edges[g, c + 1] - seating.edges[g, c] == 1:
                continue
            low, high = _likely_slots(chances[row], seating.edges[g, c], seating.edges[g, c + 1], negligible)
            top = seating.levels[g, high]
            spread = seating.levels[g, high] - seating.levels[g, low]
            origin -= top
            if spread == 0:
                continue
            if used + size + spread > len(store):
                larger = np.empty(2 * (used + size + spread))
                for index in range(used):
                    larger[index] = store[index]
                store = larger
            old, new = store[start : start + size], store[used : used + size + spread]
            for index in range(len(new)):
                new[index] = 0.0
            for slot in range(low, high + 1):
                chance = chances[row, slot]
                lag = top - seating.levels[g, slot]
                if chance > 0:
                    for index in range(size):
                        new[u64(index + lag)] += chance * old[u64(index)]
                    for beyond in range(spread - lag):
                        new[u64(size + lag + beyond)] += chance * (old[size - 1] + slope * (beyond + 1))
            left, right = min(max(floor[c] - origin, 0), len(new) - 1), len(new) - 1
            while left < right and new[left] < negligible:
                left += 1
            while left < right and abs(new[right] - new[right - 1] - slope) < _STRAIGHT * new[right] / len(new):
                right -= 1
            start = used + left
            size = right - left + 1
            origin = origin + left
            used = used + right + 1
    return ahead, store


@subroutine
def _mean_height(heights: Floats, slope: float, mass: Floats, position: int) -> float:
    """A curve's mean, if the total is at `position + i` among its heights with probability `mass[i]`."""
    index = max(-position, 0)
    inside = min(len(mass), len(heights) - position)
    a = b = c = d = 0.0  # four sums, which the processor can work on at once
    while index + 4 <= inside:
        a += mass[u64(index)] * heights[u64(position + index)]
        b += mass[u64(index + 1)] * heights[u64(position + index + 1)]
        c += mass[u64(index + 2)] * heights[u64(position + index + 2)]
        d += mass[u64(index + 3)] * heights[u64(position + index + 3)]
        index += 4
    while index < inside:
        a += mass[u64(index)] * heights[u64(position + index)]
        index += 1
    while index < len(mass):
        b += mass[u64(index)] * (heights[len(heights) - 1] + slope * (position + index - len(heights) + 1))
        index += 1
    return a + b + c + d


@subroutine
def _add(totals: Totals, seating: Seating, g: int, chances: Floats, spare: Floats) -> None:
    """Add an agent's use to the totals. Negligible ends are swept inwards."""
    edges = seating.edges[g]
    levels = seating.levels[g]
    mass = totals.mass
    for c in range(len(totals.size)):
        if edges[c + 1] - edges[c] == 1:
            continue
        negligible = seating.negligible[c]
        size = totals.size[c]
        low, high = _likely_slots(chances, edges[c], edges[c + 1], negligible)
        totals.lowest[c] += levels[low]
        if levels[low] == levels[high]:
            continue
        left, right = 0, size + levels[high] - levels[low] - 1
        for index in range(right + 1):
            spare[index] = 0.0
        for slot in range(low, high + 1):
            chance = chances[slot]
            lead = levels[slot] - levels[low]
            if chance > 0:
                for index in range(size):
                    spare[u64(index + lead)] += chance * mass[c, u64(index)]
        while left < right and spare[left] < negligible:
            spare[left + 1] += spare[left]
            left += 1
        while left < right and spare[right] < negligible:
            spare[right - 1] += spare[right]
            right -= 1
        for index in range(right - left + 1):
            mass[c, index] = spare[u64(left + index)]
        totals.lowest[c] = totals.lowest[c] + left
        totals.size[c] = right - left + 1


@kernel
def take_turns(
    graphs: Graphs,
    seating: Seating,
    curves: Curves,
    floor: Ints,
    prices: Floats,
    surcharges: Floats,
    policies: Ints,
    chances: Floats,
    values: Floats,
    costs: Floats,
    totals: Totals,
    store: Floats,
) -> Floats:
    """One round. A slot costs its row's `prices[row, c]` times the curve's mean, plus `surcharges[row, slot]`.

    Writes `costs` and `totals`. Unless `policies` is empty, each agent also responds, which updates its row of
    `policies`, `chances` and `values`. `floor` is the lowest total of any agents. Returns `store`, grown as needed.
    """
    ahead, store = _look_ahead(seating, chances, curves, floor, store)
    spare = np.empty(totals.mass.shape[1])
    scratch = np.zeros(policies.shape[1] + 1)
    for c in range(len(floor)):
        totals.lowest[c] = 0
        totals.size[c] = 1
        totals.mass[c, 0] = 1.0
    for turn in range(len(seating.rows)):
        row = seating.rows[turn]
        g = seating.types[row]
        edges = seating.edges[g]
        levels = seating.levels[g]
        for c in range(len(floor)):
            start = ahead[c, turn, 0]
            size = ahead[c, turn, 1]
            position = totals.lowest[c] - ahead[c, turn, 2]
            if size == 0 or edges[c + 1] - edges[c] == 1 or position + totals.size[c] + levels[edges[c + 1] - 1] <= 0:
                for slot in range(edges[c], edges[c + 1]):
                    costs[row, slot] = surcharges[row, slot]
                continue
            heights = store[start : start + size]
            mass = totals.mass[c, : totals.size[c]]
            mean = 0.0
            least = 0.0
            for slot in range(edges[c], edges[c + 1]):
                if slot == edges[c] or levels[slot] != levels[slot - 1]:
                    mean = _mean_height(heights, curves.slope[c], mass, position + levels[slot])
                least = mean if slot == edges[c] else least
                costs[row, slot] = prices[row, c] * (mean - least) + surcharges[row, slot]
        if len(policies):
            respond(graphs, g, costs[row], policies[row], scratch)
            values[row] = follow(graphs, g, policies[row], chances[row], scratch)
        _add(totals, seating, g, chances[row], spare)
    return store


@subroutine
def softened(curves: Curves, typical: Floats, softness: float, steepness: float) -> Curves:
    """Give each rise of a curve a foot, and behind it a ramp. Their width and slope count in `typical` amounts."""
    heights = np.empty(len(curves.heights))
    slope = np.zeros(len(typical))
    for c in range(len(typical)):
        low, high = curves.first[c], curves.first[c + 1]
        decay = np.exp(-1 / (softness * typical[c]))
        foot = 0.0
        ramp = 0.0
        for index in range(high - 1, low - 1, -1):
            heights[index] = curves.heights[index] + foot
            if index > low:
                foot = (foot + curves.heights[index] - curves.heights[index - 1]) * decay
        for index in range(low, high):
            heights[index] += ramp
            slope[c] = steepness / typical[c] * (curves.heights[index] - curves.heights[low])
            ramp += slope[c]
    return Curves(curves.origin, curves.first, heights, slope)


class Headroom(NamedTuple):
    """What the limits leave for the agents who have a choice, in levels, once all other use is taken off."""

    room: Floats
    """`(scenarios, constraints)`: the highest total that is safe if the other use is at its least."""
    spacing: Floats
    """The distance between the amounts that the other use can take."""
    first: Ints
    beyond: Floats
    """From `first[c]` on: the chance that the other use exceeds each of its amounts. The last is 0."""


@subroutine
def _overrun(headroom: Headroom, k: int, c: int, level: int) -> float:
    """The chance that constraint `c` is violated in scenario `k`, at a total of `level`."""
    left = headroom.room[k, c] - level
    if left < 0:
        return 1.0
    last = headroom.first[c + 1] - headroom.first[c] - 1
    return float(headroom.beyond[headroom.first[c] + int(min(left / headroom.spacing[c], last))])


@kernel
def risk_heights(headroom: Headroom, weights: Floats, origin: Ints, first: Ints) -> Floats:
    """The heights of the curves of risk, with these weights on the scenarios."""
    heights = np.zeros(first[-1])
    for c in range(len(origin)):
        size = first[c + 1] - first[c]
        reach = (headroom.first[c + 1] - headroom.first[c]) * headroom.spacing[c]
        for k in range(len(weights)):
            index = int(min(max(headroom.room[k, c] - reach - origin[c], 0), size))
            before = 0.0
            while index < size and before < 1:
                chance = _overrun(headroom, k, c, origin[c] + index)
                heights[first[c] + index] += weights[k] * (chance - before)
                index = index + 1
                before = chance
        for index in range(first[c] + 1, first[c + 1]):
            heights[index] += heights[index - 1]
    return heights


@kernel
def scenario_risks(headroom: Headroom, totals: Totals) -> Floats:
    """`(scenarios, constraints)`: the probability of violation."""
    risks = np.zeros(headroom.room.shape)
    for c in range(len(totals.size)):
        for k in range(len(risks)):
            for index in range(totals.size[c] - 1, -1, -1):
                chance = _overrun(headroom, k, c, totals.lowest[c] + index)
                if chance == 0:
                    break
                risks[k, c] += totals.mass[c, index] * chance
    return risks
