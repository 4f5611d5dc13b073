"""Forward passes: what follows from a set of policies, without sampling.

A forbidden action counts as the action that the simulator runs in its place.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import in_slices, kernel, subroutine
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, PolicyTables, Tables


class Tallies(NamedTuple):
    """Where a forward pass adds up the chances of using each amount of some resources."""

    amount_indices: Ints
    """`(resources, entries of Tables.use)`: each amount's index among the distinct ones of its step."""
    slots: Ints
    """`(resources, cohorts)`: the place of a cohort's first amount in a step's chances."""
    size: int
    """Of a step's chances."""


class ForwardPass(NamedTuple):
    """A forward pass, which may be taken a few steps at a time. The cohorts are dealt into blocks."""

    types: Ints
    sizes: Ints
    block_edges: Ints
    mass_edges: Ints
    masses: Floats
    """From `mass_edges[cohort]` on, for each table: the chance of following it and being in each state."""
    totals: Floats
    """`(blocks, horizon, 1 + k)`: the expected reward and use of all members."""


@kernel
def advance(
    tables: Tables,
    policies: PolicyTables,
    forward: ForwardPass,
    tallies: Tallies,
    first_step: int,
    chances: Floats,
    first_block: int,
    end_block: int,
) -> None:
    """Take as many steps as `chances` has rows, and add one member's chances of each cohort to those."""
    layout = tables.layout
    row_starts = tables.starts
    next_state = tables.next_state
    probability = tables.probability
    reward = tables.reward
    use = tables.use
    executed = tables.executed
    actions = policies.actions
    amount_indices = tallies.amount_indices
    slots = tallies.slots
    masses = forward.masses
    totals = forward.totals
    first_cohort = forward.block_edges[first_block]
    end_cohort = forward.block_edges[end_block]
    most_pairs = 1
    for g in forward.types[first_cohort:end_cohort]:
        most_pairs = max(most_pairs, layout[g, N_STATES] * layout[g, N_ACTIONS])
    ahead = np.zeros(most_pairs)
    pairs = np.empty(most_pairs, np.uint64)
    flows = np.empty(most_pairs)
    block = first_block
    for cohort in range(first_cohort, end_cohort):
        if cohort == forward.block_edges[block + 1]:
            block += 1
        g = forward.types[cohort]
        size = float(forward.sizes[cohort])
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        for table in range(policies.first[cohort], policies.first[cohort + 1]):
            mass = forward.mass_edges[cohort] + (table - policies.first[cohort]) * n_states
            start = policies.starts[table]
            if first_step == 0:
                for s in range(n_states):
                    masses[u64(mass + s)] = policies.weights[table] * tables.initial[u64(layout[g, INITIAL] + s)]
            for t in range(first_step, first_step + len(chances)):
                # First the pairs that are taken, and the chance of each; one without a chance is overwritten.
                runs = layout[u64(g), EXECUTED] + t * layout[u64(g), EXECUTED + 1]
                count = u64(0)
                for s in range(n_states):
                    here = masses[u64(mass + s)]
                    place = t * n_states + s
                    state = s * n_actions
                    if len(actions):
                        pairs[count] = state + executed[u64(runs + state + actions[u64(start + place)])]
                        flows[count] = here
                        count += u64(here != 0)
                    elif here != 0:
                        for action in range(n_actions):
                            pairs[count] = state + executed[u64(runs + state + action)]
                            flows[count] = here * policies.probabilities[u64(start + place * n_actions + action)]
                            count += u64(flows[count] != 0)
                rewards = u64(layout[u64(g), REWARD] + t * layout[u64(g), REWARD + 1])
                rows = u64(layout[u64(g), ROWS] + t * layout[u64(g), ROWS + 1])
                uses = u64(layout[u64(g), USE] + t * layout[u64(g), USE + 1])
                earned = 0.0
                for index in range(count):
                    pair = pairs[index]
                    flow = flows[index]
                    earned += flow * reward[rewards + pair]
                    entry, end = u64(row_starts[rows + pair]), u64(row_starts[rows + pair + u64(1)])
                    while entry < end:
                        ahead[u64(next_state[entry])] += flow * probability[entry]
                        entry += u64(1)
                totals[u64(block), u64(t), 0] += size * earned
                for j in range(len(use)):
                    used = 0.0
                    for index in range(count):
                        used += flows[index] * use[u64(j), uses + pairs[index]]
                    totals[u64(block), u64(t), u64(j + 1)] += size * used
                for j in range(len(amount_indices)):
                    slot = slots[u64(j), u64(cohort)]
                    for index in range(count):
                        chances[u64(t - first_step), u64(slot + amount_indices[u64(j), uses + pairs[index]])] += flows[
                            index
                        ]
                for s in range(n_states):
                    masses[u64(mass + s)] = ahead[u64(s)]
                    ahead[u64(s)] = 0.0


@subroutine
def _at(layout: Ints, g: int, table: int, t: int) -> int:
    return int(layout[g, table] + t * layout[g, table + 1])


@subroutine
def _choices(
    tables: Tables, g: int, policies: PolicyTables, table: int, t: int, mass: Floats, pairs: Ints, chances: Floats
) -> int:
    """List the (state, action) pairs taken at step `t` from states with mass, and their chances in those states."""
    n_states, n_actions = tables.layout[g, N_STATES], tables.layout[g, N_ACTIONS]
    executed = _at(tables.layout, g, EXECUTED, t)
    start = policies.starts[table]
    count = 0
    for s in range(n_states):
        if mass[s] == 0:
            continue
        if len(policies.actions):
            action = policies.actions[u64(start + t * n_states + s)]
            pairs[count] = s * n_actions + tables.executed[u64(executed + s * n_actions + action)]
            chances[count] = 1.0
            count += 1
            continue
        for action in range(n_actions):
            chance = policies.probabilities[u64(start + (t * n_states + s) * n_actions + action)]
            if chance > 0:
                pairs[count] = s * n_actions + tables.executed[u64(executed + s * n_actions + action)]
                chances[count] = chance
                count += 1
    return count


@kernel
def _forward_with_use(
    tables: Tables, horizon: int, types: Ints, policies: PolicyTables, levels: Ints, low: int, high: int, out: Floats
) -> None:
    layout = tables.layout
    for cohort in range(low, high):
        g = types[cohort]
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        pairs = np.empty(n_states * n_actions, np.int64)
        chances = np.empty(n_states * n_actions)
        joint = np.zeros((n_states, out.shape[1]))
        ahead = np.zeros((n_states, out.shape[1]))
        # For each state, the length of the part of its row that holds any mass.
        extent = np.zeros(n_states)
        extent_ahead = np.zeros(n_states)
        for table in range(policies.first[cohort], policies.first[cohort + 1]):
            for s in range(n_states):
                joint[s, 0] = policies.weights[table] * tables.initial[layout[g, INITIAL] + s]
                extent[s] = joint[s, 0] > 0
            for t in range(horizon):
                uses = _at(layout, g, USE, t)
                rows = _at(layout, g, ROWS, t)
                for index in range(_choices(tables, g, policies, table, t, extent, pairs, chances)):
                    pair = pairs[index]
                    s = pair // n_actions
                    level = levels[uses + pair]
                    for entry in range(tables.starts[rows + pair], tables.starts[rows + pair + 1]):
                        target = tables.next_state[entry]
                        chance = chances[index] * tables.probability[entry]
                        extent_ahead[target] = max(extent_ahead[target], extent[s] + level)
                        for used in range(int(extent[s])):
                            ahead[u64(target), u64(used + level)] += chance * joint[u64(s), u64(used)]
                for s in range(n_states):
                    joint[s, : int(extent[s])] = 0
                    extent[s] = 0
                joint, ahead, extent, extent_ahead = ahead, joint, extent_ahead, extent
            for s in range(n_states):
                for used in range(int(extent[s])):
                    out[cohort, used] += joint[s, used]
                    joint[s, used] = 0


def episode_distributions(tables: Tables, horizon: int, types: Ints, policies: PolicyTables, levels: Ints) -> Floats:
    """`(cohorts, levels)`: a member's chance of each total level of use over the episode."""
    out = np.zeros((len(types), horizon * int(levels.max()) + 1))
    work = policies.starts[-1] * out.shape[1] / 4
    in_slices(
        lambda low, high: _forward_with_use(tables, horizon, types, policies, levels, low, high, out), len(out), work
    )
    return out
