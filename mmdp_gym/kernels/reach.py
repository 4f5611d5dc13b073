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
def survey(tables: Tables, caps: Floats, chance: Floats, levels: Floats) -> None:
    """Set `chance` to 1 for reachable states, and list the `(types, horizon, k, rungs)` levels of use up to `caps`.

    Levels rise from 0, and the highest is repeated to fill the row. If there are too many, some are left out.
    """
    layout, rungs = tables.layout, levels.shape[3]
    for g in range(len(layout)):
        n_states, n_actions, first = layout[g, N_STATES], layout[g, N_ACTIONS], layout[g, INITIAL]
        pairs = np.empty(n_states * n_actions, np.int64)
        for s in range(n_states):
            chance[0, first + s] = tables.initial[first + s] > 0
        for t in range(len(chance)):
            executed, count = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1], 0
            rows, uses = layout[g, ROWS] + t * layout[g, ROWS + 1], layout[g, USE] + t * layout[g, USE + 1]
            for pair in range(n_states * n_actions):
                if chance[t, first + pair // n_actions] and tables.executed[executed + pair] == pair % n_actions:
                    pairs[count], count = pair, count + 1
                    if t + 1 < len(chance):
                        for entry in range(tables.starts[rows + pair], tables.starts[rows + pair + 1]):
                            chance[t + 1, first + tables.next_state[entry]] = 1.0
            for j in range(levels.shape[2]):
                for thinned in range(2):
                    ceiling, top = caps[t, j], 0.0
                    for rung in range(rungs - 1, -1, -1):
                        level = 0.0
                        for index in range(count):
                            if level < tables.use[j, uses + pairs[index]] <= ceiling:
                                level = tables.use[j, uses + pairs[index]]
                        levels[g, t, j, rung], top = level, max(top, level)
                        ceiling = level - thinned * top / (rungs - 1) - 1e-15 * level
                    if levels[g, t, j, 0] == 0:
                        break
                zeros = 0
                while zeros + 1 < rungs and levels[g, t, j, zeros + 1] == 0:
                    zeros += 1
                for rung in range(rungs):
                    levels[g, t, j, rung] = levels[g, t, j, min(rung + zeros, rungs - 1)] if rung else 0.0


@kernel
def tighten(tables: Tables, g: int, depth: int, chance: Floats) -> None:
    """Lower the chances of type `g` by backward induction from each state, which is exact within `depth` steps."""
    layout = tables.layout
    n_states, n_actions, first = layout[g, N_STATES], layout[g, N_ACTIONS], layout[g, INITIAL]
    for s in range(n_states):
        chance[0, first + s] = tables.initial[first + s]
    # [s, target]: the highest probability of getting from s to the target.
    ahead, here, mean = np.empty((n_states, n_states)), np.empty((n_states, n_states)), np.empty(n_states)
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
                        probability, successor = tables.probability[entry], tables.next_state[entry]
                        for target in range(n_states):
                            mean[target] += probability * ahead[successor, target]
                    for target in range(n_states):
                        here[s, target] = max(here[s, target], mean[target])
            ahead, here = here, ahead
        for target in range(n_states):
            if chance[step, first + target]:
                total, largest = 0.0, 0.0
                for s in range(n_states):
                    total += chance[start, first + s] * ahead[s, target]
                    largest = max(largest, ahead[s, target])
                chance[step, first + target] = max(min(total, largest), UNLIKELY)
