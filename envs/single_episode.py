"""The steps of a single env. Nearly all their time goes on calls and on making arrays, so this saves on both."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.envs.episodes import Episodes, checked_actions
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.step_log import StepLog

# Results are made for several steps at a time, but not many: an info that is kept holds on to all of them.
_MAX_NUMBERS_AHEAD = 1024
_INT64 = np.dtype(np.int64)


class SingleEpisode(Episodes):
    """`Episodes` with one slot, and a log of its steps."""

    def __init__(self, problem: Problem, days: Days | None) -> None:
        super().__init__(problem, 1, days)
        self.log = StepLog(self.simulator.rows, problem.horizon)
        self._action_shape = (problem.n_agents,)
        self._reward_row = self.simulator.rows.reward
        self._cost_row = self.simulator.rows.cost
        self._blanks: Iterator[tuple[Any, ...]] = iter(())
        self._bound: tuple[Any, Ints, Ints] | None = None

    def advance(self, time: int, action: Any, generator: np.random.Generator) -> tuple[Floats, Ints, float, Any]:
        """What `step` and `info` do. Returns the `(rows, 1)` result, a view of the states, the reward and the info."""
        step, own_action, states = self._bound or self._bind()
        if type(action) is not np.ndarray or action.dtype is not _INT64 or action.shape != self._action_shape:
            action = checked_actions(action, self._action_shape)
        own_action[...] = action
        self.streams.refresh(self.simulator.keys, generator)
        blank = next(self._blanks, None) or self._refill()
        result, team, use, limit, cumulative, violation, agent_reward, agent_use, replaced = blank
        if step(result) >= 0:
            raise self.simulator.refusal(own_action[:, None])
        self.log.record(time, team)
        info = {
            "resource_use": use,
            "resource_limit": limit,
            "cumulative_use": cumulative,
            "violation": violation,
            "cost": team.item(self._cost_row),
            "agent_reward": agent_reward,
            "agent_use": agent_use,
            "action_replaced": replaced,
        }
        return result, states, team.item(self._reward_row), info

    def __getstate__(self) -> dict[str, Any]:
        """A copy has arrays of its own, and binds the kernel anew."""
        return vars(self) | {"_blanks": iter(()), "_bound": None}

    def _bind(self) -> tuple[Any, Ints, Ints]:
        """The kernel, tied to this simulator's arrays, and views of the action that it reads and of the states."""
        actions = np.zeros(self.simulator.states.shape, dtype=np.int64)
        self._bound = self.simulator.bound_step(actions), actions[:, 0], self.simulator.states[:, 0]
        return self._bound

    def _refill(self) -> tuple[Any, ...]:
        """Make zeroed results with views of their parts, and take the first. Rows come faster than slices."""
        rows = self.simulator.rows
        block = np.zeros((max(_MAX_NUMBERS_AHEAD // rows.agent_use.stop, 1), rows.agent_use.stop))
        team = slice(rows.violation.stop), rows.resource_use, rows.resource_limit, rows.cumulative_use, rows.violation
        parts = [block[:, part] for part in (*team, rows.agent_reward)]
        agent_use = block[:, rows.agent_use].reshape(len(block), *self._use_shape)
        self._blanks = zip(block[..., None], *parts, agent_use, block[:, rows.action_replaced], strict=False)
        return next(self._blanks)
