"""Hand out grants: in a fixed order, or to the agents that gain most, given where they are and what lies ahead."""

import heapq

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.model.tables import EXECUTED, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables


@kernel
def collect_bids(
    tables: Tables,
    types: Ints,
    t: int,
    mass: Floats,
    to_go: Floats,
    grants: Floats,
    j: int,
    levels: Floats,
    bids: Floats,
    ahead: Floats,
) -> None:
    """`bids[i, rank]` becomes bidder i's expected value to go at step `t`, if it holds `levels[i, rank]` of resource j.

    It is in its states with the probabilities `mass[i]`, holds `grants[i]` of the other resources, and expects the
    values `to_go[i]` at the next step. Given only one level, its flow to that step is added to `ahead[i]`.
    """
    layout = tables.layout
    n_levels = levels.shape[1]
    best = np.empty(n_levels)
    for i in range(len(types)):
        if n_levels > 1 and levels[i, 0] == levels[i, n_levels - 1]:  # it has nothing to bid for
            continue
        g = types[i]
        n_actions = layout[types[i], N_ACTIONS]
        rewards = layout[g, REWARD] + t * layout[g, REWARD + 1]
        uses = layout[g, USE] + t * layout[g, USE + 1]
        rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
        executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
        for s in range(layout[g, N_STATES]):
            if mass[i, s] == 0:
                continue
            chosen = -1
            for rank in range(n_levels):
                best[rank] = -np.inf
            for pair in range(s * n_actions, (s + 1) * n_actions):
                fits = tables.executed[u64(executed + pair)] == pair - s * n_actions
                for other in range(grants.shape[1]):
                    fits &= other == j or tables.use[other, u64(uses + pair)] <= grants[i, other]
                if fits:
                    value = tables.reward[u64(rewards + pair)]
                    for entry in range(tables.starts[u64(rows + pair)], tables.starts[u64(rows + pair + 1)]):
                        value += tables.probability[u64(entry)] * to_go[i, u64(tables.next_state[u64(entry)])]
                    for rank in range(n_levels):
                        if value > best[rank] and tables.use[j, u64(uses + pair)] <= levels[i, rank]:
                            best[rank] = value
                            chosen = pair if rank == n_levels - 1 else chosen
            for rank in range(n_levels):
                bids[i, rank] += mass[i, s] * best[rank]
            if chosen >= 0:
                for entry in range(tables.starts[rows + chosen], tables.starts[rows + chosen + 1]):
                    ahead[i, u64(tables.next_state[u64(entry)])] += mass[i, s] * tables.probability[u64(entry)]


@kernel
def award(levels: Floats, bids: Floats, bidder_of: Ints, supply: float, reserve: float, ranks: Ints) -> None:
    """Raise the agents' `ranks` from 0, the highest gain per unit first, while supply lasts and gains beat `reserve`.

    An agent always gets the level without which its bid is -inf.
    """
    for i in range(len(ranks)):
        while ranks[i] + 1 < levels.shape[1] and bids[bidder_of[i], ranks[i]] == -np.inf:
            ranks[i] += 1
        supply -= levels[bidder_of[i], ranks[i]]
    offers = [(-np.inf, i, ranks[i]) for i in range(len(ranks))]
    while offers:
        _, i, wanted = heapq.heappop(offers)
        b = bidder_of[i]
        if levels[b, wanted] - levels[b, ranks[i]] <= supply:
            supply -= levels[b, wanted] - levels[b, ranks[i]]
            ranks[i] = wanted
        rate = reserve
        for rank in range(ranks[i] + 1, levels.shape[1]):
            extra = levels[b, rank] - levels[b, ranks[i]]
            gain = bids[b, rank] - bids[b, ranks[i]]
            if 0 < extra <= supply and gain / extra > rate:
                rate, wanted = gain / extra, rank
        if rate > reserve:
            heapq.heappush(offers, (-rate, i, wanted))


@kernel
def serve(
    levels: Floats, constraint_of: Ints, types: Ints, order: Ints, requests: Floats, grants: Floats, left: Floats
) -> None:
    """Raise each agent's `grants` in turn to its request, or else to the highest level below it that is `left`."""
    for agent in order:
        for t in range(grants.shape[1]):
            for j in range(grants.shape[2]):
                c = constraint_of[t, j]
                held = grants[agent, t, j]
                wanted = requests[agent, t, j]
                rank = levels.shape[3]
                while wanted - held > left[c] and rank > 0:
                    rank -= 1
                    wanted = min(wanted, levels[types[agent], t, j, rank])
                if 0 < wanted - held <= left[c]:
                    grants[agent, t, j] = wanted
                    left[c] -= wanted - held
