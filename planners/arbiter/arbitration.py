"""One step of the arbiter, for a batch of episodes: list the agents' requests, and serve them once they are sorted.

A request is one int64, so that NumPy's vectorised sort can rank them: the priority's float32 bits, reversed, and
below them `agent * most_actions + action`. Of equal priorities the lowest agent therefore comes first.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.planners.arbiter.appraisal import LAVISH, SAFEST, SPARING, THRIFTIEST, Appraisal, Terms

SLOT_BITS = 32
SLOT_MASK = 2**SLOT_BITS - 1
_INFINITY_BITS = 0x7F800000


class Seats(NamedTuple):
    """Where each agent's entries lie in an `Appraisal`."""

    first_state: Ints
    first_pair: Ints
    n_actions: Ints
    most_actions: int


@subroutine
def _add_up(table: Floats, pairs: Ints, total: Floats) -> None:
    for j in range(len(total)):
        amount = 0.0
        for pair in pairs:
            amount += table[pair, j]
        total[j] = amount


@subroutine
def _fits(table: Floats, held: int, wanted: int, total: Floats, room: Floats) -> bool:
    """Whether a switch takes no total past its room, or further past it."""
    fits = True
    for j in range(len(total)):
        rise = table[wanted, j] - table[held, j]
        fits &= (rise <= 0) | (total[j] + rise <= room[j])
    return fits


@subroutine
def _switch(table: Floats, held: int, wanted: int, total: Floats) -> None:
    for j in range(len(total)):
        total[j] += table[wanted, j] - table[held, j]


@subroutine
def _is_over(total: Floats, room: Floats) -> bool:
    over = False
    for j in range(len(total)):
        over |= total[j] > room[j]
    return over


@subroutine
def _relief(claim: Floats, held: int, wanted: int, total: Floats, room: Floats, weights: Floats) -> float:
    """How much a switch frees of the resources that are over their limits."""
    relief = 0.0
    for j in range(len(total)):
        if total[j] > room[j]:
            relief += weights[j] * (claim[held, j] - claim[wanted, j])
    return relief


@subroutine
def _relieve(
    worth: Floats, claim: Floats, weights: Floats, seats: Seats, firsts: Ints, room: Floats, held: Ints, total: Floats
) -> None:
    """Move agents off the resources that are over their limits and onto others, the least loss per unit first."""
    size = len(held) * seats.most_actions
    losses = np.empty(size)
    slots = np.empty(size, np.int64)
    moved = True
    while moved and _is_over(total, room):
        count = 0
        moved = False
        for i in range(len(held)):
            for action in range(seats.n_actions[i]):
                pair = firsts[i] + action
                relief = _relief(claim, held[i], pair, total, room, weights)
                if relief > 0 and worth[pair] > -np.inf:
                    losses[count] = (worth[held[i]] - worth[pair]) / relief
                    slots[count] = i * seats.most_actions + action
                    count += 1
        for index in np.argsort(losses[:count], kind="mergesort"):
            i, action = divmod(slots[index], seats.most_actions)
            pair = firsts[i] + action
            if _relief(claim, held[i], pair, total, room, weights) > 0 and _fits(claim, held[i], pair, total, room):
                _switch(claim, held[i], pair, total)
                held[i] = pair
                moved = True


@kernel
def list_requests(
    appraisal: Appraisal, terms: Terms, seats: Seats, t: int, firsts: Ints, states: Ints, room: Floats, held: Ints
) -> tuple[Ints, Ints]:
    """Start every agent on an action that uses little, and list the actions that are worth more to it.

    `states`, `firsts` (each state's first pair) and the result `held` (a pair) are `(batch, agents)`, and `room` is
    `(batch, k)`. Returns a row of requests for each episode, of which only the start is filled, and how many there are.
    """
    batch, n = states.shape
    worth = appraisal.worth[t]
    claim = appraisal.claim[t]
    start = appraisal.start[t]
    priority_bits = appraisal.priority[t].view(np.int32)
    requests = np.empty((batch, n * seats.most_actions), np.int64)
    counts = np.zeros(batch, np.int64)
    total = np.empty(room.shape[1])
    for b in range(batch):
        for kind in range(THRIFTIEST, SAFEST + 1):
            for i in range(n):
                held[b, i] = firsts[b, i] + start[seats.first_state[i] + states[b, i], kind]
            _add_up(claim, held[b], total)
            if _is_over(total, room[b]):
                _relieve(worth, claim, terms.weights[t], seats, firsts[b], room[b], held[b], total)
            if not _is_over(total, room[b]):
                break
        count = 0
        for i in range(n):
            for action in range(seats.n_actions[i]):
                pair = firsts[b, i] + action
                turn = _INFINITY_BITS - np.int64(priority_bits[pair])
                requests[b, count] = turn << SLOT_BITS | i * seats.most_actions + action
                count += worth[pair] > worth[held[b, i]]  # without a branch, which would be mispredicted
        counts[b] = count
    return requests, counts


@kernel
def serve(
    appraisal: Appraisal,
    terms: Terms,
    seats: Seats,
    t: int,
    firsts: Ints,
    requests: Ints,
    counts: Ints,
    room: Floats,
    held: Ints,
) -> tuple[Bools, Floats]:
    """Grant each of the sorted requests in turn, if it still gains and fits, and update `held`.

    A request within the leeway of a budget's price must also leave enough for the team's better uses later: those of
    sparing agents if it is worth the price, and those of lavish ones if it is not.
    Returns which were granted, and the `(batch, k)` room left of each resource that was too short for one; else NaN.
    """
    worth = appraisal.worth[t]
    claim = appraisal.claim[t]
    leeway = terms.leeway[t]
    sparing = appraisal.expected[SPARING, t]
    lavish = appraisal.expected[LAVISH, t]
    granted = np.zeros(requests.shape, np.bool_)
    stranded = np.full(room.shape, np.nan)
    total = np.empty(room.shape[1])
    left = np.empty(len(leeway))
    sparing_total = np.empty(len(leeway))
    lavish_total = np.empty(len(leeway))
    for b in range(len(held)):
        step_room = room[b]
        _add_up(claim, held[b], total)
        _add_up(sparing, held[b], sparing_total)
        _add_up(lavish, held[b], lavish_total)
        for budget, j in enumerate(terms.budgets):
            left[budget] = step_room[j]
        for index in range(counts[b]):
            i, action = divmod(np.uint32(requests[b, index] & SLOT_MASK), np.uint32(seats.most_actions))
            old, new = held[b, i], firsts[b, i] + action
            gain = worth[new] - worth[old]
            if gain <= 0:
                continue
            if not _fits(claim, old, new, total, step_room):
                for j in range(len(total)):
                    if total[j] + (claim[new, j] - claim[old, j]) > step_room[j]:
                        stranded[b, j] = 0.0
                continue
            swing = 0.0  # what the gain loses from the lowest price to the LP's, and again to the highest
            for budget in range(len(leeway)):
                swing += leeway[budget] * (sparing[new, budget] - sparing[old, budget])
            if gain <= 2 * swing and not _fits(sparing, old, new, sparing_total, left):
                continue
            if gain <= swing and not _fits(lavish, old, new, lavish_total, left):
                continue
            _switch(claim, old, new, total)
            _switch(sparing, old, new, sparing_total)
            _switch(lavish, old, new, lavish_total)
            held[b, i] = new
            granted[b, index] = True
        for j in range(len(total)):
            stranded[b, j] += max(step_room[j] - total[j], 0.0)
    return granted, stranded
