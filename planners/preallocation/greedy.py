"""Three ways to a good allocation: serve requests in turn, auction each step, and anneal."""

import numpy as np

from mmdp_gym.arrays import Floats, Ints, spans
from mmdp_gym.model.tables import INITIAL
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel, cohorts
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.runtime.clock import Clock

# Table entries to read between two looks at the clock.
_BATCH_WORK = 2e7


def serve_in_turn(model: AllocationModel, requests: Floats, order: Ints, reserved: Floats) -> Floats:
    """GAPS: in `order`, each agent gets what is left of its request, on top of what is `reserved` for it."""
    from mmdp_gym.planners.preallocation.auction import serve

    allocation = reserved.copy()
    left = model.capacity - model.load(reserved)
    serve(model.levels, model.constraint_of, model.types, order, np.ascontiguousarray(requests), allocation, left)
    return allocation


def auction(
    model: AllocationModel, types: Ints, grants: Floats, capacity: Floats, reserve: Floats, clock: Clock
) -> Floats:
    """Deal each step anew, first to last, to agents that count on their `grants` for the later steps.

    Nothing goes for a gain below a constraint's `reserve` price. The result may exceed `capacity` if `grants` does.
    """
    from mmdp_gym.planners.preallocation.auction import award, collect_bids

    # Equal agents bid as one for as long as they get the same. `first` is a member of each such bidder.
    first, bidder_of = cohorts(types, grants)
    to_go = model.appraise(types[first], grants[first], keep_tables=True).to_go
    outlook_of = bidder_of
    n_states = model.problem.type_shapes[types[first], 0]
    mass = np.zeros((len(first), to_go.shape[2]))
    starts = model.tables.layout[types[first], INITIAL]
    mass[np.arange(mass.shape[1]) < n_states[:, None]] = model.tables.initial[spans(starts, n_states)]
    grants = grants.copy()
    left = capacity - model.load(grants)

    def bids_for(t: int, j: int, levels: Floats) -> tuple[Floats, Floats]:
        results = np.zeros(levels.shape), np.zeros(mass.shape)
        outlook = mass, to_go[outlook_of[first], t + 1], grants[first, t]
        collect_bids(model.tables, types[first], t, *outlook, j, levels, *results)
        return results

    for t, constraints in enumerate(model.constraint_of):
        if clock.stop:
            break
        for j, c in enumerate(constraints):
            levels = model.levels[types[first], t, j]
            ranks = np.zeros(len(types), np.int64)
            supply = left[c] + grants[:, t, j].sum()
            award(levels, bids_for(t, j, levels)[0], bidder_of, supply, reserve[c], ranks)
            grants[:, t, j] = levels[bidder_of, ranks]
            left[c] = supply - grants[:, t, j].sum()
            if (ranks != ranks[first][bidder_of]).any():
                outcomes = bidder_of * levels.shape[1] + ranks
                _, first, parted = np.unique(outcomes, return_index=True, return_inverse=True)
                mass = mass[bidder_of[first]]
                bidder_of = parted
        mass = bids_for(t, 0, grants[first, t, :1])[1]
    return grants


def anneal(incumbent: Incumbent, moves: int, temperature: float, rng: np.random.Generator, clock: Clock) -> None:
    """Simulated annealing from the best allocation, cooling from `temperature` to 0."""
    from mmdp_gym.planners.preallocation.exchange import DRAWS_PER_MOVE, Holdings, exchange

    model = incumbent.model
    allocation = incumbent.allocation.copy()
    values = incumbent.values.copy()
    arrays = model.tables, model.chance, model.levels, model.constraint_of
    batch = int(np.clip(_BATCH_WORK / model.work.max(), 1, moves / 8 + 1))
    for done in range(0, moves, batch):
        if clock.stop:
            break
        losses = temperature * max(0, 1 - 1.1 * (done + batch) / moves) * rng.exponential(size=batch)
        holdings = Holdings(model.types, allocation, values, model.capacity - model.load(allocation))
        exchange(*arrays, holdings, rng.random((batch, DRAWS_PER_MOVE)), losses, model.scratch())
        if values.sum() > incumbent.value:
            incumbent.offer(allocation)
