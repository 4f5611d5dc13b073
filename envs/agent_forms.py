"""How an agent of the PettingZoo env observes and acts: in spaces of its own, or in the same ones as all others."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space
from numpy.typing import NDArray

from mmdp_gym.arrays import Ints, first_true
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

# An object for each agent, so that seeding one agent's space leaves the others alone.
_Spaces = tuple[list[Space[Any]], list[Discrete[Any]]]


class OwnForm:
    def __init__(self, problem: Problem) -> None:
        self._times = problem.horizon + 1
        self._n_states, self._n_actions = problem.type_shapes[problem.type_of].T

    def spaces(self) -> _Spaces:
        """The agents' observation spaces, and their action spaces."""
        return [MultiDiscrete([self._times, count]) for count in self._n_states], list(map(Discrete, self._n_actions))

    def observations(self, time: int, states: Ints) -> NDArray[Any]:
        observations = np.empty((len(states), 2), dtype=np.int64)
        observations[:, 0] = time
        observations[:, 1] = states
        return observations

    def masks(self, team: TeamEnv) -> Iterable[NDArray[np.int8]]:
        return team.agent_masks()

    def own_actions(self, chosen: Ints) -> Ints:
        """The team's action, in which each agent has one of its own."""
        return chosen


class UniformForm(OwnForm):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._width = self._times + int(self._n_states.max())
        self._most_actions = int(self._n_actions.max())
        self._has_action = np.arange(self._most_actions) < self._n_actions[:, None]

    def spaces(self) -> _Spaces:
        agents = range(len(self._n_states))
        return [Box(0, 1, (self._width,), np.float32) for _ in agents], [Discrete(self._most_actions) for _ in agents]

    def observations(self, time: int, states: Ints) -> NDArray[Any]:
        observations = np.zeros((len(states), self._width), dtype=np.float32)
        observations[:, time] = observations[np.arange(len(states)), self._times + states] = 1
        return observations

    def masks(self, team: TeamEnv) -> Iterable[NDArray[np.int8]]:
        masks = np.zeros(self._has_action.shape, dtype=np.int8)
        masks[self._has_action] = team.action_masks()
        return masks

    def own_actions(self, chosen: Ints) -> Ints:
        if (outside := (chosen < 0) | (chosen >= self._most_actions)).any():
            (agent,) = first_true(outside)
            raise InputError(
                f"agent {agent} has no action {chosen[agent]}: the actions are 0 to {self._most_actions - 1}"
            )
        # Allowed or not, action 0 runs the first allowed action, as a forbidden one does.
        return np.where(chosen < self._n_actions, chosen, 0)
