"""A batch of episodes of one problem. The environments and the rollouts are all views of this."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, Keys, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.kernels import stepping
from mmdp_gym.model.problem import Problem

_alias_tables: WeakKeyDictionary[Problem, tuple[Keys, Ints]] = WeakKeyDictionary()


class Rows(NamedTuple):
    """Where each figure lies in the array that `Simulator.step` returns."""

    reward: int
    cost: int
    """1.0 on a step that violates a limit; a budget counts once, when first exceeded."""
    resource_use: slice
    resource_limit: slice
    cumulative_use: slice
    violation: slice
    """1.0 for each resource that is above its limit; a budget stays violated."""
    agent_reward: slice
    action_replaced: slice
    """1.0 for each agent whose action was forbidden, so that its first allowed action ran instead."""
    agent_use: slice
    """Agent by agent, k entries each."""


class Simulator:
    """Steps `batch` episodes side by side, each with its own clock.

    `states` is `(agents, batch)` and `time` is `(batch,)`. An episode is over when its time reaches the horizon,
    and must be reset before the batch steps again: the kernel does not check. The per-agent rows of a step's
    result exist only with `per_agent`.
    """

    def __init__(self, problem: Problem, batch: int, *, per_agent: bool = False) -> None:
        n, k, tables = problem.n_agents, len(problem.resources), problem.tables
        edges = (2 + offsets([k, k, k, k, n, n, n * k])).tolist()
        self.rows = Rows(0, 1, *map(slice, edges, edges[1:]))
        self.problem = problem
        self.time = np.zeros(batch, dtype=np.int64)
        self.states = np.zeros((n, batch), dtype=np.int32)
        self._keys = np.zeros(batch, dtype=np.uint64)
        self._cumulative = np.zeros((k, batch))
        self._type_of = problem.type_of.copy()
        self._result_shape = (edges[-1] if per_agent else self.rows.violation.stop, batch)
        if (alias := _alias_tables.get(problem)) is None:
            alias = _alias_tables[problem] = stepping.alias_tables(tables.starts, tables.next_state, tables.probability)
        self._model = (tables, *alias, self._type_of, problem.limits[problem.constraint_of], problem.is_budget.copy())

    def reset(self, seeds: Keys, episodes: Ints | None = None, which: Bools | None = None) -> None:
        """Start episode number `episodes[b]` (default 0) of the stream `seeds[b]`, in all slots or in `which`."""
        which = np.ones(len(seeds), dtype=np.bool_) if which is None else which
        episodes = np.zeros(len(seeds), dtype=np.int64) if episodes is None else episodes
        self._keys[which] = stepping.episode_keys(seeds, episodes)[which]
        self.time[which] = 0
        self._cumulative[:, which] = 0
        stepping.draw_initial_states(self.problem.tables, self._type_of, self._keys, which, self.states)

    def step(self, actions: Ints) -> Floats:
        """Take C-ordered int64 `(agents, batch)` actions. Returns a fresh `(rows, batch)` array; see `Rows`."""
        if actions.shape != self.states.shape:
            raise InputError(f"expected one action for each of {len(self.states)} agents, not {len(actions)}")
        result = np.zeros(self._result_shape)
        agent = stepping.step(*self._model, self._keys, self.time, self.states, self._cumulative, actions, result)
        if agent >= 0:
            n_actions = self.problem.agents[agent].n_actions
            action = next(action for action in actions[agent] if not 0 <= action < n_actions)
            raise InputError(f"agent {agent} has no action {action}: its actions are 0 to {n_actions - 1}")
        return result
