"""A batch of episodes of one problem. The environments and the rollouts are all views of this."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import finalize

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, Keys, first_true, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.kernels import stepping
from mmdp_gym.kernels.compile import compiled_for
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import PolicyTables, Tables

# How many of the team's totals `play` adds to at a time: 1 MB, about the size of a core's own cache.
_TOTALS_AT_ONCE = 2**17


class Rows(NamedTuple):
    """Where each figure lies in the array that `Simulator.step` returns."""

    reward: int
    cost: int
    """1.0 on a step that violates a limit; a budget counts once, as soon as its total is sure to be too high."""
    resource_use: slice
    resource_limit: slice
    cumulative_use: slice
    violation: slice
    """1.0 for each resource whose limit is violated; a budget stays violated."""
    agent_reward: slice
    action_replaced: slice
    """1.0 for each agent whose action was forbidden, so that its first allowed action ran instead."""
    agent_use: slice
    """Agent by agent, k entries each."""


class Mechanics:
    """What the kernels read of a problem. All its simulators share one, and so do their copies."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.tables
        constraints = problem.constraints
        keep, outcomes = stepping.alias_tables(tables.starts, tables.next_state, tables.probability)
        self.dynamics: tuple[Tables, Keys, Ints, Ints] = (tables, keep, outcomes, problem.type_of.copy())
        self.limits: Floats = constraints.scenarios.take(constraints.index, axis=1)
        """`(scenarios, horizon, k)`."""
        thresholds = constraints.thresholds.take(constraints.index, axis=1)
        # A sum that can still fall is judged only when it is complete.
        thresholds[:, :-1, constraints.cumulative & (tables.use.min(axis=1) < 0)] = np.inf
        self.judging: tuple[Floats, Floats, Bools] = (self.limits, thresholds, constraints.cumulative.copy())
        edges = constraints.weights.cumsum()
        self._edges: Floats = edges / edges[-1]

    @cached_property
    def compact_use(self) -> tuple[Ints, Floats]:
        """The use as `stepping.play` reads it. Where no action uses every resource, the zeros are left out."""
        use = self.dynamics[0].use
        most = int(np.count_nonzero(use, axis=0).max())
        return stepping.nonzero_use(use, most) if most < len(use) else (np.empty((0, 0), np.int32), use)

    def scenarios_of(self, keys: Keys) -> Ints:
        """The scenario that nature draws in each episode."""
        if len(self._edges) == 1:
            return np.zeros(len(keys), dtype=np.int64)
        return self._edges.searchsorted(stepping.scenario_draws(keys), side="right")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mechanics":
        return self


# By identity: to look up equal problems would compare each of many days with all the others.
_known_mechanics: dict[int, Mechanics] = {}


def mechanics_of(problem: Problem) -> Mechanics:
    if id(problem) not in _known_mechanics:
        _known_mechanics[id(problem)] = Mechanics(problem)
        finalize(problem, _known_mechanics.pop, id(problem), None)
    return _known_mechanics[id(problem)]


class Simulator:
    """Steps `batch` episodes side by side, each with its own clock.

    An episode is over when its time reaches the horizon, and must be reset before the batch steps again: the kernel
    does not check. The per-agent rows of a step's result exist only with `per_agent`. To start an episode under way,
    write checked values into `time`, `states` and `cumulative` after its reset.

    Attributes:
        keys: `(batch,)`. All that is still to be drawn in an episode follows from its key.
        scenario: `(batch,)`, as drawn at the reset.
        time: `(batch,)`.
        states: `(agents, batch)`.
        cumulative: `(k, batch)`, the use so far.
    """

    def __init__(self, problem: Problem, batch: int, *, per_agent: bool = False) -> None:
        n, k = problem.n_agents, len(problem.resources)
        edges = (2 + offsets([k, k, k, k, n, n, n * k])).tolist()
        self.rows = Rows(0, 1, *map(slice, edges, edges[1:]))
        self.problem = problem
        self.keys = np.zeros(batch, dtype=np.uint64)
        self.scenario = np.zeros(batch, dtype=np.int64)
        self.time = np.zeros(batch, dtype=np.int64)
        self.states = np.zeros((n, batch), dtype=np.int32)
        self.cumulative = np.zeros((k, batch))
        self._was_violated = np.zeros((k, batch), dtype=np.bool_)
        self._result_shape = (edges[-1] if per_agent else self.rows.violation.stop, batch)
        self._mechanics = mechanics_of(problem)

    def reset(self, seeds: Keys, episodes: Ints | None = None, which: Bools | None = None) -> None:
        """Start episode number `episodes[b]` (default 0) of the stream `seeds[b]`, in all slots or in `which`."""
        which = np.ones(len(seeds), dtype=np.bool_) if which is None else which
        episodes = np.zeros(len(seeds), dtype=np.int64) if episodes is None else episodes
        slots = slice(None) if np.count_nonzero(which) == len(which) else which  # a slice is much quicker
        self.keys[slots] = keys = stepping.episode_keys(seeds, episodes)[slots]
        self.scenario[slots] = self._mechanics.scenarios_of(keys)
        self.time[slots] = 0
        self.cumulative[:, slots] = 0
        self._was_violated[:, slots] = False
        tables, *_, type_of = self._mechanics.dynamics
        stepping.draw_initial_states(tables, type_of, self.keys, which, self.states)

    def opening_result(self) -> Floats:
        """What a reset reports, laid out as the result of a step: the use so far, and the coming step's limits."""
        result = np.zeros(self._result_shape)
        coming = np.minimum(self.time, self.problem.horizon - 1)  # other slots may have ended
        result[self.rows.resource_limit] = self._mechanics.limits[self.scenario, coming].T
        result[self.rows.cumulative_use] = self.cumulative
        return result

    def step(self, actions: Ints) -> Floats:
        """Take C-ordered int64 `(agents, batch)` actions. Returns a fresh `(rows, batch)` array; see `Rows`."""
        if actions.shape != self.states.shape:
            raise InputError(f"expected one action for each of {len(self.states)} agents, not {len(actions)}")
        result = np.zeros(self._result_shape)
        arguments: tuple[Any, ...] = *self._step_arguments(actions), result
        if stepping.step(*arguments) >= 0:
            raise self.refusal(actions)
        return result

    def bound_step(self, actions: Ints) -> Callable[[Floats], int]:
        """A quicker `step`, for actions that the caller writes into this array. It checks no type and no shape.

        The function fills a zeroed result. Where `step` would raise the `refusal`, it returns 0 or more.
        """
        arguments = self._step_arguments(actions)
        return partial(compiled_for(stepping.step, *arguments, np.zeros(self._result_shape)), *arguments)

    def refusal(self, actions: Ints) -> InputError:
        """The error for the first of these actions that lies outside its agent's space."""
        n_actions = self.problem.type_shapes[self.problem.type_of, 1]
        agent, slot = first_true((actions < 0) | (actions >= n_actions[:, None]))
        known = f"its actions are 0 to {n_actions[agent] - 1}"
        return InputError(f"agent {agent} has no action {actions[agent, slot]}: {known}")

    def play(self, policies: PolicyTables, drawn: Ints, policy_keys: Keys) -> Floats:
        """Run episodes that were just reset to their ends. Returns the `(horizon, 1 + k, batch)` rewards and use."""
        totals = np.zeros((self.problem.horizon, 1 + len(self.cumulative), len(self.keys)))
        stretch = max(1, _TOTALS_AT_ONCE // totals[0].size)
        episodes = policies, drawn, policy_keys, self.keys, self.states
        arguments = self._mechanics.dynamics + self._mechanics.compact_use + episodes
        for first in range(0, len(totals), stretch):
            stepping.play(*arguments, first, totals[first : first + stretch])
        self.time[:] = self.problem.horizon
        return totals

    def _step_arguments(self, actions: Ints) -> tuple[Any, ...]:
        episodes = self.keys, self.scenario, self.time, self.states, self.cumulative, self._was_violated
        return *self._mechanics.dynamics, *self._mechanics.judging, *episodes, actions
