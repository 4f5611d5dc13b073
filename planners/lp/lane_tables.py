"""Agent types of like shape side by side, one in each lane (see `mmdp_gym.planners.lp.lanes`).

A batch is one model with the most states of any of its types, and all the transitions that any of them has. Its layout
is that of `mmdp_gym.model.tables`. In place of the actions that are executed there are masks, with the set of lanes
that may take each action in each state and step.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables
from mmdp_gym.planners.lp.lanes import WIDTH, exceeds, load, new_table, spread

Mask: TypeAlias = NDArray[np.uint8]

MASK = EXECUTED
# Lanes cost little while they fit in the cache. Past that, they pay only if this share of their entries is no padding.
_CACHED_ENTRIES = 4_000_000
_MIN_FILL = 0.2


class Entries(NamedTuple):
    """A sparse table: pair p has the rows of `lanes` from `starts[p]` to `starts[p + 1]`, each with a `key`."""

    starts: Ints
    key: Ints
    lanes: Floats

    @classmethod
    def with_room(cls, n_pairs: int, n_entries: int, width: int) -> "Entries":
        """Zeros. Room that is never used takes no memory."""
        return cls(np.zeros(n_pairs + 1, np.int64), np.zeros(n_entries, np.int32), new_table(n_entries, width))


class Batches(NamedTuple):
    """The arrays that `layout` points into. The keys of `moves` are next states, and those of `use` resources."""

    layout: Ints
    types: Ints
    """`(batches, lanes)`; -1 in an empty lane."""
    moves: Entries
    reward: Entries
    use: Entries
    initial: Floats


def batch_types(tables: Tables, horizon: int, section_of: Ints) -> tuple[Batches, Mask]:
    """The batches and their allowed actions. No batch has types of two sections, and the sections stay in order."""
    for width in (WIDTH, 1):
        types = _side_by_side(tables.layout, section_of, width)
        layout, sizes = _layout_of(tables.layout[np.where(types < 0, types[:, :1], types)], horizon)
        counted = Entries.with_room(sizes[ROWS], 0, width)
        filled = _merge_rows(tables, horizon, layout, types, counted)
        if counted.starts[-1] * width <= max(_CACHED_ENTRIES, filled / _MIN_FILL):
            break
    moves = Entries.with_room(sizes[ROWS], counted.starts[-1], width)
    reward = Entries.with_room(sizes[REWARD], sizes[REWARD], width)
    use = Entries.with_room(sizes[USE], sizes[USE] * len(tables.use), width)
    batches = Batches(layout, types, moves, reward, use, new_table(sizes[INITIAL], width))
    allowed = np.zeros(sizes[MASK], np.uint8)
    _merge_rows(tables, horizon, layout, types, moves)
    _gather(tables.layout, tables.reward[None], REWARD, horizon, batches, reward)
    _gather(tables.layout, tables.use, USE, horizon, batches, use)
    _copy_starts_and_actions(tables, horizon, batches, allowed)
    return batches, allowed


def _side_by_side(layout: Ints, section_of: Ints, width: int) -> Ints:
    """Types share a batch if they have the same actions and time axes, and their states differ by under twofold."""
    is_timed = layout[:, [ROWS + 1, REWARD + 1, USE + 1]].T > 0
    kinds = np.vstack([np.frexp(layout[:, N_STATES])[1], layout[:, N_ACTIONS], is_timed, section_of])
    order = np.lexsort((layout[:, N_STATES], *kinds))
    kind_starts = np.flatnonzero(np.diff(kinds[:, order], prepend=-1).any(axis=0))
    counts = np.diff(kind_starts, append=len(order))
    first_batch = offsets(-(-counts // width))
    types = np.full(first_batch[-1] * width, -1)
    types[np.arange(len(order)) + np.repeat(first_batch[:-1] * width - kind_starts, counts)] = order
    return types.reshape(-1, width)


def _layout_of(members: Ints, horizon: int) -> tuple[Ints, dict[int, int]]:
    """From the `(batches, lanes, columns)` layouts of their types. Also returns the length of each table."""
    layout = members.max(axis=1)
    pairs = layout[:, N_STATES] * layout[:, N_ACTIONS]
    edges = {INITIAL: offsets(layout[:, N_STATES])}
    for table in (ROWS, REWARD, USE, MASK):
        is_timed = (layout[:, table + 1] > 0) | (table == MASK)
        layout[:, table + 1] = pairs * is_timed
        edges[table] = offsets(pairs * np.where(is_timed, horizon, 1))
    for table, starts in edges.items():
        layout[:, table] = starts[:-1]
    return layout, {table: int(starts[-1]) for table, starts in edges.items()}


@kernel
def _merge_rows(tables: Tables, horizon: int, layout: Ints, types: Ints, moves: Entries) -> int:
    """Fill in `moves`, or only its starts if it has no room. Returns how many entries the types have of their own."""
    width = types.shape[1]
    count = 0
    filled = 0
    starts = moves.starts
    next_state = moves.key
    probability = moves.lanes.reshape(len(moves.key), width)
    cursor, end = np.empty(width, np.int64), np.empty(width, np.int64)
    for b in range(len(layout)):
        n_states, n_actions = layout[b, N_STATES], layout[b, N_ACTIONS]
        for t in range(horizon if layout[b, ROWS + 1] else 1):
            for pair in range(n_states * n_actions):
                lowest = n_states
                for lane in range(width):
                    g = types[b, lane]
                    cursor[lane] = 0
                    end[lane] = 0
                    if g >= 0 and pair < tables.layout[g, N_STATES] * n_actions:
                        row = tables.layout[g, ROWS] + t * tables.layout[g, ROWS + 1] + pair
                        cursor[lane], end[lane] = tables.starts[row], tables.starts[row + 1]
                    if cursor[lane] < end[lane]:
                        lowest = min(lowest, tables.next_state[cursor[lane]])
                while lowest < n_states:
                    successor, lowest = lowest, n_states
                    for lane in range(width):
                        if cursor[lane] < end[lane] and tables.next_state[cursor[lane]] == successor:
                            if len(next_state):
                                next_state[count] = successor
                                probability[count, lane] = tables.probability[cursor[lane]]
                            cursor[lane] += 1
                            filled += 1
                        if cursor[lane] < end[lane]:
                            lowest = min(lowest, tables.next_state[cursor[lane]])
                    count += 1
                starts[layout[b, ROWS] + t * layout[b, ROWS + 1] + pair + 1] = count
    return filled


@kernel
def _gather(own: Ints, amounts: Floats, table: int, horizon: int, batches: Batches, out: Entries) -> None:
    """Copy the types' `(keys, entries)` amounts, which their `own` layout finds under `table`, unless they are 0."""
    layout = batches.layout
    types = batches.types
    width = batches.types.shape[1]
    count = 0
    lanes = out.lanes.reshape(-1, width)
    source = np.empty(width, np.int64)
    n_pairs = np.empty(width, np.int64)
    for b in range(len(layout)):
        for t in range(horizon if layout[b, table + 1] else 1):
            for lane in range(width):
                g = types[b, lane]
                source[lane] = own[g, table] + t * own[g, table + 1]
                n_pairs[lane] = own[g, N_STATES] * own[g, N_ACTIONS] if g >= 0 else 0
            for pair in range(layout[b, N_STATES] * layout[b, N_ACTIONS]):
                for key in range(len(amounts)):
                    is_zero = True
                    for lane in range(width):
                        amount = amounts[u64(key), u64(source[lane] + pair)] if pair < n_pairs[lane] else 0.0
                        lanes[u64(count), u64(lane)] = amount
                        is_zero &= amount == 0
                    out.key[count] = key
                    count += not is_zero
                out.starts[layout[b, table] + t * layout[b, table + 1] + pair + 1] = count


@kernel
def _copy_starts_and_actions(tables: Tables, horizon: int, batches: Batches, allowed: Mask) -> None:
    own = tables.layout
    layout = batches.layout
    types = batches.types
    initial = batches.initial.reshape(-1, types.shape[1])
    for b in range(len(layout)):
        for lane in range(types.shape[1]):
            g = types[b, lane]
            if g < 0:
                break
            n_states, n_actions = own[g, N_STATES], own[g, N_ACTIONS]
            for s in range(n_states):
                initial[layout[b, INITIAL] + s, lane] = tables.initial[own[g, INITIAL] + s]
            for t in range(horizon):
                source, target = own[g, EXECUTED] + t * own[g, EXECUTED + 1], layout[b, MASK] + t * layout[b, MASK + 1]
                for s in range(n_states):
                    for action in range(n_actions):
                        pair = s * n_actions + action
                        allowed[u64(target + pair)] |= (tables.executed[u64(source + pair)] == action) << lane


@kernel
def keep_reachable(batches: Batches, horizon: int, mask: Mask) -> None:
    """Take out of `mask` the states that its actions cannot lead to."""
    layout = batches.layout
    moves = batches.moves
    zero = spread(batches.initial, 0.0)
    most_states = 0
    for b in range(len(layout)):
        most_states = max(most_states, layout[b, N_STATES])
    here, ahead = np.zeros(most_states, np.int64), np.zeros(most_states, np.int64)
    for b in range(len(layout)):
        n_states, n_actions = layout[b, N_STATES], layout[b, N_ACTIONS]
        for s in range(n_states):
            ahead[s] = exceeds(load(batches.initial, layout[b, INITIAL] + s), zero)
        for t in range(horizon):
            rows = layout[b, ROWS] + t * layout[b, ROWS + 1]
            masks = layout[b, MASK] + t * layout[b, MASK + 1]
            for s in range(n_states):
                here[s], ahead[s] = ahead[s], 0
            for s in range(n_states):
                for pair in range(s * n_actions, (s + 1) * n_actions):
                    lanes = here[s] & mask[masks + pair]
                    mask[masks + pair] = lanes
                    if not lanes:
                        continue
                    for entry in range(moves.starts[rows + pair], moves.starts[rows + pair + 1]):
                        arriving = lanes & exceeds(load(moves.lanes, entry), zero)
                        ahead[moves.key[entry]] |= arriving
