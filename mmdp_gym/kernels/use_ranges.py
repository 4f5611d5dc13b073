"""The least and the most that an agent can ever use, however unlikely."""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, ROWS, USE, PolicyTables, Tables


@kernel
def widen_ranges(
    tables: Tables,
    types: Ints,
    policies: PolicyTables,
    index: Ints,
    budgets: Ints,
    least: Floats,
    most: Floats,
) -> None:
    """Widen `(cohorts, constraints)` ranges to all that a member can ever use towards each constraint.

    `index` is that of `Constraints`. If `policies` has no entries, a member may take any allowed action.
    """
    layout = tables.layout
    row_starts = tables.starts
    next_state = tables.next_state
    use = tables.use
    horizon = len(index)
    is_fixed = len(policies.actions) > 0
    randomised = len(policies.probabilities) > 0
    n_most = 1
    is_budget = np.zeros(len(use), np.bool_)
    for g in types:
        n_most = max(n_most, layout[g, N_STATES])
    for j in budgets:
        is_budget[j] = True
    # For this step and the next: the states that can be reached, and the least and most spent on the way there.
    reached = np.zeros((2, n_most), np.bool_)
    low, high = np.empty((2, n_most, len(budgets))), np.empty((2, n_most, len(budgets)))
    for cohort in range(len(types)):
        g = types[cohort]
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        for table in range(policies.first[cohort], policies.first[cohort + 1]):
            if policies.weights[table] == 0:
                continue
            for s in range(n_states):
                reached[0, s] = tables.initial[layout[g, INITIAL] + s] > 0
                reached[1, s] = False
                for b in range(len(budgets)):
                    low[0, s, b] = 0.0
                    high[0, s, b] = 0.0
                    low[1, s, b] = np.inf
                    high[1, s, b] = -np.inf
            for t in range(horizon):
                now, then = u64(t & 1), u64(1 - (t & 1))
                uses = layout[g, USE] + t * layout[g, USE + 1]
                rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
                runs = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
                for s in range(n_states):
                    for action in range(n_actions if reached[now, u64(s)] else 0):
                        place = t * n_states + s
                        if is_fixed and policies.actions[u64(policies.starts[table] + place)] != action:
                            continue
                        if (
                            randomised
                            and not policies.probabilities[policies.starts[table] + place * n_actions + action]
                        ):
                            continue
                        pair = s * n_actions + tables.executed[u64(runs + s * n_actions + action)]
                        for j in range(len(use)):
                            if not is_budget[u64(j)]:
                                at = (u64(cohort), u64(index[u64(t), u64(j)]))
                                amount = use[u64(j), u64(uses + pair)]
                                least[at], most[at] = min(least[at], amount), max(most[at], amount)
                        entry, end = u64(row_starts[u64(rows + pair)]), u64(row_starts[u64(rows + pair + 1)])
                        while entry < end:
                            target = u64(next_state[entry])
                            reached[then, target] = True
                            for b in range(len(budgets)):
                                amount = use[budgets[b], uses + pair]
                                low[then, target, b] = min(low[then, target, b], low[now, s, b] + amount)
                                high[then, target, b] = max(high[then, target, b], high[now, s, b] + amount)
                            entry += u64(1)
                    reached[now, u64(s)] = False
                    for b in range(len(budgets)):
                        low[now, s, b], high[now, s, b] = np.inf, -np.inf
            for b in range(len(budgets)):
                c = index[0, budgets[b]]
                for s in range(n_states):
                    least[cohort, c] = min(least[cohort, c], low[horizon & 1, s, b])
                    most[cohort, c] = max(most[cohort, c], high[horizon & 1, s, b])
