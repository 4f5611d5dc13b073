"""A batch of episodes of one problem, or of days. The environments and the rollouts are all views of this."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, Keys, first_true, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.kernels import stepping
from mmdp_gym.kernels.compile import compiled_for
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import PolicyTables
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.mechanics import mechanics_of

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


class Simulator:
    """Steps `batch` episodes side by side, each with its own clock.

    An episode is over when its time reaches the horizon, and must be reset before the batch steps again: the kernel
    does not check. The per-agent rows of a step's result exist only with `per_agent`. To start an episode under way,
    write checked values into `time`, `states` and `cumulative` after its reset.

    With `days`, each episode runs on one of them, and `problem` gives only the shapes.

    Attributes:
        keys: `(batch,)`. All that is still to be drawn in an episode follows from its key.
        day, team, scenario: `(batch,)`, as drawn at the reset, and as `Mechanics` numbers them.
        time: `(batch,)`.
        states: `(agents, batch)`.
        cumulative: `(k, batch)`, the use so far.
    """

    def __init__(self, problem: Problem, batch: int, days: Days | None = None, *, per_agent: bool = False) -> None:
        n, k = problem.n_agents, len(problem.resources)
        edges = (2 + offsets([k, k, k, k, n, n, n * k])).tolist()
        self.rows = Rows(0, 1, *map(slice, edges, edges[1:]))
        self.problem = problem
        self.days = days
        self.keys = np.zeros(batch, dtype=np.uint64)
        self.day = np.zeros(batch, dtype=np.int64)
        self.team = np.zeros(batch, dtype=np.int64)
        self.scenario = np.zeros(batch, dtype=np.int64)
        self.time = np.zeros(batch, dtype=np.int64)
        self.states = np.zeros((n, batch), dtype=np.int32)
        self.cumulative = np.zeros((k, batch))
        self._was_violated = np.zeros((k, batch), dtype=np.bool_)
        self._result_shape = (edges[-1] if per_agent else self.rows.violation.stop, batch)
        self.mechanics = mechanics_of(problem if days is None else days)

    def reset(
        self, seeds: Keys, episodes: Ints | None = None, which: Bools | None = None, day: Ints | None = None
    ) -> None:
        """Start episode number `episodes[b]` (default 0) of the stream `seeds[b]`, in all slots or in `which`.

        `day` takes the place of the drawn days: one for all those slots, or one for each.
        """
        which = np.ones(len(seeds), dtype=np.bool_) if which is None else which
        episodes = np.zeros(len(seeds), dtype=np.int64) if episodes is None else episodes
        slots = slice(None) if np.count_nonzero(which) == len(which) else which  # a slice is much quicker
        self.keys[slots] = keys = stepping.episode_keys(seeds, episodes)[slots]
        if self.days is not None:
            self.day[slots] = self.mechanics.days_of(keys) if day is None else day
            self.team[slots] = self.mechanics.team_of_day[self.day[slots]]
        self.scenario[slots] = self.mechanics.scenarios_of(keys, self.day[slots])
        self.time[slots] = 0
        self.cumulative[:, slots] = 0
        self._was_violated[:, slots] = False
        if self.mechanics.team_tables is None:
            tables, *_, type_of = self.mechanics.dynamics
            stepping.draw_initial_states(tables, type_of, self.keys, which, self.states)
        else:
            stepping.draw_initial_states_of_teams(self.mechanics.team_tables, self.team, self.keys, which, self.states)

    def action_masks(self) -> Bools:
        """Which actions are allowed now: for each slot, its agents' masks end to end."""
        return self.mechanics.masks.at(self.time, self.states.T, self.team)

    def opening_result(self) -> Floats:
        """What a reset reports, laid out as the result of a step: the use so far, and the coming step's limits."""
        result = np.zeros(self._result_shape)
        coming = np.minimum(self.time, self.problem.horizon - 1)  # other slots may have ended
        result[self.rows.resource_limit] = self.mechanics.limits[self.scenario, coming].T
        result[self.rows.cumulative_use] = self.cumulative
        return result

    def step(self, actions: Ints) -> Floats:
        """Take C-ordered int64 `(agents, batch)` actions. Returns a fresh `(rows, batch)` array; see `Rows`."""
        if actions.shape != self.states.shape:
            raise InputError(f"expected one action for each of {len(self.states)} agents, not {len(actions)}")
        result = np.zeros(self._result_shape)
        kernel, arguments = self._step_call(actions)
        if kernel(*arguments, result) >= 0:
            raise self.refusal(actions)
        return result

    def bound_step(self, actions: Ints) -> Callable[[Floats], int]:
        """A quicker `step`, for actions that the caller writes into this array. It checks no type and no shape.

        The function fills a zeroed result. Where `step` would raise the `refusal`, it returns 0 or more.
        """
        kernel, arguments = self._step_call(actions)
        return partial(compiled_for(kernel, *arguments, np.zeros(self._result_shape)), *arguments)

    def refusal(self, actions: Ints) -> InputError:
        """The error for the first of these actions that lies outside its agent's space."""
        n_actions = self.problem.type_shapes[self.problem.type_of, 1]
        agent, slot = first_true((actions < 0) | (actions >= n_actions[:, None]))
        known = f"its actions are 0 to {n_actions[agent] - 1}"
        return InputError(f"agent {agent} has no action {actions[agent, slot]}: {known}")

    def play(self, policies: PolicyTables, drawn: Ints, policy_keys: Keys) -> Floats:
        """Run one team's episodes from their reset to their ends. Returns `(horizon, 1 + k, batch)` rewards and use."""
        totals = np.zeros((self.problem.horizon, 1 + len(self.cumulative), len(self.keys)))
        stretch = max(1, _TOTALS_AT_ONCE // totals[0].size)
        episodes = policies, drawn, policy_keys, self.keys, self.states
        arguments = self.mechanics.dynamics + self.mechanics.compact_use + episodes
        for first in range(0, len(totals), stretch):
            stepping.play(*arguments, first, totals[first : first + stretch])
        self.time[:] = self.problem.horizon
        return totals

    def _step_call(self, actions: Ints) -> tuple[Callable[..., int], tuple[object, ...]]:
        """The kernel that takes a step, and all its arguments but the result."""
        mechanics = self.mechanics
        episodes = self.keys, self.scenario, self.time, self.states, self.cumulative, self._was_violated
        if mechanics.team_tables is None:
            return stepping.step, (*mechanics.dynamics, *mechanics.judging, *episodes, actions)
        return stepping.step_teams, (mechanics.team_tables, *mechanics.judging, self.team, *episodes, actions)
