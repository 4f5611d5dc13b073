"""Backward induction under grants, and the search for the grant that an agent would buy.

A grant is `(horizon, k)`: an action fits it if it uses no more of any resource. An agent's value is -inf if it
cannot avoid every state in which no action fits. `chance` and `levels` are those of `reach`.
"""

import heapq

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables
from mmdp_gym.planners.preallocation.reach import UNLIKELY

Scratch = tuple[Floats, Ints, Floats]
"""`(horizon + 1, S)` values to go, the `(horizon, S)` policy, and one step's `(S * A,)` action values."""

# A bound this close to a profit that is attained differs from it only by rounding.
_ROUNDING = 1e-12


@subroutine
def _charge(
    tables: Tables, g: int, t: int, j: int, chance: Floats, level: float, cost: float, q: Floats, gains: Floats
) -> None:
    """Make the actions that use at least `level` pay tolls which, in expectation, no policy can push above `cost`.

    A toll of `cost` itself is always safe. Unlikely states can pay more, each up to what it gains from the level.
    """
    layout = tables.layout
    n_states = layout[g, N_STATES]
    n_actions = layout[g, N_ACTIONS]
    first = layout[g, INITIAL]
    uses = layout[g, USE] + t * layout[g, USE + 1]
    for s in range(n_states):
        above, below = -np.inf, -np.inf
        if chance[t, first + s]:
            for pair in range(s * n_actions, (s + 1) * n_actions):
                if tables.use[j, u64(uses + pair)] >= level:
                    above = max(above, q[u64(pair)])
                else:
                    below = max(below, q[u64(pair)])
        # A little more than the gain, so that a state that pays in full goes without.
        gains[s] = (above - below) * (1 + 1e-6) + 1e-9 * cost if above >= below and above > -np.inf else 0.0
    toll = cost
    for _ in range(3):  # Newton's method on a concave function never overshoots
        paid = 0.0
        slope = 0.0
        for s in range(n_states):
            paid += chance[t, first + s] * min(gains[s], toll)
            slope += chance[t, first + s] * (gains[s] > toll)
        if paid >= cost or slope == 0:
            break
        toll = min(toll + (cost - paid) / slope, 1e6 * cost)
    for s in range(n_states):
        if gains[s]:
            for pair in range(s * n_actions, (s + 1) * n_actions):
                if tables.use[j, u64(uses + pair)] >= level:
                    q[u64(pair)] -= min(gains[s], toll)


@subroutine
def induct(
    tables: Tables, g: int, chance: Floats, high: Floats, scratch: Scratch, offer: tuple[Floats, Floats, Floats] | None
) -> float:
    """The value under the grant `high`.

    With an `offer` of (low, prices, levels): a bound on the value less the price of what exceeds `low`, over all
    grants from `low` to `high`.
    """
    layout = tables.layout
    to_go, policy, q = scratch
    n_states = layout[g, N_STATES]
    n_actions = layout[g, N_ACTIONS]
    first = layout[g, INITIAL]
    horizon, k = high.shape
    for t in range(horizon - 1, -1, -1):
        rewards = layout[g, REWARD] + t * layout[g, REWARD + 1]
        uses = layout[g, USE] + t * layout[g, USE + 1]
        rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
        executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
        for s in range(n_states):
            if chance[t, u64(first + s)] == 0:
                continue
            policy[t, s] = tables.executed[u64(executed + s * n_actions)]
            for action in range(n_actions):
                pair, value = s * n_actions + action, -np.inf
                fits = tables.executed[u64(executed + pair)] == action
                for j in range(k):
                    fits &= tables.use[j, u64(uses + pair)] <= high[t, j]
                if fits:
                    policy[t, s] = action
                    value = tables.reward[u64(rewards + pair)]
                    for entry in range(tables.starts[u64(rows + pair)], tables.starts[u64(rows + pair + 1)]):
                        value += tables.probability[u64(entry)] * to_go[t + 1, u64(tables.next_state[u64(entry)])]
                q[u64(pair)] = value
        if offer is not None:
            low, prices, levels = offer
            for j in range(k):
                for rank in range(levels.shape[2] - 1, 0, -1):
                    level = levels[t, j, rank]
                    cost = prices[t, j] * (level - max(levels[t, j, rank - 1], low[t, j]))
                    if cost > 0 and level <= high[t, j]:
                        _charge(tables, g, t, j, chance, level, cost, q, to_go[t])
        for s in range(n_states):
            best = -np.inf
            if chance[t, u64(first + s)]:
                for action in range(n_actions):
                    if q[u64(s * n_actions + action)] > best:
                        best, policy[t, s] = q[u64(s * n_actions + action)], action
            to_go[t, s] = best
    value = 0.0
    for s in range(n_states):
        if tables.initial[first + s]:
            value += tables.initial[first + s] * to_go[0, s]
    return value


@subroutine
def _follow(tables: Tables, g: int, policy: Ints, low: Floats, need: Floats, excess: Floats) -> float:
    """A policy's value. `need` becomes the least grant that it fits, and `excess` its mean use above `low`."""
    layout = tables.layout
    n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
    mass = np.zeros((len(low) + 1, n_states))
    value = 0.0
    for s in range(n_states):
        mass[0, s] = tables.initial[layout[g, INITIAL] + s]
    for t in range(len(low)):
        rewards = layout[g, REWARD] + t * layout[g, REWARD + 1]
        uses = layout[g, USE] + t * layout[g, USE + 1]
        rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
        for j in range(low.shape[1]):
            need[t, j] = -np.inf
            excess[t, j] = 0.0
        for s in range(n_states):
            if mass[t, s] == 0:
                continue
            pair = s * n_actions + policy[t, s]
            value += mass[t, s] * tables.reward[u64(rewards + pair)]
            for j in range(low.shape[1]):
                need[t, j] = max(need[t, j], tables.use[j, u64(uses + pair)])
                excess[t, j] += mass[t, s] * max(tables.use[j, u64(uses + pair)] - low[t, j], 0.0)
            for entry in range(tables.starts[u64(rows + pair)], tables.starts[u64(rows + pair + 1)]):
                flow = max(mass[t, s] * tables.probability[u64(entry)], UNLIKELY)
                mass[t + 1, u64(tables.next_state[u64(entry)])] += flow
    return value


@kernel
def appraise(
    tables: Tables,
    chance: Floats,
    types: Ints,
    grants: Floats,
    values: Floats,
    to_go: Floats,
    policies: Ints,
    q: Floats,
) -> None:
    """Each grant's value, values to go and policy. The grant is trimmed to what that policy can use."""
    excess = np.empty(grants.shape[1:])
    low = np.zeros(grants.shape[1:])
    for i in range(len(types)):
        row = min(i, len(to_go) - 1)
        values[i] = induct(tables, types[i], chance, grants[i], (to_go[row], policies[row], q), None)
        if values[i] > -np.inf:
            _follow(tables, types[i], policies[row], low, grants[i], excess)


@kernel
def request(
    tables: Tables,
    g: int,
    chance: Floats,
    levels: Floats,
    prices: Floats,
    top: Floats,
    known: float,
    nodes: int,
    best: Floats,
    scratch: Scratch,
) -> tuple[float, float]:
    """Best-first branch and bound for the grant up to `top` with the highest profit: its value less its price.

    Writes to `best` any grant that beats the profit `known`. Returns a profit that is attained, and a bound that is
    higher only if `nodes` were too few.
    """
    horizon, k = top.shape
    low = np.empty_like(top)
    high = np.empty_like(top)
    need = np.empty_like(top)
    excess = np.empty_like(top)
    # Nodes 2b + 1 and 2b + 2 are the sides of branching b: below `cut[b]` in `slot[b]`, and at least that.
    parent = np.empty(nodes, np.int64)
    slot = np.empty(nodes, np.int64)
    cut = np.empty(nodes)
    waiting = [(-np.inf, 0)]
    branchings = 0
    while waiting and -waiting[0][0] > known and branchings < nodes:
        limit, node = heapq.heappop(waiting)
        for t in range(horizon):
            for j in range(k):
                low[t, j], high[t, j] = levels[t, j, 0], top[t, j]
        ancestor = node
        while ancestor:
            b = (ancestor - 1) // 2
            t, j = slot[b] // k, slot[b] % k
            if ancestor % 2:
                high[t, j] = min(high[t, j], np.nextafter(cut[b], -np.inf))
            else:
                low[t, j] = max(low[t, j], cut[b])
            ancestor = parent[b]
        bound = induct(tables, g, chance, high, scratch, (low, prices, levels))
        for t in range(horizon):
            for j in range(k):
                bound -= prices[t, j] * low[t, j]
        if bound <= known:
            continue
        profit = _follow(tables, g, scratch[1], low, need, excess)
        best_score = -1.0
        for t in range(horizon):
            for j in range(k):
                profit -= prices[t, j] * need[t, j]
                if prices[t, j] > 0 and need[t, j] > low[t, j]:
                    share = excess[t, j] / (need[t, j] - low[t, j])
                    score = max(prices[t, j] * excess[t, j] * (1 - share), 0.0)
                    if score > best_score:
                        best_score = score
                        slot[branchings] = t * k + j
                        cut[branchings] = need[t, j]
        if profit > known:
            known = profit
            for t in range(horizon):
                for j in range(k):
                    best[t, j] = need[t, j]
        if best_score >= 0 and bound > known + _ROUNDING * abs(bound):
            parent[branchings] = node
            for side in range(1, 3):
                heapq.heappush(waiting, (max(-bound, limit), 2 * branchings + side))
            branchings += 1
    return known, max(known, -waiting[0][0]) if waiting else known
