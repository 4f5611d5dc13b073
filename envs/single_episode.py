"""The steps of a single env. Nearly all their time goes on calls and on making arrays, so this saves on both."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.envs.episodes import Episodes, checked_actions
from mmdp_gym.model.problem import Problem
from mmdp_gym.rollouts.step_log import StepLog

# Results are made for up to this many steps at a time. An info that is kept holds on to all of them.
_MAX_STEPS_AHEAD, _MAX_NUMBERS_AHEAD = 64, 4096
_INT64 = np.dtype(np.int64)


class _Binding(NamedTuple):
    """The kernel, tied to one simulator's arrays."""

    step: Callable[..., int]
    action: Ints
    states: Ints
    blanks: Iterator[tuple[Any, ...]]


class SingleEpisode(Episodes):
    """`Episodes` with one slot, and a log of its steps."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, 1)
        self.log = StepLog(self.simulator.rows, problem.horizon)
        self._action_shape = (problem.n_agents,)
        self._reward_row, self._cost_row = self.simulator.rows.reward, self.simulator.rows.cost

    def advance(self, time: int, action: Any, generator: np.random.Generator) -> tuple[Any, Ints, float, Any]:
        """What `step` and `info` do. Returns the `(rows, 1)` result, a view of the states, the reward and the info."""
        step, own_action, states, blanks = self._binding
        if type(action) is not np.ndarray or action.dtype is not _INT64 or action.shape != self._action_shape:
            action = checked_actions(action, self._action_shape)
        own_action[...] = action
        self.streams.refresh(self.simulator.keys, generator)
        result, team, use, limit, cumulative, violation, agent_reward, agent_use, replaced = next(blanks)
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
        return {name: value for name, value in vars(self).items() if name != "_binding"}

    @cached_property
    def _binding(self) -> _Binding:
        actions = np.zeros(self.simulator.states.shape, dtype=np.int64)
        blanks = _blanks(self.simulator.rows, self._use_shape)
        return _Binding(self.simulator.bound_step(actions), actions[:, 0], self.simulator.states[:, 0], blanks)


def _blanks(rows: Any, use_shape: tuple[int, int]) -> Iterator[tuple[Any, ...]]:
    """Zeroed results, each with views of its parts. NumPy gives the rows of a block faster than slices of an array."""
    width, ahead = rows.agent_use.stop, 1
    while True:
        block = np.zeros((ahead, width))
        team = slice(rows.violation.stop), rows.resource_use, rows.resource_limit, rows.cumulative_use, rows.violation
        parts = [block[:, part] for part in (*team, rows.agent_reward)]
        agent_use = block[:, rows.agent_use].reshape(ahead, *use_shape)
        yield from zip(block[..., None], *parts, agent_use, block[:, rows.action_replaced], strict=False)
        ahead = min(4 * ahead, _MAX_STEPS_AHEAD, max(_MAX_NUMBERS_AHEAD // width, 1))
