"""What the single and the vector environment share: spaces, starts, and the reading of actions and results."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.envs.starts import Start
from mmdp_gym.envs.streams import Streams
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.observations import form_named

PER_AGENT = ("agent_reward", "agent_use", "action_replaced")
"""The keys of the info that have a row for each agent."""


def team_spaces(problem: Problem, observation: str = "dict") -> tuple[spaces.Space[Any], spaces.MultiDiscrete]:
    """The observation space and the action space."""
    return form_named(observation, problem).space(), spaces.MultiDiscrete(problem.type_shapes[problem.type_of, 1])


def checked_actions(actions: Any, shape: tuple[int, ...]) -> Ints:
    """`actions` as int64, with an agent on the last axis. The simulator checks their range."""
    try:
        given = np.asarray(actions)
    except ValueError:
        raise InputError(f"the actions must form an array of shape {shape}") from None
    if given.shape != shape:
        raise InputError(f"the actions have shape {given.shape}; expected {shape}, with one action for each agent")
    if given.dtype.kind not in "iub":
        if given.dtype.kind != "f":
            raise InputError(f"actions must be whole numbers, not of type {given.dtype}")
        if (bad := np.argwhere((given != np.floor(given)) | (np.abs(given) > 2**31))).size:
            raise InputError(f"agent {bad[0, -1]} has no action {given[tuple(bad[0])]}: actions are whole numbers")
    return given.astype(np.int64, copy=False)


class Episodes:
    """A simulator whose slots each run through a stream of episodes. `generator` is always the env's `np_random`."""

    def __init__(self, problem: Problem, batch: int, days: Days | None) -> None:
        from mmdp_gym.rollouts.simulator import Simulator  # loads numba

        self.simulator = Simulator(problem, batch, days, per_agent=True)
        self.streams = Streams(batch)
        self._use_shape = problem.n_agents, len(problem.resources)

    def start_next(self, which: Bools, generator: np.random.Generator, start: Start | None = None) -> Floats:
        """Reset the slots in `which`. Returns what that reports, laid out as the result of a step."""
        simulator = self.simulator
        simulator.reset(*self.streams.next_episodes(which, generator), which, None if start is None else start.day)
        if start is not None:
            simulator.time[which] = start.time
            simulator.cumulative[:, which] = start.used.T
            if start.states is not None:
                simulator.states[:, which] = start.states.T
        return simulator.opening_result()

    def step(self, actions: Ints, generator: np.random.Generator) -> Floats:
        self.streams.refresh(self.simulator.keys, generator)
        return self.simulator.step(actions)

    def info(self, result: Floats) -> dict[str, Any]:
        """Name the parts of one slot's `(rows,)` result, or of the `(rows, batch)` result of all."""
        rows = self.simulator.rows
        return {
            "resource_use": result[rows.resource_use].T,
            "resource_limit": result[rows.resource_limit].T,
            "cumulative_use": result[rows.cumulative_use].T,
            "violation": result[rows.violation].T,
            "cost": result[rows.cost] if result.ndim > 1 else result.item(rows.cost),
            "agent_reward": result[rows.agent_reward].T,
            "agent_use": result[rows.agent_use].T.reshape(result.shape[1:] + self._use_shape),
            "action_replaced": result[rows.action_replaced].T,
        }
