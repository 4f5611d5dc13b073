"""Best responses when each amount of use has its own cost: the subproblem of the Direct planner.

An agent is a time-expanded graph. A node is a reachable (step, state), an arc an action allowed there, and an edge one
of its outcomes. A policy is the arc that each node chooses. A slot is an amount that the agent may use towards a
constraint: a policy gives each slot a chance, and the planner gives each a cost.

For per-step limits the response is exact. A budget's cost falls on the agent's total use, which its policy cannot see.
So each node takes the arc that is best on average over the use so far, as distributed under the policy that is being
replaced. Going backwards, that never does worse than that policy.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.kernels.compile import kernel, subroutine

# Arcs that are not chosen pass on this share of the flow, so that every node has a history to go by.
_OFF_POLICY_SHARE = 1e-14
# Taking that share again and again would underflow.
_MIN_FLOW = 1e-200


class Graphs(NamedTuple):
    """All types end to end, each with its nodes in order of time. Targets and slots are counted within a type.

    The last step's arcs lead to one more node, which ends the episode.
    """

    first_node: Ints
    initial: Floats
    first_arc: Ints
    reward: Floats
    slots: Ints
    """`(arcs, per-step resources)`."""
    first_edge: Ints
    target: Ints
    chance: Floats
    spent: Ints
    """`(budgets, arcs)`: by how many slots an arc raises the total."""
    span: Ints
    """`(budgets, nodes)`: how many totals are possible on arriving at a node."""
    budget_slots: Ints
    """`(types, budgets, 2)`: where a budget's slots begin and end."""


@subroutine
def _use_so_far(graphs: Graphs, g: int, b: int, policy: Ints, off_policy_share: float) -> Floats:
    """`[node, total]`: the chance of each total of budget `b`, given that the agent arrives at the node."""
    first = graphs.first_node[g]
    n_nodes = graphs.first_node[g + 1] - graphs.first_node[g]
    joint = np.zeros((n_nodes + 1, graphs.budget_slots[g, b, 1] - graphs.budget_slots[g, b, 0]))
    for node in range(n_nodes):
        joint[node, 0] += graphs.initial[first + node]
        span = graphs.span[b, first + node]
        flow = 0.0
        for total in range(span):
            flow += joint[node, total]
        if flow == 0:
            continue
        for total in range(span):
            joint[node, total] /= flow
        for arc in range(graphs.first_arc[first + node], graphs.first_arc[first + node + 1]):
            share = 1.0 if arc == graphs.first_arc[first + node] + policy[node] else off_policy_share
            if share == 0:
                continue
            spent = graphs.spent[b, arc]
            for edge in range(graphs.first_edge[arc], graphs.first_edge[arc + 1]):
                target = u64(graphs.target[edge])
                passed = max(flow * share * graphs.chance[edge], _MIN_FLOW)
                for total in range(span):
                    joint[target, u64(total + spent)] += passed * joint[u64(node), u64(total)]
    return joint


@subroutine
def follow(graphs: Graphs, g: int, policy: Ints, chances: Floats, scratch: Floats) -> float:
    """A policy's expected return. Writes the chance of each slot; `scratch` has room for a number per node."""
    first = graphs.first_node[g]
    n_nodes = graphs.first_node[g + 1] - graphs.first_node[g]
    for slot in range(len(chances)):
        chances[slot] = 0.0
    for node in range(n_nodes):
        scratch[node] = graphs.initial[u64(first + node)]
    value = 0.0
    for node in range(n_nodes):
        flow = scratch[node]
        if flow == 0:
            continue
        arc = u64(graphs.first_arc[u64(first + node)] + policy[node])
        value += flow * graphs.reward[arc]
        for j in range(graphs.slots.shape[1]):
            chances[u64(graphs.slots[arc, j])] += flow
        for edge in range(graphs.first_edge[arc], graphs.first_edge[arc + u64(1)]):
            scratch[u64(graphs.target[u64(edge)])] += flow * graphs.chance[u64(edge)]
    for b in range(len(graphs.spent)):
        totals = _use_so_far(graphs, g, b, policy, 0.0)[n_nodes]
        for total in range(len(totals)):
            chances[graphs.budget_slots[g, b, 0] + total] = totals[total]
    return value


@subroutine
def _gain(graphs: Graphs, arc: np.uint64, costs: Floats, to_go: Floats) -> float:
    """An arc's return to the end, less the costs of per-step use."""
    gain = graphs.reward[arc]
    for j in range(graphs.slots.shape[1]):
        gain -= costs[u64(graphs.slots[arc, j])]
    for edge in range(graphs.first_edge[arc], graphs.first_edge[arc + u64(1)]):
        gain += graphs.chance[u64(edge)] * to_go[u64(graphs.target[u64(edge)])]
    return float(gain)


@subroutine
def _respond_with_budgets(graphs: Graphs, g: int, costs: Floats, policy: Ints, to_go: Floats) -> None:
    first = graphs.first_node[g]
    n_nodes = graphs.first_node[g + 1] - graphs.first_node[g]
    n_budgets = len(graphs.spent)
    so_far = [_use_so_far(graphs, g, b, policy, _OFF_POLICY_SHARE) for b in range(n_budgets)]
    # [budget][node, total]: the cost still to come.
    to_pay = [np.zeros(joint.shape) for joint in so_far]
    for b in range(n_budgets):
        for total in range(len(to_pay[b][n_nodes])):
            to_pay[b][n_nodes, total] = costs[graphs.budget_slots[g, b, 0] + total]
    for node in range(n_nodes - 1, -1, -1):
        low = graphs.first_arc[first + node]
        best = -np.inf
        for arc in range(low, graphs.first_arc[first + node + 1]):
            net = gain = _gain(graphs, u64(arc), costs, to_go)
            for b in range(n_budgets):
                history = so_far[b]
                later = to_pay[b]
                spent = graphs.spent[b, arc]
                for edge in range(graphs.first_edge[arc], graphs.first_edge[arc + 1]):
                    target = u64(graphs.target[edge])
                    cost = 0.0
                    for total in range(graphs.span[b, first + node]):
                        cost += history[u64(node), u64(total)] * later[target, u64(total + spent)]
                    net -= graphs.chance[edge] * cost
            if net > best:
                best = net
                policy[node] = arc - low
                to_go[node] = gain
        arc = low + policy[node]
        for b in range(n_budgets):
            later = to_pay[b]
            spent = graphs.spent[b, arc]
            for edge in range(graphs.first_edge[arc], graphs.first_edge[arc + 1]):
                target = u64(graphs.target[edge])
                chance = graphs.chance[edge]
                for total in range(graphs.span[b, first + node]):
                    later[u64(node), u64(total)] += chance * later[target, u64(total + spent)]


@subroutine
def respond(graphs: Graphs, g: int, costs: Floats, policy: Ints, scratch: Floats) -> None:
    """Replace `policy` by one with more return less cost."""
    first = graphs.first_node[g]
    n_nodes = graphs.first_node[g + 1] - graphs.first_node[g]
    scratch[n_nodes] = 0.0
    if len(graphs.spent):
        _respond_with_budgets(graphs, g, costs, policy, scratch)
        return
    # `_gain`, written out over plain arrays: this loop is most of Direct's time.
    first_arc = graphs.first_arc
    reward = graphs.reward
    slots = graphs.slots
    first_edge = graphs.first_edge
    target = graphs.target
    chance = graphs.chance
    for node in range(n_nodes - 1, -1, -1):
        low = first_arc[u64(first + node)]
        best = -np.inf
        choice = 0
        for option in range(first_arc[u64(first + node + 1)] - low):
            arc = u64(low + option)
            gain = reward[arc]
            for j in range(slots.shape[1]):
                gain -= costs[u64(slots[arc, j])]
            edge = u64(first_edge[arc])
            end = u64(first_edge[arc + u64(1)])
            while edge < end:
                gain += chance[edge] * scratch[u64(target[edge])]
                edge += u64(1)
            choice = option if gain > best else choice
            best = max(best, gain)
        policy[u64(node)] = choice
        scratch[u64(node)] = best


@kernel
def respond_each(graphs: Graphs, types: Ints, costs: Floats, policies: Ints) -> None:
    """`respond`, for a row of each array at a time."""
    scratch = np.empty(policies.shape[1] + 1)
    for row in range(len(types)):
        respond(graphs, types[row], costs[row], policies[row], scratch)


@kernel
def follow_each(graphs: Graphs, types: Ints, policies: Ints, chances: Floats, values: Floats) -> None:
    """`follow`, for a row of each array at a time."""
    scratch = np.zeros(policies.shape[1] + 1)
    for row in range(len(types)):
        values[row] = follow(graphs, types[row], policies[row], chances[row], scratch)


@kernel
def scatter_add(rows: Ints, factors: Floats, figures: Floats, totals: Floats) -> None:
    """Add `factors[i] * figures[i]` to `totals[rows[i]]`. A sparse matrix would take longer to build than this runs."""
    for index in range(len(rows)):
        row = rows[index]
        factor = factors[index]
        for column in range(figures.shape[1]):
            totals[row, column] += factor * figures[index, column]
