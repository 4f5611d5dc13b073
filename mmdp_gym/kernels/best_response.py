"""Backward induction with a price on use: the subproblem of column generation."""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables


@kernel
def best_responses(
    tables: Tables,
    types: Ints,
    prices: Floats,
    reward_weight: float,
    starts: Ints,
    actions: Ints,
    values: Floats,
    use: Floats,
) -> None:
    """For each type, the policy that maximises `reward_weight * return - prices . use`, with `prices` `(horizon, k)`.

    Writes its `(horizon, S)` table to `actions` at `starts`, and adds its expectations to `values` and `use`.
    """
    layout, row_starts, next_state, probability = tables.layout, tables.starts, tables.next_state, tables.probability
    horizon, k = prices.shape
    for index in range(len(types)):
        g, start = types[index], starts[index]
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        n_pairs = n_states * n_actions
        now, ahead, gain = np.zeros(n_states), np.zeros(n_states), np.empty(n_pairs)
        for t in range(horizon - 1, -1, -1):
            rewards, uses = layout[g, REWARD] + t * layout[g, REWARD + 1], layout[g, USE] + t * layout[g, USE + 1]
            rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
            executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            for pair in range(n_pairs):
                gain[pair] = reward_weight * tables.reward[u64(rewards + pair)]
            for j in range(k):
                price = prices[t, j]
                if price != 0:
                    for pair in range(n_pairs):
                        amount = tables.use[j, u64(uses + pair)]
                        gain[pair] -= price * amount if amount > 0 else 0.0  # an infinite price forbids use
            for s in range(n_states):
                best, choice = -np.inf, int(tables.executed[u64(executed + s * n_actions)])
                for action in range(n_actions):
                    pair = s * n_actions + action
                    if tables.executed[u64(executed + pair)] != action:
                        continue
                    total = gain[u64(pair)]
                    entry, end = u64(row_starts[u64(rows + pair)]), u64(row_starts[u64(rows + pair + 1)])
                    while entry < end:
                        total += probability[entry] * ahead[u64(next_state[entry])]
                        entry += u64(1)
                    choice = action if total > best else choice
                    best = max(best, total)
                now[s] = best
                actions[u64(start + t * n_states + s)] = choice
            now, ahead = ahead, now

        for s in range(n_states):
            now[s] = tables.initial[layout[g, INITIAL] + s]
        value = 0.0
        for t in range(horizon):
            rewards, uses = layout[g, REWARD] + t * layout[g, REWARD + 1], layout[g, USE] + t * layout[g, USE + 1]
            rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
            for s in range(n_states):
                ahead[s] = 0
            for s in range(n_states):
                mass = now[s]
                if mass == 0:
                    continue
                pair = s * n_actions + actions[u64(start + t * n_states + s)]
                value += mass * tables.reward[u64(rewards + pair)]
                for j in range(k):
                    use[index, t, j] += mass * tables.use[j, u64(uses + pair)]
                entry, end = u64(row_starts[u64(rows + pair)]), u64(row_starts[u64(rows + pair + 1)])
                while entry < end:
                    ahead[u64(next_state[entry])] += mass * probability[entry]
                    entry += u64(1)
            now, ahead = ahead, now
        values[index] += value
