"""Backward induction with a price on use, for a batch of types at a time: the subproblem of column generation.

A type maximises `weight * return - prices . use` with the actions in a mask. `index` is `(horizon, k)`: the constraint,
and so the price, of each use. The kernels take the batches from `low` to `high`.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE
from mmdp_gym.planners.lp.lane_tables import MASK, Batches, Mask
from mmdp_gym.planners.lp.lanes import add_product, exceeds, load, new_table, spread, store, where


class Workspace(NamedTuple):
    """One thread's scratch. All but the last are tables of lanes."""

    terms: Floats
    """Minus each price, and last the weight of the return."""
    totals: Floats
    """The use for each constraint, and last the return."""
    states: Floats
    """A number for each state, at two successive steps."""
    worth: Floats
    """Of each action in one state."""
    best: Mask
    """By step and pair, the lanes in which an action is best, unless a later action of that state is too."""

    @classmethod
    def of(cls, width: int, horizon: int, n_constraints: int, n_states: int, n_pairs: int) -> "Workspace":
        """For batches of up to this size."""
        terms = new_table(n_constraints + 1, width)
        totals = new_table(n_constraints + 1, width)
        states = new_table(2 * n_states, width)
        worth = new_table(n_pairs, width)
        return cls(terms, totals, states, worth, np.zeros(horizon * n_pairs, np.uint8))


@subroutine
def _induct(
    batches: Batches, b: int, mask: Mask, index: Ints, space: Workspace, slack: tuple[float, float] | None
) -> None:
    """Find the best actions. With a relative and an absolute `slack`, mark all that are within it of the best."""
    layout = batches.layout
    horizon = len(index)
    states = space.states
    n_states, n_actions = layout[b, N_STATES], layout[b, N_ACTIONS]
    zero = spread(states, 0.0)
    weight = load(space.terms, len(space.terms) - 1)
    moves = batches.moves
    reward = batches.reward
    use = batches.use
    now, ahead = 0, n_states
    for s in range(n_states):
        store(states, ahead + s, zero)
    for t in range(horizon - 1, -1, -1):
        rewards = layout[b, REWARD] + t * layout[b, REWARD + 1]
        uses = layout[b, USE] + t * layout[b, USE + 1]
        rows = layout[b, ROWS] + t * layout[b, ROWS + 1]
        marks = t * layout[b, MASK + 1]
        masks = layout[b, MASK] + marks
        for s in range(n_states):
            best = spread(states, -np.inf)
            settled = 0
            for pair in range(s * n_actions, (s + 1) * n_actions):
                lanes = np.int64(mask[u64(masks + pair)])
                if lanes:
                    worth = zero
                    entry = reward.starts[u64(rewards + pair)]
                    if entry < reward.starts[u64(rewards + pair + 1)]:
                        worth = add_product(worth, weight, load(reward.lanes, entry))
                    entry, end = use.starts[u64(uses + pair)], use.starts[u64(uses + pair + 1)]
                    while entry < end:
                        charge = load(space.terms, index[u64(t), u64(use.key[u64(entry)])])
                        worth = add_product(worth, charge, load(use.lanes, entry))
                        entry += 1
                    entry, end = moves.starts[u64(rows + pair)], moves.starts[u64(rows + pair + 1)]
                    while entry < end:
                        to_go = load(states, ahead + moves.key[u64(entry)])
                        worth = add_product(worth, load(moves.lanes, entry), to_go)
                        entry += 1
                    if slack is not None:
                        store(space.worth, pair, worth)
                    lanes &= exceeds(worth, best)
                    best = where(lanes, worth, best)
                    settled = settled | lanes
                space.best[u64(marks + pair)] = lanes
            store(states, now + s, where(settled, best, zero))
            if slack is not None:
                # Only for use without rewards, where `best` is a cost and so negative, but for what agents can give.
                enough = add_product(spread(states, -slack[1]), spread(states, 1 + slack[0]), best)
                for pair in range(s * n_actions, (s + 1) * n_actions):
                    short = exceeds(enough, load(space.worth, pair)) & exceeds(best, load(space.worth, pair))
                    space.best[marks + pair] = mask[masks + pair] & ~short
        now, ahead = ahead, now


@subroutine
def _follow(batches: Batches, b: int, index: Ints, counts: Floats, space: Workspace) -> None:
    """Add to the totals what `counts[b]` agents in each lane earn and use by the best actions."""
    layout = batches.layout
    horizon = len(index)
    states = space.states
    totals = space.totals
    n_states, n_actions = layout[b, N_STATES], layout[b, N_ACTIONS]
    zero = spread(states, 0.0)
    value = load(totals, len(totals) - 1)
    moves = batches.moves
    reward = batches.reward
    use = batches.use
    now, ahead = 0, n_states
    for s in range(n_states):
        store(states, now + s, add_product(zero, load(counts, b), load(batches.initial, layout[b, INITIAL] + s)))
        store(states, ahead + s, zero)
    for t in range(horizon):
        rewards = layout[b, REWARD] + t * layout[b, REWARD + 1]
        uses = layout[b, USE] + t * layout[b, USE + 1]
        rows = layout[b, ROWS] + t * layout[b, ROWS + 1]
        marks = t * layout[b, MASK + 1]
        for s in range(n_states):
            mass = load(states, now + s)
            store(states, now + s, zero)
            waiting = exceeds(mass, zero)
            pair = (s + 1) * n_actions
            while waiting and pair > s * n_actions:
                pair -= 1
                lanes = waiting & space.best[u64(marks + pair)]
                if not lanes:
                    continue
                flow = where(lanes, mass, zero)
                waiting = waiting & ~lanes
                entry = reward.starts[u64(rewards + pair)]
                if entry < reward.starts[u64(rewards + pair + 1)]:
                    value = add_product(value, flow, load(reward.lanes, entry))
                entry, end = use.starts[u64(uses + pair)], use.starts[u64(uses + pair + 1)]
                while entry < end:
                    c = index[u64(t), u64(use.key[u64(entry)])]
                    store(totals, c, add_product(load(totals, c), flow, load(use.lanes, entry)))
                    entry += 1
                entry, end = moves.starts[u64(rows + pair)], moves.starts[u64(rows + pair + 1)]
                while entry < end:
                    target = ahead + moves.key[u64(entry)]
                    store(states, target, add_product(load(states, target), flow, load(moves.lanes, entry)))
                    entry += 1
        now, ahead = ahead, now
    store(totals, len(totals) - 1, value)


@kernel
def add_responses(
    batches: Batches,
    low: int,
    high: int,
    mask: Mask,
    index: Ints,
    counts: Floats,
    rows: Ints,
    space: Workspace,
    out: Floats,
) -> None:
    """Add the use and the return of the `counts` agents in each lane to that lane's row of `out`, unless that is -1.

    The prices are those in the workspace.
    """
    width = rows.shape[1]
    totals = space.totals.reshape(-1, width)
    for b in range(low, high):
        _induct(batches, b, mask, index, space, None)
        _follow(batches, b, index, counts, space)
        for lane in range(width):
            row = rows[b, lane]
            if row >= 0 and (b + 1 == high or rows[b + 1, lane] != row):  # in a large team, seldom
                for c in range(len(totals)):
                    out[u64(row), u64(c)] += totals[u64(c), u64(lane)]
                    totals[u64(c), u64(lane)] = 0.0


@kernel
def write_responses(
    batches: Batches,
    low: int,
    high: int,
    mask: Mask,
    index: Ints,
    terms: Floats,
    orders: tuple[Ints, Ints, Ints],
    space: Workspace,
    actions: Ints,
) -> None:
    """Write `(horizon, S)` tables to `actions`.

    `orders` is (first, origin, starts): type g gets the tables from `first[g]` to `first[g + 1]`. Table i responds to
    the prices in `terms[origin[i]]` and goes to `starts[i]`. It is skipped if that origin is -1.
    """
    first, origin, starts = orders
    horizon = len(index)
    width = batches.types.shape[1]
    lane_terms = space.terms.reshape(-1, width)
    loaded = np.full(width, -1)
    table = np.empty(width, np.int64)
    for b in range(low, high):
        n_actions = batches.layout[b, N_ACTIONS]
        stride = batches.layout[b, MASK + 1]
        rank = 0
        while True:
            left = 0
            for lane in range(width):
                g = batches.types[b, lane]
                table[lane] = -1
                if g >= 0 and first[g] + rank < first[g + 1]:
                    left += 1
                    if origin[first[g] + rank] >= 0:
                        table[lane] = first[g] + rank
                if table[lane] >= 0 and loaded[lane] != origin[table[lane]]:
                    loaded[lane] = origin[table[lane]]
                    for c in range(len(lane_terms)):
                        lane_terms[c, lane] = terms[loaded[lane], c]
            if not left:
                break
            rank += 1
            _induct(batches, b, mask, index, space, None)
            for lane in range(width):
                if table[lane] < 0:
                    continue
                start = starts[table[lane]]
                n_states = (starts[table[lane] + 1] - start) // horizon
                for t in range(horizon):
                    for s in range(n_states):
                        choice = 0
                        for action in range(1, n_actions):
                            is_best = space.best[u64(t * stride + s * n_actions + action)] >> lane & 1
                            choice = max(choice, action * is_best)
                        actions[u64(start + t * n_states + s)] = choice


@kernel
def keep_best(batches: Batches, mask: Mask, index: Ints, slack: tuple[float, float], space: Workspace) -> None:
    """Leave in `mask` only the actions that are best at the workspace's prices, within the slack of `_induct`."""
    for b in range(len(batches.layout)):
        _induct(batches, b, mask, index, space, slack)
        for entry in range(len(index) * batches.layout[b, MASK + 1]):
            mask[batches.layout[b, MASK] + entry] = space.best[entry]
