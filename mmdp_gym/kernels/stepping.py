"""The kernels under every environment and rollout: `step` and `act` for one step, and `play` for whole episodes.

Randomness is counter-based: a draw is a hash of (episode key, step, agent). An episode therefore unfolds the same
whether it runs alone, in a batch, on another thread or on another machine.

Batches are laid out `(agents, episodes)`, so that one agent's tables stay in cache for the whole inner loop.
Indices are cast to unsigned, which spares numba its check for negative ones.
"""

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Bools, Floats, Ints, Keys
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import (
    EXECUTED,
    INITIAL,
    N_ACTIONS,
    N_STATES,
    REWARD,
    ROWS,
    USE,
    PolicyTables,
    Tables,
    TeamTables,
)

_GOLDEN = u64(0x9E3779B97F4A7C15)
# An episode's key has a stream of draws for its start, one for its scenario, and stream `t + 1` for step `t`.
_SCENARIO = -1
_START = 0


@subroutine
def _hash(key: np.uint64, counter: int) -> np.uint64:
    """Output `counter` of the SplitMix64 generator (Steele, Lea and Flood 2014) seeded with `key`."""
    z = key + u64(counter + 1) * _GOLDEN
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@subroutine
def _uniform(key: np.uint64, counter: int) -> float:
    return float(np.int64(_hash(key, counter) >> u64(11))) * 2.0**-53


@subroutine
def _choose(probabilities: Floats, start: int, count: int, uniform: float) -> int:
    """Inverse-CDF sampling. Rounding can never select an entry of probability 0."""
    chosen = 0
    for index in range(count):
        probability = probabilities[u64(start + index)]
        chosen = index if (uniform >= 0) & (probability > 0) else chosen
        uniform -= probability
    return chosen


@subroutine
def _next_state(starts: Ints, keep: Keys, outcomes: Ints, row: np.uint64, draw: np.uint64) -> int:
    """The draw's upper half picks one of the row's entries, and its lower half one of that entry's outcomes."""
    entry = u64(starts[row]) + ((draw >> u64(32)) * u64(starts[row + u64(1)] - starts[row]) >> u64(32))
    return int(outcomes[u64(2) * entry + u64(draw & u64(0xFFFFFFFF) >= keep[entry])])


@subroutine
def _step_keys(keys: Keys, first: int, stop: int) -> Keys:
    """`(steps, episodes)`: the keys of the steps from `first` to `stop`."""
    step_keys = np.empty((stop - first, len(keys)), np.uint64)
    for t in range(first, stop):
        for b in range(len(keys)):
            step_keys[t - first, b] = _hash(keys[b], t + 1)
    return step_keys


@kernel
def episode_keys(seeds: Keys, episodes: Ints) -> Keys:
    """The key of episode number `episodes[b]` in the stream that `seeds[b]` starts."""
    keys = np.empty(len(seeds), np.uint64)
    for b in range(len(seeds)):
        keys[b] = _hash(_hash(seeds[b], 0), episodes[b])
    return keys


@kernel
def alias_tables(starts: Ints, next_state: Ints, probability: Floats) -> tuple[Keys, Ints]:
    """Walker's aliases: entry `e` yields `outcomes[2 e]` with chance `keep[e] / 2^32`, else `outcomes[2 e + 1]`."""
    keep = np.ones(len(probability))
    outcomes = np.empty(2 * len(probability), np.int32)
    waiting = np.empty(len(probability), np.int64)
    for row in range(len(starts) - 1):
        low, high = starts[row], starts[row + 1]
        small, large = low, high  # two stacks, growing from the two ends of the row
        for entry in range(low, high):
            keep[entry] = probability[entry] * (high - low)
            outcomes[2 * entry] = outcomes[2 * entry + 1] = next_state[entry]
            if keep[entry] < 1:
                waiting[small] = entry
                small += 1
            else:
                large -= 1
                waiting[large] = entry
        while small > low and large < high:
            light, heavy = waiting[small - 1], waiting[large]
            outcomes[2 * light + 1] = next_state[heavy]
            keep[heavy] -= 1 - keep[light]
            if keep[heavy] < 1:
                waiting[small - 1] = heavy
                large += 1
            else:
                small -= 1
    return (np.maximum(keep, 0.0) * 2.0**32 + 0.5).astype(np.uint64), outcomes


@kernel
def nonzero_use(use: Floats, most: int) -> tuple[Ints, Floats]:
    """`(most, entries)` twice: the resources that each entry uses, and the amounts, padded with zeros."""
    resources = np.zeros((most, use.shape[1]), np.int32)
    amounts = np.zeros((most, use.shape[1]))
    for entry in range(use.shape[1]):
        found = 0
        for j in range(len(use)):
            if use[j, entry] != 0:
                resources[found, entry] = j
                amounts[found, entry] = use[j, entry]
                found += 1
    return resources, amounts


@kernel
def scenario_draws(keys: Keys) -> Floats:
    """For each episode, the number in [0, 1) that picks its scenario."""
    draws = np.empty(len(keys))
    for b in range(len(keys)):
        draws[b] = _uniform(_hash(keys[b], _SCENARIO), 0)
    return draws


@kernel
def draw_initial_states(tables: Tables, type_of: Ints, keys: Keys, which: Bools, states: Ints) -> None:
    for i in range(len(type_of)):
        start = tables.layout[type_of[i], INITIAL]
        n_states = tables.layout[type_of[i], N_STATES]
        state = _choose(tables.initial, start, n_states, 0.0)
        certain = tables.initial[start + state] == 1
        for b in range(len(keys)):
            if which[b]:
                if not certain:
                    state = _choose(tables.initial, start, n_states, _uniform(_hash(keys[b], _START), i))
                states[i, b] = state


@kernel
def draw_initial_states_of_teams(tables: TeamTables, team: Ints, keys: Keys, which: Bools, states: Ints) -> None:
    """`draw_initial_states`, where episode `b` is played by `team[b]`."""
    layout = tables.layout
    initial = tables.initial
    only_start = tables.only_start
    for i in range(len(layout)):
        for b in range(len(keys)):
            if which[b]:
                states[i, b] = only_start[i, team[b]]
                if states[i, b] < 0:
                    uniform = _uniform(_hash(keys[b], _START), i)
                    states[i, b] = _choose(initial, layout[i, INITIAL, team[b]], layout[i, N_STATES, 0], uniform)


@subroutine
def _finish_step(
    limits: Floats,
    thresholds: Floats,
    adds_up: Bools,
    scenario: Ints,
    time: Ints,
    cumulative: Floats,
    was_violated: Bools,
    out: Floats,
) -> None:
    """Judge the team's use, which is in `out`, and move the clocks on."""
    k, batch = cumulative.shape
    for j in range(k):
        for b in range(batch):
            used = out[2 + j, b]
            cumulative[j, b] += used
            violated = (cumulative[j, b] if adds_up[j] else used) > thresholds[scenario[b], time[b], j]
            out[2 + k + j, b] = limits[scenario[b], time[b], j]
            out[2 + 2 * k + j, b] = cumulative[j, b]
            out[2 + 3 * k + j, b] = violated
            if violated and not (adds_up[j] and was_violated[j, b]):
                out[1, b] = 1.0
            was_violated[j, b] = violated
    for b in range(batch):
        time[b] += 1


@kernel
def step(
    tables: Tables,
    keep: Keys,
    outcomes: Ints,
    type_of: Ints,
    limits: Floats,
    thresholds: Floats,
    adds_up: Bools,
    keys: Keys,
    scenario: Ints,
    time: Ints,
    states: Ints,
    cumulative: Floats,
    was_violated: Bools,
    actions: Ints,
    out: Floats,
) -> int:
    """Advance a batch by one step, adding to the zeroed `out`, whose rows `simulator.Rows` names.

    `limits` and `thresholds` are `(scenarios, horizon, k)`.
    Returns -1, or the first agent with an action outside its space; then nothing has changed.
    """
    n, batch = states.shape
    k = len(adds_up)
    layout = tables.layout
    starts = tables.starts
    executed = tables.executed
    reward = tables.reward
    use = tables.use
    for i in range(n):
        n_actions = u64(layout[type_of[i], N_ACTIONS])
        outside = False
        for b in range(batch):
            outside |= bool(u64(actions[i, b]) >= n_actions)
        if outside:
            return int(i)

    def table_at(first: int, stride: int, b: int) -> int:
        # Inlined, unlike a subroutine, so that loops over a table that holds at all steps never read the clock.
        return first + int(time[b]) * stride if stride else first

    detail = 2 + 4 * k
    step_keys = np.empty(batch, np.uint64)
    pairs = np.empty(batch, np.int64)
    draws = np.empty(batch, np.uint64)
    for b in range(batch):
        step_keys[b] = _hash(keys[b], time[b] + 1)
    # Several short loops run much faster than one long one, which would run out of registers.
    for i in range(n):
        g = type_of[i]
        width = layout[g, N_ACTIONS]
        first = layout[g, EXECUTED]
        stride = layout[g, EXECUTED + 1]
        for b in range(batch):
            pair = states[i, b] * width
            pairs[b] = pair + executed[u64(table_at(first, stride, b) + pair + actions[i, b])]
        first, stride = layout[g, REWARD], layout[g, REWARD + 1]
        for b in range(batch):
            out[0, b] += reward[u64(table_at(first, stride, b) + pairs[b])]
        if len(out) > detail:
            for b in range(batch):
                out[detail + i, b] = reward[u64(table_at(first, stride, b) + pairs[b])]
                out[detail + n + i, b] = pairs[b] != states[i, b] * width + actions[i, b]
        first, stride = layout[g, USE], layout[g, USE + 1]
        for j in range(k):
            for b in range(batch):
                out[u64(2 + j), b] += use[j, u64(table_at(first, stride, b) + pairs[b])]
            if len(out) > detail:
                for b in range(batch):
                    out[detail + 2 * n + i * k + j, b] = use[j, u64(table_at(first, stride, b) + pairs[b])]
        for b in range(batch):
            draws[b] = _hash(step_keys[b], i)
        first, stride = layout[g, ROWS], layout[g, ROWS + 1]
        for b in range(batch):
            states[i, b] = _next_state(starts, keep, outcomes, u64(table_at(first, stride, b) + pairs[b]), draws[b])
    _finish_step(limits, thresholds, adds_up, scenario, time, cumulative, was_violated, out)
    return -1


@kernel
def step_teams(
    tables: TeamTables,
    limits: Floats,
    thresholds: Floats,
    adds_up: Bools,
    team: Ints,
    keys: Keys,
    scenario: Ints,
    time: Ints,
    states: Ints,
    cumulative: Floats,
    was_violated: Bools,
    actions: Ints,
    out: Floats,
) -> int:
    """`step`, where episode `b` is played by `team[b]`."""
    n, batch = states.shape
    k = len(adds_up)
    layout = tables.layout
    varies = tables.varies
    starts = tables.starts
    moves = tables.moves
    executed = tables.executed
    reward = tables.reward
    use = tables.use
    for i in range(n):
        n_actions = u64(layout[i, N_ACTIONS, 0])
        outside = False
        for b in range(batch):
            outside |= bool(u64(actions[i, b]) >= n_actions)
        if outside:
            return int(i)

    detail = 2 + 4 * k
    step_keys = np.empty(batch, np.uint64)
    pairs = np.empty(batch, np.int64)
    places = np.empty(batch, np.uint64)
    draws = np.empty(batch, np.uint64)
    firsts = np.empty(batch, np.uint64)
    keeps = np.empty(batch, np.uint64)

    def find_pairs_in(i: int, table: int) -> None:
        if varies[i, table] or varies[i, table + 1]:
            for b in range(batch):
                places[b] = layout[i, table, u64(team[b])] + time[b] * layout[i, table + 1, u64(team[b])] + pairs[b]
        else:
            first, stride = layout[i, table, 0], layout[i, table + 1, 0]
            for b in range(batch):
                places[b] = first + time[b] * stride + pairs[b]

    for b in range(batch):
        step_keys[b] = _hash(keys[b], time[b] + 1)
    # Each read that may miss the cache has a loop of its own, in which the processor can wait for many at once.
    for i in range(n):
        width = layout[i, N_ACTIONS, 0]
        for b in range(batch):
            pairs[b] = states[i, b] * width + actions[i, b]
        find_pairs_in(i, EXECUTED)
        for b in range(batch):
            pairs[b] += executed[places[b]] - actions[i, b]
        find_pairs_in(i, REWARD)
        for b in range(batch):
            out[0, b] += reward[places[b]]
        if len(out) > detail:
            for b in range(batch):
                out[detail + i, b] = reward[places[b]]
                out[detail + n + i, b] = pairs[b] != states[i, b] * width + actions[i, b]
        find_pairs_in(i, USE)
        for j in range(k):
            for b in range(batch):
                out[u64(2 + j), b] += use[j, places[b]]
            if len(out) > detail:
                for b in range(batch):
                    out[detail + 2 * n + i * k + j, b] = use[j, places[b]]
        for b in range(batch):
            draws[b] = _hash(step_keys[b], i)
        find_pairs_in(i, ROWS)
        # `_next_state`, in parts. The first read of each array brings its entries into the cache.
        for b in range(batch):
            firsts[b] = u64(starts[places[b]])
        for b in range(batch):
            places[b] = firsts[b] + ((draws[b] >> u64(32)) * (u64(starts[places[b] + u64(1)]) - firsts[b]) >> u64(32))
        for b in range(batch):
            keeps[b] = moves[places[b], 2]
        for b in range(batch):
            keep = keeps[b] << u64(16) | u64(moves[places[b], 3])
            states[i, b] = moves[places[b], u64(draws[b] & u64(0xFFFFFFFF) >= keep)]
    _finish_step(limits, thresholds, adds_up, scenario, time, cumulative, was_violated, out)
    return -1


@kernel
def draw_tables(policies: PolicyTables, cohort_of: Ints, keys: Keys) -> Ints:
    """`(agents, episodes)`: the number of the table that each agent draws from its mixture."""
    drawn = np.empty((len(cohort_of), len(keys)), np.int64)
    start_keys = np.empty(len(keys), np.uint64)
    weights = policies.weights
    for b in range(len(keys)):
        start_keys[b] = _hash(keys[b], _START)
    for i in range(len(cohort_of)):
        low, high = policies.first[cohort_of[i]], policies.first[cohort_of[i] + 1]
        for b in range(len(keys)):
            drawn[i, b] = low
        if high > low + 1:
            for b in range(len(keys)):
                drawn[i, b] += _choose(weights, low, high - low, _uniform(start_keys[b], i))
    return drawn


@subroutine
def _draw_actions(probabilities: Floats, rows: Ints, width: int, step_keys: Keys, agent: int) -> None:
    """Replace the start of each of one agent's `rows` of probabilities by an action that is drawn from it."""
    for b in range(len(rows)):  # `_choose`, written out and without branches: a call here would double the time
        start = rows[b]
        left = _uniform(step_keys[b], agent)
        action = 0
        for passed in range(width - 1):
            left -= probabilities[u64(start + passed)]
            action += left >= 0
        while probabilities[u64(start + action)] == 0 and action > 0:
            action -= 1
        rows[b] = action


@kernel
def act(policies: PolicyTables, shapes: Ints, drawn: Ints, keys: Keys, t: int, states: Ints, actions: Ints) -> None:
    """Each agent's action, from its own table, its own state and its own random draw."""
    n, batch = states.shape
    step_keys = _step_keys(keys, t, t + 1)[0]
    for i in range(n):
        step_start = t * shapes[i, 0]
        width = shapes[i, 1]
        if len(policies.actions):
            for b in range(batch):
                actions[i, b] = policies.actions[u64(policies.starts[u64(drawn[i, b])] + step_start + states[i, b])]
        else:
            for b in range(batch):
                actions[i, b] = policies.starts[u64(drawn[i, b])] + (step_start + states[i, b]) * width
            _draw_actions(policies.probabilities, actions[i], width, step_keys, i)


@subroutine
def _look_up_pairs(tables: Tables, g: int, policies: PolicyTables, low: int, stop: int, t: int, pairs: Ints) -> bool:
    """For each state in the tables `low` to `stop`, the state-action pair that runs. Returns whether any earns."""
    layout = tables.layout
    n_states = layout[g, N_STATES]
    width = layout[g, N_ACTIONS]
    earns = False
    first_executed = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
    first_reward = layout[g, REWARD] + t * layout[g, REWARD + 1]
    for table in range(low, stop):
        for state in range(n_states):
            action = policies.actions[u64(policies.starts[u64(table)] + t * n_states + state)]
            pair = state * width + tables.executed[u64(first_executed + state * width + action)]
            pairs[u64((table - low) * n_states + state)] = pair
            earns |= tables.reward[u64(first_reward + pair)] != 0
    return earns


@kernel
def play(
    tables: Tables,
    keep: Keys,
    outcomes: Ints,
    type_of: Ints,
    resources: Ints,
    amounts: Floats,
    policies: PolicyTables,
    drawn: Ints,
    policy_keys: Keys,
    keys: Keys,
    states: Ints,
    first_step: int,
    totals: Floats,
) -> None:
    """What `act` and `step` give in turn, to the last bit: `(steps, 1 + k, episodes)` rewards and use, into `totals`.

    Under a plan no agent waits for another, so each runs through all these steps while its tables are in cache.
    `resources` and `amounts` are those of `nonzero_use`; or `resources` is empty, and `amounts` has all the use.
    """
    n, batch = states.shape
    layout = tables.layout
    starts = tables.starts
    executed = tables.executed
    reward = tables.reward
    table_starts = policies.starts
    table_actions = policies.actions
    probabilities = policies.probabilities
    step_keys = _step_keys(keys, first_step, first_step + len(totals))
    policy_step_keys = _step_keys(policy_keys, first_step, first_step + len(totals))
    # A place is where an episode's table starts: in `known_pairs`, or among all the policies' entries.
    places = np.empty(batch, np.int64)
    pairs = np.empty(batch, np.int64)
    draws = np.empty(batch, np.uint64)
    known_pairs = np.empty(batch, np.int64)
    for i in range(n):
        g = type_of[i]
        n_states = layout[g, N_STATES]
        width = layout[g, N_ACTIONS]
        low = high = drawn[i, 0]
        for b in range(batch):
            low, high = min(low, drawn[i, b]), max(high, drawn[i, b])
        # With few tables and states, it pays to look up each one's action once for all episodes.
        by_state = len(table_actions) > 0 and 2 * (high + 1 - low) * n_states <= batch
        for b in range(batch):
            places[b] = (drawn[i, b] - low) * n_states if by_state else table_starts[u64(drawn[i, b])]
        for passed in range(len(totals)):
            t = first_step + passed
            earns = True
            first = layout[g, EXECUTED] + t * layout[g, EXECUTED + 1]
            if by_state:
                earns = _look_up_pairs(tables, g, policies, low, high + 1, t, known_pairs)
                for b in range(batch):
                    pairs[b] = known_pairs[u64(places[b] + states[i, b])]
            elif len(table_actions):
                for b in range(batch):
                    pair = states[i, b] * width
                    action = table_actions[u64(places[b] + t * n_states + states[i, b])]
                    pairs[b] = pair + executed[u64(first + pair + action)]
            else:
                for b in range(batch):
                    pairs[b] = places[b] + (t * n_states + states[i, b]) * width
                _draw_actions(probabilities, pairs, width, policy_step_keys[passed], i)
                for b in range(batch):
                    pairs[b] = states[i, b] * width + executed[u64(first + states[i, b] * width + pairs[b])]
            if earns:
                first = layout[g, REWARD] + t * layout[g, REWARD + 1]
                for b in range(batch):
                    totals[passed, 0, b] += reward[u64(first + pairs[b])]
            first = layout[g, USE] + t * layout[g, USE + 1]
            for j in range(len(amounts)):
                if len(resources):
                    for b in range(batch):
                        entry = u64(first + pairs[b])
                        totals[passed, u64(1 + resources[j, entry]), b] += amounts[j, entry]
                else:
                    for b in range(batch):
                        totals[passed, u64(1 + j), b] += amounts[j, u64(first + pairs[b])]
            for b in range(batch):
                draws[b] = _hash(step_keys[passed, b], i)
            first = layout[g, ROWS] + t * layout[g, ROWS + 1]
            for b in range(batch):
                states[i, b] = _next_state(starts, keep, outcomes, u64(first + pairs[b]), draws[b])
