"""The team as Direct sees it: each type as a time-expanded graph, with a slot for each amount that it can use.

`mmdp_gym.planners.chance.direct.responses` explains the graphs. Here a policy is a row with the choice of each node.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.kernels.compile import in_slices
from mmdp_gym.model.lattice import Grid
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import EXECUTED, INITIAL, N_ACTIONS, REWARD, ROWS, USE
from mmdp_gym.planners.chance.direct.responses import Graphs, follow_each, respond_each
from mmdp_gym.planners.chance.direct.settings import GraphSettings
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock


class TooLargeError(Exception):
    """The graphs would not fit in memory, or in the time that is left."""


class _Arcs(NamedTuple):
    """The allowed actions in the reachable states, sorted by type, step and state."""

    types: Ints
    steps: Ints
    states: Ints
    actions: Ints


class _Slots(NamedTuple):
    """Some slots, sorted by type, constraint and amount."""

    types: Ints
    constraints: Ints
    amounts: Floats


class TimeExpandedGraph:
    """Raises TooLargeError.

    Attributes:
        amounts, constraints: `(types, slots)`, what each slot stands for. Rows are padded with amounts of 0.
        edges: `(types, constraints + 1)`, where each constraint's slots begin.
        work: by type, about how many numbers a best response reads.
    """

    def __init__(self, problem: Problem, elsewhere: Policies, clock: Clock, settings: GraphSettings) -> None:
        """`elsewhere` has one table for each type, which says what to do in states that cannot be reached."""
        self._settings = settings
        self.problem = problem
        self._elsewhere = elsewhere
        tables = problem.tables
        adds_up = problem.constraints.cumulative
        n_states = problem.type_shapes[:, 0]
        resources = _step_resources(problem)
        first_cell = problem.horizon * offsets(n_states)
        max_entries = min(settings.max_graph_entries, settings.entries_per_second * clock.remaining)
        is_reached = _reached_cells(problem, resources.shape[1] + adds_up.sum(), clock, max_entries)
        cells = np.flatnonzero(is_reached)
        node_of = offsets(is_reached)
        first_node = node_of[first_cell]
        self.n_nodes: Ints = np.diff(first_node)
        types = np.repeat(np.arange(len(n_states)), self.n_nodes)
        self._cell = cells - first_cell[types]
        steps, states = np.divmod(self._cell, n_states[types])
        self._arc_node, arcs = _arcs_from(problem, types, steps, states)
        self._arc_action = arcs.actions
        entries = _entries(problem, USE, arcs)

        per_step = []
        for own in resources.T:
            _give_up_if_stopped(clock)
            per_step.append(self._step_slots(arcs, own, tables.use[own[arcs.types], entries]))
        _give_up_if_stopped(clock)
        budgets = [self._budget_slots(arcs, j, tables.use[j, entries]) for j in np.flatnonzero(adds_up).tolist()]
        places = self._lay_out([slots for slots, _ in per_step] + [slots for slots, _, _ in budgets])
        arc_slots = [place[slot] for place, (_, slot) in zip(places, per_step, strict=False)]
        totals = np.diff(self.edges)[:, problem.constraint_of[0, adds_up]].sum(axis=1)
        if (self.n_nodes * totals).max() > settings.max_graph_entries:
            raise TooLargeError

        _give_up_if_stopped(clock)
        outcomes, transitions = _outcomes(problem, arcs)
        next_cells = np.repeat(first_cell[arcs.types] + (arcs.steps + 1) * n_states[arcs.types], outcomes)
        next_cells += tables.next_state[transitions]
        np.minimum(next_cells, np.repeat(first_cell[arcs.types + 1], outcomes), out=next_cells)  # the episode's end
        _give_up_if_stopped(clock)
        self.graphs = Graphs(
            first_node=first_node,
            initial=np.where(steps == 0, tables.initial[tables.layout[types, INITIAL] + states], 0.0),
            first_arc=offsets(np.bincount(self._arc_node)).astype(np.int32),
            reward=tables.reward[_entries(problem, REWARD, arcs)],
            slots=np.array(arc_slots, np.int32).reshape(-1, len(entries)).T.copy(),
            first_edge=offsets(outcomes).astype(np.int32),
            target=(node_of[next_cells] - np.repeat(first_node[arcs.types], outcomes)).astype(np.int32),
            chance=tables.probability[transitions],
            spent=np.array([spent for _, spent, _ in budgets], np.int32).reshape(-1, len(entries)),
            span=np.array([span[types, steps] for _, _, span in budgets], np.int32).reshape(-1, len(cells)),
            budget_slots=self.edges[:, problem.constraint_of[0, adds_up, None] + np.arange(2)].copy(),
        )
        work = outcomes * (1 + totals[arcs.types] // 2) + 1 + len(per_step)
        self.work: Floats = np.bincount(arcs.types, work).astype(np.float64)

    def follow(self, types: Ints, choices: Ints) -> tuple[Floats, Floats]:
        """For each row: the expected return, and the chance of each slot."""
        values = np.empty(len(types))
        chances = np.empty((len(types), self.amounts.shape[1]))

        def run(low: int, high: int) -> None:
            follow_each(self.graphs, types[low:high], choices[low:high], chances[low:high], values[low:high])

        in_slices(run, len(types), self.work[types].sum() / 4)
        chances[self._is_sure[types]] = 1.0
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
        arcs = (self._arc_node * width + self._arc_action).searchsorted(node * width + actions)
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
        entries[offsets(sizes)[table] + self._cell[node]] = self._arc_action[arcs]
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
        table = np.repeat(np.arange(len(types)), counts)
        node = spans(self.graphs.first_node[types], counts)
        return table, node, node - self.graphs.first_node[types][table]

    def _step_slots(self, arcs: _Arcs, resources: Ints, use: Floats) -> tuple[_Slots, Ints]:
        """A slot for each amount of each type and step, and each arc's slot among them. A type has one resource."""
        horizon = self.problem.horizon
        amounts = np.unique(use)
        arc_keys = (arcs.types * horizon + arcs.steps) * len(amounts) + amounts.searchsorted(use)
        keys = np.unique(arc_keys)
        types, steps, ranks = np.unravel_index(keys, (len(self.n_nodes), horizon, len(amounts)))
        constraints = self.problem.constraint_of[steps, resources[types]]
        return _Slots(types, constraints, amounts[ranks]), keys.searchsorted(arc_keys)

    def _budget_slots(self, arcs: _Arcs, resource: int, use: Floats) -> tuple[_Slots, Ints, Ints]:
        """The totals of each type, from the sum of each step's least use on; `spent`; and `span` by type and step."""
        problem = self.problem
        constraint = self.problem.constraint_of[0, resource]
        shape = len(self.n_nodes), problem.horizon
        starts = offsets(np.bincount(arcs.types * problem.horizon + arcs.steps))

        def by_step(extreme: np.ufunc, figures: Floats | Ints) -> Floats:
            extremes: Floats = extreme.reduceat(figures, starts[:-1]).reshape(shape)
            return extremes

        least = by_step(np.minimum, use)
        extra = use - least[arcs.types, arcs.steps]
        room = problem.constraints.thresholds[:, constraint].max() - problem.type_counts @ least.sum(axis=1)
        # An amount that breaks the budget alone must not coarsen the rest. It counts as one level above all of them.
        unaffordable = extra > max(room, 0)
        spent = np.empty(len(use), np.int64)
        units = np.empty(shape[0])
        affordable = np.where(unaffordable, 0.0, extra)
        excesses = by_step(np.maximum, extra * unaffordable)
        widths = by_step(np.maximum, affordable).sum(axis=1) * (1 + np.count_nonzero(excesses, axis=1))
        for g, width in enumerate(np.where(widths > 0, widths, 1.0)):
            own = slice(starts[g * problem.horizon], starts[(g + 1) * problem.horizon])
            most_levels = max(self._settings.exact_totals * affordable[own].max() / width, 1)
            grid = Grid.of(
                affordable[own], most_levels, width / max(self._settings.rounded_totals, 8 * problem.horizon)
            )
            units[g] = grid.unit
            spent[own] = grid.levels(affordable[own])
        last_affordable = by_step(np.maximum, spent).sum(axis=1)
        spent[unaffordable] = last_affordable[arcs.types[unaffordable]] + 1
        tops = by_step(np.maximum, spent).astype(np.int64)
        counts = tops.sum(axis=1) + 1
        if counts.sum() > self._settings.max_graph_entries:
            raise TooLargeError
        types = np.repeat(np.arange(shape[0]), counts)
        levels = spans(0 * counts, counts)
        breaking = (excesses.max(axis=1) + last_affordable * units)[types]
        amounts = least.sum(axis=1)[types] + np.where(levels > last_affordable[types], breaking, levels * units[types])
        return _Slots(types, np.full(len(types), constraint), amounts), spent, tops.cumsum(axis=1) - tops + 1

    def _lay_out(self, resources: list[_Slots]) -> list[Ints]:
        """Put each type's slots in one row, by constraint. Returns where each resource's slots went.

        Towards any other constraint a type has one slot, for using nothing.
        """
        types, constraints, amounts = map(np.concatenate, zip(*resources, strict=True))
        shape = len(self.n_nodes), len(self.problem.limits)
        keys = types * shape[1] + constraints
        counts = np.bincount(keys, minlength=shape[0] * shape[1])
        self.edges: Ints = np.pad(np.maximum(counts, 1).reshape(shape).cumsum(axis=1), ((0, 0), (1, 0)))
        if self.problem.n_agents * self.edges.max() > self._settings.max_graph_entries / 2:
            raise TooLargeError
        firsts = self.edges[:, :-1]
        places = np.empty(len(types), np.int64)
        places[np.argsort(keys, kind="stable")] = spans(firsts.ravel(), counts)
        self.amounts: Floats = np.zeros((shape[0], self.edges.max()))
        self.amounts[types, places] = amounts
        is_first, self._is_sure = np.zeros((2, *self.amounts.shape), np.bool_)
        np.put_along_axis(is_first, firsts, True, axis=1)
        np.put_along_axis(self._is_sure, firsts, counts.reshape(shape) == 0, axis=1)
        self.constraints: Ints = is_first.cumsum(axis=1) - 1
        return np.split(places, offsets([len(slots.types) for slots in resources])[1:-1])


def _give_up_if_stopped(clock: Clock) -> None:
    if clock.stop:
        raise TooLargeError


def _step_resources(problem: Problem) -> Ints:
    """`(types, width)`: the per-step resources that each type uses, filled up with some that it does not."""
    per_step = np.flatnonzero(~problem.constraints.cumulative)
    least, most = problem.use_extremes
    is_used = ((least != 0) | (most != 0))[:, per_step]
    width = max(is_used.sum(axis=1).max(), 1)
    resources: Ints = per_step[np.argsort(~is_used, axis=1, kind="stable")[:, :width]]
    return resources


def _reached_cells(problem: Problem, resources_per_arc: int, clock: Clock, max_entries: float) -> Bools:
    """Whether each type can be in each state at each step, in that order. Raises TooLargeError."""
    tables = problem.tables
    n_states = problem.type_shapes[:, 0]
    entries = problem.n_agents * len(problem.limits) + problem.horizon * n_states.sum() / 8
    if entries > max_entries:
        raise TooLargeError
    first_state = offsets(n_states)
    type_of_state = np.repeat(np.arange(len(n_states)), n_states)
    cells = np.zeros(problem.horizon * first_state[-1], np.bool_)
    reached = tables.initial[spans(tables.layout[:, INITIAL], n_states)] > 0
    for t in range(problem.horizon):
        types = type_of_state[reached]
        states = np.flatnonzero(reached) - first_state[types]
        cells[problem.horizon * first_state[types] + t * n_states[types] + states] = True
        _, arcs = _arcs_from(problem, types, np.full(len(types), t), states)
        outcomes, transitions = _outcomes(problem, arcs)
        entries += len(transitions) + len(outcomes) * (1 + resources_per_arc)
        if clock.stop or entries > max_entries:
            raise TooLargeError
        reached = np.zeros_like(reached)
        reached[np.repeat(first_state[arcs.types], outcomes) + tables.next_state[transitions]] = True
    return cells


def _arcs_from(problem: Problem, types: Ints, steps: Ints, states: Ints) -> tuple[Ints, _Arcs]:
    """The arcs that leave some nodes, and the node of each."""
    n_actions = problem.type_shapes[types, 1]
    node = np.repeat(np.arange(len(types)), n_actions)
    arcs = _Arcs(types[node], steps[node], states[node], spans(0 * n_actions, n_actions))
    allowed = problem.tables.executed[_entries(problem, EXECUTED, arcs)] == arcs.actions
    return node[allowed], _Arcs._make(field[allowed] for field in arcs)


def _outcomes(problem: Problem, arcs: _Arcs) -> tuple[Ints, Ints]:
    """How many outcomes each arc has, and where they all lie in the packed transitions."""
    starts = problem.tables.starts
    rows = _entries(problem, ROWS, arcs)
    counts = starts[rows + 1] - starts[rows]
    return counts, spans(starts[rows], counts)


def _entries(problem: Problem, table: int, arcs: _Arcs) -> Ints:
    """Where some arcs lie in one of the packed tables."""
    layout = problem.tables.layout
    start, stride, n_actions = (layout[:, column][arcs.types] for column in (table, table + 1, N_ACTIONS))
    entries: Ints = start + arcs.steps * stride + arcs.states * n_actions + arcs.actions
    return entries
