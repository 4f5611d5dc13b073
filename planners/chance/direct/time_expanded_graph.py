"""The team as Direct sees it: each type as a time-expanded graph, with a slot for each amount that it can use.

`mmdp_gym.planners.chance.direct.responses` explains the graphs. Here a policy is a row with the choice of each node.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.kernels.compile import in_slices
from mmdp_gym.model.lattice import Grid
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, N_STATES, REWARD, ROWS, USE
from mmdp_gym.planners.chance.direct.responses import Graphs, follow_each, respond_each
from mmdp_gym.plans.policies import Policies

# About 1 GB while the graphs are built.
_MAX_EDGES = 10_000_000
# A type's total of a budget takes at most this many slots if they are exact, and about this many if rounded up.
_EXACT_TOTALS, _ROUNDED_TOTALS = 2048, 256


class TooLargeError(Exception):
    """The graphs would not fit in memory."""


class _Walk(NamedTuple):
    """The nodes, arcs and edges of all types, as found step by step or as sorted by type."""

    node_type: Ints
    node_step: Ints
    node_state: Ints
    arc_node: Ints
    arc_action: Ints
    edge_arc: Ints
    edge_target: Ints
    """-1 at the end of the episode."""
    edge_chance: Floats


class _Slots(NamedTuple):
    """Some slots, sorted by type, constraint and amount."""

    types: Ints
    constraints: Ints
    amounts: Floats


class TimeExpandedGraph:
    """Raises TooLargeError.

    Attributes:
        amounts, constraints: `(types, slots)`, what each slot stands for. Rows are padded with zeros.
        edges: `(types, constraints + 1)`, where each constraint's slots begin.
        work: by type, about how many numbers a best response reads.
    """

    def __init__(self, problem: Problem, elsewhere: Policies) -> None:
        """`elsewhere` has one table for each type, which says what to do in states that cannot be reached."""
        self.problem, self._elsewhere = problem, elsewhere
        self._walk = walk = _sorted_by_type(_walk(problem))
        n_types, tables, adds_up = len(problem.types), problem.tables, problem.constraints.cumulative
        self._arc_type, self._arc_step = walk.node_type[walk.arc_node], walk.node_step[walk.arc_node]
        first_node, first_arc = offsets(np.bincount(walk.node_type)), offsets(np.bincount(walk.arc_node))
        self._cell = walk.node_step * tables.layout[walk.node_type, N_STATES] + walk.node_state
        self.n_nodes: Ints = np.diff(first_node)

        arcs = self._arc_type, self._arc_step, walk.node_state[walk.arc_node], walk.arc_action
        use = tables.use[:, _entries(problem, USE, *arcs)]
        per_step = [self._step_slots(j, use[j]) for j in np.flatnonzero(~adds_up).tolist()]
        budgets = [self._budget_slots(j, use[j]) for j in np.flatnonzero(adds_up).tolist()]
        places = self._lay_out([slots for slots, _ in per_step] + [slots for slots, _, _ in budgets])
        arc_slots = [place[slot] for place, (_, slot) in zip(places, per_step, strict=False)]

        edge_type, starts = self._arc_type[walk.edge_arc], tables.layout[walk.node_type, INITIAL]
        self.graphs = Graphs(
            first_node=first_node,
            initial=np.where(walk.node_step == 0, tables.initial[starts + walk.node_state], 0.0),
            first_arc=first_arc.astype(np.int32),
            reward=tables.reward[_entries(problem, REWARD, *arcs)],
            slots=np.array(arc_slots, np.int32).reshape(-1, first_arc[-1]).T.copy(),
            first_edge=offsets(np.bincount(walk.edge_arc)).astype(np.int32),
            target=np.where(
                walk.edge_target < 0, self.n_nodes[edge_type], walk.edge_target - first_node[edge_type]
            ).astype(np.int32),
            chance=walk.edge_chance,
            spent=np.array([spent for _, spent, _ in budgets], np.int32).reshape(-1, first_arc[-1]),
            span=np.array([span for _, _, span in budgets], np.int32).reshape(-1, first_node[-1]),
            budget_slots=self.edges[:, problem.constraint_of[0, adds_up, None] + np.arange(2)].copy(),
        )
        totals = np.diff(self.graphs.budget_slots).reshape(n_types, -1).sum(axis=1)
        self.work: Ints = np.bincount(edge_type) * (1 + totals // 2) + np.bincount(self._arc_type) * (1 + len(per_step))

    def follow(self, types: Ints, choices: Ints) -> tuple[Floats, Floats]:
        """For each row: the expected return, and the chance of each slot."""
        values, chances = np.empty(len(types)), np.empty((len(types), self.amounts.shape[1]))

        def run(low: int, high: int) -> None:
            follow_each(self.graphs, types[low:high], choices[low:high], chances[low:high], values[low:high])

        in_slices(run, len(types), self.work[types].sum() / 4)
        return values, chances

    def respond(self, types: Ints, costs: Floats, choices: Ints) -> Ints:
        """For each row, better choices under a cost for each slot."""
        better = choices.copy()

        def run(low: int, high: int) -> None:
            respond_each(self.graphs, types[low:high], costs[low:high], better[low:high])

        in_slices(run, len(types), self.work[types].sum())
        return better

    def per_constraint(self, types: Ints, figures: Floats) -> Floats:
        """Add up `(rows, slots)` figures, which are 0 in the padding, into `(rows, constraints)`."""
        starts = self.edges[types, :-1] + np.arange(len(types))[:, None] * figures.shape[1]
        return np.add.reduceat(figures.ravel(), starts.ravel()).reshape(starts.shape)

    def capped_amounts(self, beyond: Floats) -> Floats:
        """The amounts, but at most `beyond` above what breaks a limit whatever the other agents do."""
        least = np.take_along_axis(self.amounts, self.edges[:, :-1], axis=1)
        room = np.maximum(self.problem.constraints.thresholds.max(axis=0) - self.problem.type_counts @ least, 0)
        caps = np.take_along_axis(least + room + beyond, self.constraints, axis=1)
        capped: Floats = np.minimum(self.amounts, caps)
        return capped

    def choices_of(self, policies: Policies) -> Ints:
        """A row for each of the tables, which must hold allowed actions."""
        types = np.repeat(policies.cohort_types, np.diff(policies.first))
        table, node, column = self._nodes_of(types)
        actions = policies.entries[policies.packed.starts[table] + self._cell[node]]
        width = int(self.problem.type_shapes[:, 1].max())
        arcs = (self._walk.arc_node * width + self._walk.arc_action).searchsorted(node * width + actions)
        choices = np.zeros((len(types), self.n_nodes.max()), np.int32)
        choices[table, column] = arcs - self.graphs.first_arc[node]
        return choices

    def policies(self, cohort_of: Ints, first: Ints, weights: Floats, types: Ints, choices: Ints) -> Policies:
        """As the constructor of Policies, from a type and a row of choices for each table."""
        starts = self._elsewhere.packed.starts
        sizes = np.diff(starts)[types]
        entries = self._elsewhere.entries[spans(starts[types], sizes)]
        table, node, column = self._nodes_of(types)
        arcs = self.graphs.first_arc[node] + choices[table, column]
        entries[offsets(sizes)[table] + self._cell[node]] = self._walk.arc_action[arcs]
        return Policies(self.problem, cohort_of, first, weights, entries)

    def unmixed(self, choices: Ints) -> Policies:
        """From a row of choices for each agent. Equal agents with equal choices form a cohort."""
        types = self.problem.type_of.astype(np.int64)
        keys = np.column_stack([types, choices])
        _, first, cohort_of = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
        return self.policies(cohort_of, np.arange(len(first) + 1), np.ones(len(first)), types[first], choices[first])

    def _nodes_of(self, types: Ints) -> tuple[Ints, Ints, Ints]:
        """For every node of every row: the row, the node, and its number within its type."""
        counts = self.n_nodes[types]
        table, node = np.repeat(np.arange(len(types)), counts), spans(self.graphs.first_node[types], counts)
        return table, node, node - self.graphs.first_node[types][table]

    def _step_slots(self, resource: int, use: Floats) -> tuple[_Slots, Ints]:
        """A slot for each amount of each type and step, and each arc's slot among them."""
        horizon, amounts = self.problem.horizon, np.unique(use)
        arc_keys = (self._arc_type * horizon + self._arc_step) * len(amounts) + amounts.searchsorted(use)
        keys = np.unique(arc_keys)
        types, steps, ranks = np.unravel_index(keys, (len(self.n_nodes), horizon, len(amounts)))
        return _Slots(types, self.problem.constraint_of[steps, resource], amounts[ranks]), keys.searchsorted(arc_keys)

    def _budget_slots(self, resource: int, use: Floats) -> tuple[_Slots, Ints, Ints]:
        """Evenly spaced totals for each type, from the sum of each step's least use; and `spent` and `span`."""
        problem, walk, constraint = self.problem, self._walk, self.problem.constraint_of[0, resource]
        shape = len(self.n_nodes), problem.horizon
        stage_starts = offsets(np.bincount(self._arc_type * problem.horizon + self._arc_step))
        least = np.minimum.reduceat(use, stage_starts[:-1]).reshape(shape)
        extra = use - least[self._arc_type, self._arc_step]
        room = problem.constraints.thresholds[:, constraint].max() - problem.type_counts @ least.sum(axis=1)
        # Any amount that breaks the budget alone is as bad as any other, and must not coarsen the rest.
        ruinous, spent, units = extra > max(room, 0), np.empty(len(use), np.int64), np.empty(shape[0])
        for g in range(shape[0]):
            stages = stage_starts[g * problem.horizon : (g + 1) * problem.horizon + 1]
            arcs = slice(stages[0], stages[-1])
            own = np.where(ruinous[arcs], 0.0, extra[arcs])
            most = np.maximum.reduceat(np.minimum(extra[arcs], max(room, 0)), stages[:-1] - stages[0]).sum()
            rounded = most / max(_ROUNDED_TOTALS, 8 * problem.horizon)
            grid = Grid.of(own, max(_EXACT_TOTALS * own.max() / (most or 1.0), 1), rounded)
            units[g] = grid.unit if own.any() else max(room, 0) * 2 or extra[arcs].max()
            spent[arcs] = np.where(ruinous[arcs], np.clip(room, 0, most) // (units[g] or 1.0) + 1, grid.levels(own))
        tops = np.maximum.reduceat(spent, stage_starts[:-1]).reshape(shape)
        counts = tops.sum(axis=1) + 1
        types = np.repeat(np.arange(shape[0]), counts)
        amounts = least.sum(axis=1)[types] + spans(0 * counts, counts) * units[types]
        span = (tops.cumsum(axis=1) - tops + 1)[walk.node_type, walk.node_step]
        return _Slots(types, np.full(len(types), constraint), amounts), spent, span

    def _lay_out(self, resources: list[_Slots]) -> list[Ints]:
        """Put each type's slots in one row, by constraint. Returns where each resource's slots went."""
        types, constraints, amounts = map(np.concatenate, zip(*resources, strict=True))
        shape = len(self.n_nodes), len(self.problem.limits)
        counts = np.bincount(types * shape[1] + constraints, minlength=shape[0] * shape[1]).reshape(shape)
        self.edges: Ints = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        if shape[0] * self.edges.max() > _MAX_EDGES:
            raise TooLargeError
        places = np.empty(len(types), np.int64)
        places[np.lexsort((constraints, types))] = spans(0 * self.edges[:, -1], self.edges[:, -1])
        self.amounts: Floats = np.zeros((shape[0], self.edges.max()))
        self.constraints: Ints = np.zeros(self.amounts.shape, np.int64)
        self.amounts[types, places], self.constraints[types, places] = amounts, constraints
        return np.split(places, offsets([len(slots.types) for slots in resources])[1:-1])


def _entries(problem: Problem, table: int, types: Ints, step: Ints | int, states: Ints, actions: Ints) -> Ints:
    """Where some arcs lie in one of the packed tables."""
    start, stride, n_actions = (problem.tables.layout[:, column][types] for column in (table, table + 1, N_ACTIONS))
    entries: Ints = start + step * stride + states * n_actions + actions
    return entries


def _walk(problem: Problem) -> _Walk:
    """Follow every allowed action of every type, a step at a time."""
    tables, n_types = problem.tables, len(problem.types)
    if 2 * n_types * problem.horizon > _MAX_EDGES:
        raise TooLargeError
    n_states = tables.layout[:, N_STATES]
    first_state, type_of_state = offsets(n_states), np.repeat(np.arange(n_types), n_states)
    reached = tables.initial[spans(tables.layout[:, INITIAL], n_states)] > 0
    steps, n_nodes, n_arcs, n_edges = [], 0, 0, 0
    for t in range(problem.horizon):
        types = type_of_state[reached]
        states, n_actions = np.flatnonzero(reached) - first_state[types], tables.layout[types, N_ACTIONS]
        node, action = np.repeat(np.arange(len(types)), n_actions), spans(0 * n_actions, n_actions)
        allowed = tables.executed[_entries(problem, EXECUTED, types[node], t, states[node], action)] == action
        node, action = node[allowed], action[allowed]
        if t + 1 < problem.horizon:
            rows = _entries(problem, ROWS, types[node], t, states[node], action)
            outcomes = tables.starts[rows + 1] - tables.starts[rows]
            if (n_edges := n_edges + outcomes.sum()) > _MAX_EDGES:
                raise TooLargeError
            arc, entries = np.repeat(np.arange(len(node)), outcomes), spans(tables.starts[rows], outcomes)
            successors = first_state[types[node]][arc] + tables.next_state[entries]
            reached = np.zeros_like(reached)
            reached[successors] = True
            target, chance = (n_nodes + len(types) + reached.cumsum() - 1)[successors], tables.probability[entries]
        else:
            arc, target, chance = np.arange(len(node)), np.full(len(node), -1), np.ones(len(node))
        steps.append(_Walk(types, np.full(len(types), t), states, n_nodes + node, action, n_arcs + arc, target, chance))
        n_nodes, n_arcs = n_nodes + len(types), n_arcs + len(node)
    return _Walk._make(map(np.concatenate, zip(*steps, strict=True)))


def _sorted_by_type(walk: _Walk) -> _Walk:
    def order_and_places(keys: Ints) -> tuple[Ints, Ints]:
        order, places = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
        places[order] = np.arange(len(keys))
        return order, places

    nodes, node_place = order_and_places(walk.node_type)
    arcs, arc_place = order_and_places(node_place[walk.arc_node])
    edges = np.argsort(arc_place[walk.edge_arc], kind="stable")
    return _Walk(
        walk.node_type[nodes],
        walk.node_step[nodes],
        walk.node_state[nodes],
        node_place[walk.arc_node[arcs]],
        walk.arc_action[arcs],
        arc_place[walk.edge_arc[edges]],
        np.append(node_place, -1)[walk.edge_target[edges]],
        walk.edge_chance[edges],
    )
