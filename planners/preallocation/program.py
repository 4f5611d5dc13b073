"""The mixed-integer program of preallocation (Wu and Durfee 2010), with levels of use.

Each agent has the occupancies x[t, s, a] of `mmdp_gym.planners.lp.flow`, and a binary z[t, j, level] for each amount of
resource j above its floor that it can use at step t: 1 if its grant is at least that. With p[t, s] a bound on the
probability of being in s at t, and sums over the actions that use at least the level,

    sum_a x[t, s, a] <= p[t, s] z[t, j, level]          for each state
    sum_s sum_a x[t, s, a] <= z[t, j, level]            where the rows above do not imply it
    z[t, j, level] <= z[t, j, the level below]
    sum of (level - the level below) z <= limit - sum of floors     over the agents, and for a budget over the steps

The solver's variables are x / p, so that its tolerances mean as much in a rare state as in a common one.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.model.tables import INITIAL
from mmdp_gym.planners.lp.flow import flow_of
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.planners.preallocation.mip_backend import Job
from mmdp_gym.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A cap on an agent's value leaves this much room, so that rounding cannot cut off the solution that it was made from.
_CAP_MARGIN = 1e-9


class _Block(NamedTuple):
    """One agent's rows and columns. Its binaries are its last columns, and the last three fields describe them."""

    matrix: "csc_array[np.float64]"
    lower: Floats
    upper: Floats
    reward: Floats
    slot: Ints
    """`t * k + j`."""
    level: Floats
    rise: Floats


class Program:
    """The program of one allocation model. It can gain rows that rule out what HiGHS's tolerances let through."""

    def __init__(self, model: AllocationModel, blocks: list[_Block]) -> None:
        self._model = model
        agents = [blocks[g] for g in model.types]
        _, *fields = zip(*agents, strict=True)
        lower, upper, self._reward, self._slot, self._level, rise = map(np.concatenate, fields)
        counts = np.array([len(block.slot) for block in agents])
        ends = offsets([len(block.reward) for block in agents])[1:]
        self._agent = np.repeat(np.arange(len(agents)), counts)
        self._columns = spans(ends - counts, counts)
        self._owner = np.repeat(np.arange(len(agents)), np.diff(ends, prepend=0))
        self._capped: set[bytes] = set()
        self._constraint = model.constraint_of.ravel()[self._slot]
        self._rows = [(_diagonal([block.matrix for block in agents]), lower, upper)]
        room = (model.supply - model.least) / model.unit
        self._add_rows(self._constraint, self._columns, rise / model.unit[self._constraint], room)

    @classmethod
    def build(cls, model: AllocationModel, clock: Clock, most_entries: int) -> "Program | None":
        """None if the clock stops first, or if the program would have more than `most_entries` entries."""
        blocks = []
        entries = 0
        for g, count in enumerate(model.problem.type_counts):
            if clock.stop:
                return None
            blocks.append(_block(model, g))
            if (entries := entries + count * blocks[-1].matrix.nnz) > most_entries:
                return None
        return cls(model, blocks)

    def job(self, scale: float, start: Floats | None = None, gap: float = 0.0) -> Job:
        """Maximise `scale` times the value, from the allocation `start`."""
        from scipy.sparse import vstack

        matrices, lower, upper = zip(*self._rows, strict=True)
        is_binary = np.zeros(len(self._reward), np.bool_)
        is_binary[self._columns] = True
        held = None if start is None else start.reshape(len(start), -1)[self._agent, self._slot] >= self._level
        bounds = np.concatenate(lower), np.concatenate(upper)
        return Job(self._reward * scale, vstack(matrices, format="csc"), bounds, is_binary, held, gap)

    def allocation(self, binaries: Bools) -> Floats:
        """The grants that a solution stands for."""
        model = self._model
        grants = np.where(model.contested[model.constraint_of], model.floor, model.top)[model.types]
        places = self._agent[binaries], self._slot[binaries]
        np.maximum.at(grants.reshape(len(grants), -1), places, self._level[binaries])
        return grants

    def cut_off(self, binaries: Bools) -> bool:
        """If only the solver's tolerances let this solution pass, add rows that rule it out, and say so."""
        model = self._model
        allocation = self.allocation(binaries)
        before = len(self._rows)
        for c in np.flatnonzero(model.load(allocation) > model.capacity):
            held = self._columns[binaries & (self._constraint == c)]
            self._add_rows(np.zeros_like(held), held, np.ones(len(held)), np.array([len(held) - 1.0]))
        stuck = np.flatnonzero(model.values(allocation) == -np.inf)
        # An agent that gets stuck needs something more, and so does any equal agent with the same grant.
        for agent in stuck[np.unique(model.types[stuck], return_index=True)[1]]:
            equals = np.flatnonzero(model.types == model.types[agent])
            lacking = np.flatnonzero(~binaries[self._agent == agent])
            more = self._columns[self._agent.searchsorted(equals)[:, None] + lacking]
            self._add_rows(np.indices(more.shape)[0].ravel(), more.ravel(), -np.ones(more.size), -np.ones(len(equals)))
        return len(self._rows) > before

    def cap_values(self, binaries: Bools, scale: float) -> bool:
        """Add rows by which no agent earns more than this solution truly gives it, unless it is granted more.

        The solver overrates a grant if it overlooks a tiny risk of getting stuck. False if the rows are there already.
        """
        if binaries.tobytes() in self._capped:
            return False
        self._capped.add(binaries.tobytes())
        model = self._model
        values = model.values(self.allocation(binaries))
        most = model.values(model.top[model.types])
        entries = self._reward.copy()
        caps = values + _CAP_MARGIN * abs(values)
        entries[self._columns[~binaries]] = (values - most)[self._agent[~binaries]]
        self._add_rows(self._owner, np.arange(len(entries)), entries * scale, caps * scale)
        return True

    def _add_rows(self, rows: Ints, columns: Ints, entries: Floats, upper: Floats) -> None:
        from scipy.sparse import csc_array

        matrix = csc_array((entries, (rows, columns)), shape=(len(upper), len(self._reward)))
        self._rows.append((matrix, np.full(len(upper), -np.inf), upper))


def _diagonal(blocks: list["csc_array[np.float64]"]) -> "csc_array[np.float64]":
    """As SciPy's `block_diag`, which takes many seconds for a hundred thousand blocks."""
    from scipy.sparse import csc_array

    rows = offsets([block.shape[0] for block in blocks])
    sizes = [len(block.data) for block in blocks]
    indices = np.concatenate([block.indices for block in blocks]) + np.repeat(rows[:-1], sizes)
    starts = offsets(np.concatenate([block.indptr[1:] - block.indptr[:-1] for block in blocks]))
    return csc_array((np.concatenate([block.data for block in blocks]), indices, starts), (rows[-1], len(starts) - 1))


def _block(model: AllocationModel, g: int) -> _Block:
    from scipy.sparse import coo_array, diags_array, hstack, vstack

    model.tighten(g)
    agent = model.problem.types[g]
    flow = flow_of(agent, model.problem.horizon)
    chance = model.chance[flow.step, model.tables.layout[g, INITIAL] + flow.state]
    _, first, node = np.unique(flow.step * agent.n_states + flow.state, return_index=True, return_inverse=True)
    usable = (flow.use <= model.top[g, flow.step]).all(axis=1)
    conservation = diags_array(1 / chance[first]) @ flow.matrix[:, usable] @ diags_array(chance[usable])
    supply = flow.supply / chance[first]
    step = flow.step[usable]
    node = node[usable]
    use = flow.use[usable]
    chance = chance[usable]

    links = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    slots = []
    levels = []
    rises = []
    n_rows, n_columns = 0, len(step)
    for slot in np.flatnonzero(model.contested[model.constraint_of]):
        t, j = divmod(slot, use.shape[1])
        floor = model.floor[g, t, j]
        users = np.flatnonzero((step == t) & (use[:, j] > floor))
        amounts, rank = np.unique(use[users, j], return_inverse=True)
        summed = np.flatnonzero(np.isin(amounts, model.levels[g, t, j]))
        for rows, columns, entries, binary in _links(users, node[users], rank, chance[users], summed, n_columns):
            links.append((n_rows + rows, columns, entries))
            links.append((n_rows + np.arange(len(binary)), n_columns + binary, -np.ones(len(binary))))
            n_rows += len(binary)
        n_columns += len(amounts)
        slots += [slot] * len(amounts)
        levels += list(amounts)
        rises += list(np.diff(amounts, prepend=floor))

    rows, columns, entries = map(np.concatenate, zip(*links, strict=True))
    linking = coo_array((entries, (rows, columns)), shape=(n_rows, n_columns))
    return _Block(
        vstack([hstack([conservation, coo_array((len(supply), len(slots)))]), linking], format="csc"),
        np.concatenate([supply, np.full(n_rows, -np.inf)]),
        np.concatenate([supply, np.zeros(n_rows)]),
        np.concatenate([flow.reward[usable] * chance, np.zeros(len(slots))]),
        np.array(slots, np.int64),
        np.array(levels),
        np.array(rises),
    )


def _links(
    users: Ints, node: Ints, rank: Ints, chance: Floats, summed: Ints, first_binary: int
) -> Iterator[tuple[Ints, Ints, Floats, Ints]]:
    """Groups of rows `entries @ variables <= z` for one step and resource: (rows, columns, entries, each row's rank).

    `users` are the columns that use the resource, each in a `node` and at a `rank`. The ranks in `summed` also get
    a row over all states.
    """
    n_ranks = rank.max(initial=0) + 1
    keys = np.unique(node * n_ranks + rank)
    lowest = keys.searchsorted(node * n_ranks)
    counts = keys.searchsorted(node * n_ranks + rank, side="right") - lowest
    yield spans(lowest, counts), np.repeat(users, counts), np.ones(counts.sum()), keys % n_ranks

    for level in summed:
        needing = rank >= level
        if chance[needing][np.unique(node[needing], return_index=True)[1]].sum() > 1:
            yield np.zeros(needing.sum(), np.int64), users[needing], chance[needing], np.array([level])

    below = np.arange(n_ranks - 1)
    yield below, first_binary + below + 1, np.ones(len(below)), below
