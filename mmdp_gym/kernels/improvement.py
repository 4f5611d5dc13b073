"""Backward induction when each level of use has its own cost: the subproblem of the Direct planner.

For per-step limits this is an exact best response. A budget's cost falls on an agent's total use, which its policy
cannot see. So each (step, state) takes the action that is best on average over the use so far, as distributed under a
reference policy. Going backwards, that never does worse than the reference.
"""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables


@subroutine
def _use_so_far(tables: Tables, g: int, horizon: int, actions: Ints, levels: Ints, width: int) -> Floats:
    """`[t, s, used]`: the chance of having used `used` before step t, given state s (any state, if unreached)."""
    layout, n_states, n_actions = tables.layout, tables.layout[g, N_STATES], tables.layout[g, N_ACTIONS]
    joint, overall, top = np.zeros((horizon + 1, n_states, width)), np.empty(width), (width - 1) // horizon
    for s in range(n_states):
        joint[0, s, 0] = tables.initial[layout[g, INITIAL] + s]
    for t in range(horizon):
        uses, rows = layout[g, USE] + t * layout[g, USE + 1], layout[g, ROWS] + t * layout[g, ROWS + 1]
        span = t * top + 1
        overall[:] = 0
        for s in range(n_states):
            pair = s * n_actions + actions[t * n_states + s]
            level = levels[uses + pair]
            for used in range(span):
                overall[u64(used)] += joint[t, s, u64(used)]
            for entry in range(tables.starts[rows + pair], tables.starts[rows + pair + 1]):
                target, chance = u64(tables.next_state[entry]), tables.probability[entry]
                for used in range(span):
                    joint[u64(t + 1), target, u64(used + level)] += chance * joint[u64(t), u64(s), u64(used)]
        for s in range(n_states):
            mass = 0.0
            for used in range(span):
                mass += joint[t, s, u64(used)]
            for used in range(span):
                joint[t, s, used] = joint[t, s, used] / mass if mass > 0 else overall[used]
    return joint


@kernel
def improve(
    tables: Tables,
    types: Ints,
    levels: Ints,
    step_resources: Ints,
    step_costs: Floats,
    budgets: Ints,
    budget_widths: Ints,
    budget_costs: Floats,
    starts: Ints,
    actions: Ints,
) -> None:
    """Replace each cohort's reference table, at `starts` in `actions`, by one with more return less cost.

    `levels` is `Tables.use` as rungs of a ladder. `step_costs` is `[cohort, per-step resource, t, level]`, and
    `budget_costs` is `[cohort, budget, total level]`.
    """
    layout, horizon = tables.layout, step_costs.shape[2]
    for c in range(len(types)):
        g = types[c]
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        table = actions[starts[c] : starts[c] + horizon * n_states]
        so_far = [
            _use_so_far(tables, g, horizon, table, levels[budgets[b]], budget_widths[b]) for b in range(len(budgets))
        ]
        now, ahead, gain = np.zeros(n_states), np.zeros(n_states), np.empty(n_states * n_actions)
        # [budget, s, used]: the cost still to come.
        cost_now = np.empty((len(budgets), n_states, budget_costs.shape[2]))
        cost_ahead = np.empty((len(budgets), n_states, budget_costs.shape[2]))
        for b in range(len(budgets)):
            for s in range(n_states):
                for used in range(budget_widths[b]):
                    cost_ahead[b, s, used] = budget_costs[c, b, used]
        for t in range(horizon - 1, -1, -1):
            rewards, uses = layout[g, REWARD] + t * layout[g, REWARD + 1], layout[g, USE] + t * layout[g, USE + 1]
            rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
            executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            for pair in range(len(gain)):
                gain[pair] = tables.reward[u64(rewards + pair)]
            for j in range(len(step_resources)):
                resource = u64(step_resources[j])
                for pair in range(len(gain)):
                    gain[pair] -= step_costs[c, j, u64(t), u64(levels[resource, u64(uses + pair)])]
            for s in range(n_states):
                best, choice = -np.inf, 0
                for action in range(n_actions):
                    pair = s * n_actions + action
                    if tables.executed[u64(executed + pair)] != action:
                        continue
                    total, low, high = (
                        gain[u64(pair)],
                        tables.starts[u64(rows + pair)],
                        tables.starts[u64(rows + pair + 1)],
                    )
                    for entry in range(low, high):
                        total += tables.probability[u64(entry)] * ahead[u64(tables.next_state[u64(entry)])]
                    gain[u64(pair)] = total
                    for b in range(len(budgets)):
                        level, chances = levels[budgets[b], uses + pair], so_far[b]
                        for entry in range(low, high):
                            target, cost = u64(tables.next_state[entry]), 0.0
                            for used in range(t * ((budget_widths[b] - 1) // horizon) + 1):
                                cost += chances[u64(t), s, used] * cost_ahead[b, target, u64(used + level)]
                            total -= tables.probability[entry] * cost
                    choice = action if total > best else choice
                    best = max(best, total)
                pair = s * n_actions + choice
                table[u64(t * n_states + s)], now[s] = choice, gain[u64(pair)]
                for b in range(len(budgets)):
                    level, span = levels[budgets[b], uses + pair], t * ((budget_widths[b] - 1) // horizon) + 1
                    cost_now[b, s, :span] = 0
                    for entry in range(tables.starts[rows + pair], tables.starts[rows + pair + 1]):
                        target, chance = u64(tables.next_state[entry]), tables.probability[entry]
                        for used in range(span):
                            cost_now[b, s, used] += chance * cost_ahead[b, target, u64(used + level)]
            now, ahead, cost_now, cost_ahead = ahead, now, cost_ahead, cost_now
