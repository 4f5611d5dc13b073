"""Where an agent can get to, how likely that can be, and how much of each resource it can use there.

`chance` is `(horizon, states of all types)`: no policy is in a state at a step with a higher probability. It is
positive wherever a state can be reached at all, however unlikely that is.
"""

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.kernels.compile import kernel
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, ROWS, USE, Tables

UNLIKELY = 1e-200
"""Stands for any smaller positive probability, which could underflow to 0."""


@kernel
def survey(tables: Tables, chance: Floats, floors: Floats) -> None:
    """Set `chance` to 1 for reachable states, and the `(types, horizon, k)` `floors` to what any policy may use.

    That is the least use in any reachable state or, if higher, in a state that no policy can be sure to avoid.
    """
    layout = tables.layout
    horizon, k = floors.shape[1:]
    for g in range(len(layout)):
        n_states = layout[g, N_STATES]
        n_actions = layout[g, N_ACTIONS]
        first = layout[g, INITIAL]
        unavoidable = np.zeros((horizon + 1, n_states), np.bool_)
        ways_in = np.zeros(n_states, np.int64)
        for s in range(n_states):
            chance[0, first + s] = unavoidable[0, s] = tables.initial[first + s] > 0
        for t in range(horizon):
            executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
            uses = layout[g, USE] + t * layout[g, USE + 1]
            for j in range(k):
                anywhere = np.inf
                forced = -np.inf
                for s in range(n_states):
                    if not chance[t, first + s]:
                        continue
                    least = np.inf
                    for action in range(n_actions):
                        pair = s * n_actions + tables.executed[executed + s * n_actions + action]
                        least = min(least, tables.use[j, uses + pair])
                    anywhere = min(anywhere, least)
                    if unavoidable[t, s]:
                        forced = max(forced, least)
                floors[g, t, j] = max(anywhere, forced)
            for s in range(n_states):
                if t + 1 == horizon or not chance[t, first + s]:
                    continue
                # A forbidden action counts as the one that runs in its place, so every state has `n_actions` ways out.
                for action in range(n_actions):
                    row = rows + s * n_actions + tables.executed[executed + s * n_actions + action]
                    for entry in range(tables.starts[row], tables.starts[row + 1]):
                        chance[t + 1, first + tables.next_state[entry]] = 1.0
                        ways_in[tables.next_state[entry]] += 1
                for action in range(n_actions):
                    row = rows + s * n_actions + tables.executed[executed + s * n_actions + action]
                    for entry in range(tables.starts[row], tables.starts[row + 1]):
                        successor = tables.next_state[entry]
                        unavoidable[t + 1, successor] |= unavoidable[t, s] and ways_in[successor] == n_actions
                        ways_in[successor] = 0


@kernel
def list_levels(tables: Tables, chance: Floats, floors: Floats, room: Floats, levels: Floats) -> None:
    """List the `(types, horizon, k, n_levels)` levels of use from `floors` to at most `(horizon, k)` `room` above them.

    The highest level is repeated to fill the row. If there are too many, some are left out.
    """
    layout = tables.layout
    n_levels = levels.shape[3]
    descending = np.empty(n_levels)
    for g in range(len(layout)):
        n_states = layout[g, N_STATES]
        n_actions = layout[g, N_ACTIONS]
        first = layout[g, INITIAL]
        pairs = np.empty(n_states * n_actions, np.int64)
        for t in range(len(chance)):
            executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            uses = layout[g, USE] + t * layout[g, USE + 1]
            n_pairs = 0
            for pair in range(n_states * n_actions):
                if chance[t, first + pair // n_actions] and tables.executed[executed + pair] == pair % n_actions:
                    pairs[n_pairs] = uses + pair
                    n_pairs += 1
            for j in range(levels.shape[2]):
                floor = floors[g, t, j]
                found = 0
                for spacing in (0.0, 1 / (n_levels - 1)):  # every level if they fit, and else evenly spaced ones
                    ceiling = floor + room[t, j]
                    for found in range(n_levels):
                        level = floor
                        for index in range(n_pairs):
                            if level < tables.use[j, pairs[index]] <= ceiling:
                                level = tables.use[j, pairs[index]]
                        descending[found] = level
                        if level == floor:
                            break
                        ceiling = np.nextafter(level - spacing * (descending[0] - floor), -np.inf)
                    if descending[found] == floor:
                        break
                descending[found] = floor
                for rank in range(n_levels):
                    levels[g, t, j, rank] = descending[max(found - rank, 0)]


@kernel
def tighten(tables: Tables, g: int, depth: int, chance: Floats) -> None:
    """Lower the chances of type `g` by backward induction from each state, which is exact within `depth` steps."""
    layout = tables.layout
    n_states = layout[g, N_STATES]
    n_actions = layout[g, N_ACTIONS]
    first = layout[g, INITIAL]
    for s in range(n_states):
        chance[0, first + s] = tables.initial[first + s]
    # [s, target]: the highest probability of getting from s to the target.
    ahead = np.empty((n_states, n_states))
    here = np.empty((n_states, n_states))
    mean = np.empty(n_states)
    for step in range(1, len(chance)):
        start = max(step - depth, 0)
        for s in range(n_states):
            for target in range(n_states):
                ahead[s, target] = s == target
        for t in range(step - 1, start - 1, -1):
            executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            rows = layout[g, ROWS] + t * layout[g, ROWS + 1]
            for s in range(n_states):
                for target in range(n_states):
                    here[s, target] = 0.0
                for pair in range(s * n_actions, (s + 1) * n_actions):
                    if chance[t, first + s] == 0 or tables.executed[executed + pair] != pair - s * n_actions:
                        continue
                    for target in range(n_states):
                        mean[target] = 0.0
                    for entry in range(tables.starts[rows + pair], tables.starts[rows + pair + 1]):
                        probability = tables.probability[entry]
                        successor = tables.next_state[entry]
                        for target in range(n_states):
                            mean[target] += probability * ahead[successor, target]
                    for target in range(n_states):
                        here[s, target] = max(here[s, target], mean[target])
            ahead, here = here, ahead
        for target in range(n_states):
            if chance[step, first + target]:
                total = 0.0
                largest = 0.0
                for s in range(n_states):
                    total += chance[start, first + s] * ahead[s, target]
                    largest = max(largest, ahead[s, target])
                chance[step, first + target] = max(min(total, largest), UNLIKELY)
