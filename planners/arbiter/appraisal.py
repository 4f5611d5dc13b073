"""What each action is worth to its agent, and what it takes of the limits: the tables that the arbiter decides by.

All types lie end to end. Action `a` in state `s` of type `g` is the pair `first_pair[g] + s * n_actions + a`, and the
state itself is numbered as in `Tables.initial`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE, Tables

THRIFTIEST = 0
SAFEST = 1
# Whether an agent forgoes or takes the uses that just break even at a budget's price.
SPARING = 0
LAVISH = 1


class Terms(NamedTuple):
    """What use costs in each step."""

    prices: Floats
    """`(horizon, k)`."""
    weights: Floats
    """`(horizon, k)`, all positive. They add the resources up to one amount."""
    budgets: Ints
    """The resources whose use adds up over the steps."""
    leeway: Floats
    """`(horizon, budgets)`: how far a budget's price may move, down or up, to keep spending on course."""


class Appraisal(NamedTuple):
    """The tables have a row per step."""

    worth: Floats
    """By pair: the reward and what follows, less later use at its price, and budgets at their lowest. Or -inf."""
    priority: NDArray[np.float32]
    """By pair: the least gain per unit of weighted claim added, over the state's actions that claim less."""
    claim: Floats
    """By pair and resource: the use. For a budget, plus the most that the safest actions can use afterwards."""
    spent: Floats
    """By pair and budget: the use alone."""
    expected: Floats
    """`(2, horizon, pairs, budgets)`: the use, plus what is expected afterwards from a SPARING or a LAVISH agent."""
    start: Ints
    """By state: its THRIFTIEST action, of least weighted claim, and its SAFEST, which first of all takes least."""


@subroutine
def _at(layout: Ints, g: int, table: int, t: int) -> int:
    return int(layout[g, table] + t * layout[g, table + 1])


@kernel
def back_up(
    tables: Tables,
    first_pair: Ints,
    prices: Floats,
    budgets: Ints,
    low: int,
    high: int,
    worth: Floats,
    expected: Floats,
) -> None:
    """Backward induction at `(horizon, k)` prices, for the types `low` to `high`.

    For each allowed pair it writes the reward plus the priced value of what follows to `worth`, and the use of each
    budget from there on to `expected`.
    """
    layout = tables.layout
    horizon, k = prices.shape
    for g in range(low, high):
        n_states, n_actions = layout[g, N_STATES], layout[g, N_ACTIONS]
        values = np.zeros((horizon + 1, n_states))
        best_pairs = np.zeros((horizon, n_states), np.int64)
        for t in range(horizon - 1, -1, -1):
            rewards = _at(layout, g, REWARD, t)
            uses = _at(layout, g, USE, t)
            rows = _at(layout, g, ROWS, t)
            executed = _at(layout, g, EXECUTED, t)
            values[t] = -np.inf
            for entry in range(n_states * n_actions):
                s, action = divmod(entry, n_actions)
                if tables.executed[executed + entry] != action:
                    continue
                pair = first_pair[g] + entry
                value = tables.reward[rewards + entry]
                for b, j in enumerate(budgets):
                    expected[t, pair, b] = tables.use[j, uses + entry]
                if t + 1 < horizon:
                    for move in range(tables.starts[rows + entry], tables.starts[rows + entry + 1]):
                        chance = tables.probability[move]
                        target = tables.next_state[move]
                        value += chance * values[t + 1, target]
                        for b in range(len(budgets)):
                            expected[t, pair, b] += chance * expected[t + 1, best_pairs[t + 1, target], b]
                worth[t, pair] = value
                for j in range(k):
                    value -= prices[t, j] * tables.use[j, uses + entry]
                if value > values[t, s]:
                    values[t, s] = value
                    best_pairs[t, s] = pair


@kernel
def appraise(tables: Tables, first_pair: Ints, terms: Terms, low: int, high: int, out: Appraisal) -> None:
    """Complete the types `low` to `high`, once `back_up` has written `out.worth` and `out.expected`."""
    layout = tables.layout
    horizon, k = terms.prices.shape
    for g in range(low, high):
        n_states = layout[g, N_STATES]
        n_actions = layout[g, N_ACTIONS]
        first_state = layout[g, INITIAL]
        reserved = np.zeros((horizon + 1, n_states, len(terms.budgets)))
        amounts = np.empty(n_actions)
        for t in range(horizon - 1, -1, -1):
            uses = _at(layout, g, USE, t)
            rows = _at(layout, g, ROWS, t)
            for entry in range(n_states * n_actions):
                pair = first_pair[g] + entry
                if out.worth[t, pair] == -np.inf:
                    continue
                for j in range(k):
                    out.claim[t, pair, j] = tables.use[j, uses + entry]
                for b, j in enumerate(terms.budgets):
                    use = out.claim[t, pair, j]
                    most_later = -np.inf
                    for move in range(tables.starts[rows + entry], tables.starts[rows + entry + 1]):
                        most_later = max(most_later, reserved[t + 1, tables.next_state[move], b])
                    out.spent[t, pair, b] = use
                    out.claim[t, pair, j] = use + most_later
                    out.worth[t, pair] += terms.leeway[t, b] * out.expected[SPARING, t, pair, b]
                    out.worth[t, pair] -= terms.prices[t, j] * use

            for s in range(n_states):
                first = first_pair[g] + s * n_actions
                thriftiest, safest = _starts(out.worth, out.claim, terms.weights, t, first, amounts)
                out.start[t, first_state + s, THRIFTIEST] = thriftiest
                out.start[t, first_state + s, SAFEST] = safest
                _prioritise(out.worth, out.claim, terms.weights, t, first, amounts, out.priority)
                for b, j in enumerate(terms.budgets):
                    reserved[t, s, b] = out.claim[t, first + safest, j]


@subroutine
def _starts(worth: Floats, claim: Floats, weights: Floats, t: int, first: int, amounts: Floats) -> tuple[int, int]:
    """A state's thriftiest and safest action. Writes each allowed action's weighted claim to `amounts`.

    The two differ where an action gives one resource but takes another.
    """
    thriftiest = safest = 0
    least_net = (np.inf, np.inf)
    least_taken = (np.inf, np.inf, np.inf)
    for action in range(len(amounts)):
        pair = first + action
        if worth[t, pair] == -np.inf:
            continue
        net = taken = 0.0
        for j in range(weights.shape[1]):
            net += weights[t, j] * claim[t, pair, j]
            taken += weights[t, j] * max(claim[t, pair, j], 0.0)
        amounts[action] = net
        if (net, -worth[t, pair]) < least_net:
            thriftiest = action
            least_net = (net, -worth[t, pair])
        if (taken, net, -worth[t, pair]) < least_taken:
            safest = action
            least_taken = (taken, net, -worth[t, pair])
    return thriftiest, safest


@subroutine
def _prioritise(
    worth: Floats, claim: Floats, weights: Floats, t: int, first: int, amounts: Floats, priority: NDArray[np.float32]
) -> None:
    """On the upper hull of (claim, worth) this is the slope that leads to the action: a knapsack's greedy order.

    What a switch frees of one resource is not set against what it takes of another, since nobody may want it.
    """
    for pair in range(first, first + len(amounts)):
        if worth[t, pair] == -np.inf:
            continue
        slope = np.inf
        for other in range(first, first + len(amounts)):
            if worth[t, other] > -np.inf and amounts[other - first] < amounts[pair - first]:
                added = 0.0
                for j in range(weights.shape[1]):
                    added += weights[t, j] * max(claim[t, pair, j] - claim[t, other, j], 0.0)
                slope = min(slope, (worth[t, pair] - worth[t, other]) / added)
        priority[t, pair] = slope if slope > 0 else 0.0


@kernel
def unavoidable_claims(tables: Tables, first_pair: Ints, counts: Ints, appraisal: Appraisal) -> Floats:
    """`(horizon, k)`: the most that the team's safest actions claim, in any states that the agents can reach."""
    layout = tables.layout
    horizon, _, k = appraisal.claim.shape
    total = np.zeros((horizon, k))
    most = np.empty(k)
    for g in range(len(counts)):
        n_states = layout[g, N_STATES]
        n_actions = layout[g, N_ACTIONS]
        first_state = layout[g, INITIAL]
        reached = np.zeros((horizon + 1, n_states), np.bool_)
        for s in range(n_states):
            reached[0, s] = tables.initial[first_state + s] > 0
        for t in range(horizon):
            most[:] = -np.inf
            for s in range(n_states):
                if not reached[t, s]:
                    continue
                safest = first_pair[g] + s * n_actions + appraisal.start[t, first_state + s, SAFEST]
                for j in range(k):
                    most[j] = max(most[j], appraisal.claim[t, safest, j])
                for entry in range(s * n_actions, (s + 1) * n_actions):
                    if appraisal.worth[t, first_pair[g] + entry] > -np.inf:
                        row = _at(layout, g, ROWS, t) + entry
                        for move in range(tables.starts[row], tables.starts[row + 1]):
                            reached[t + 1, tables.next_state[move]] = True
            for j in range(k):
                total[t, j] += counts[g] * most[j]
    return total
