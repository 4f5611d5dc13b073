"""A Stable-Baselines3 VecEnv with a slot for each agent, so that one network learns to act for all of them."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mmdp_gym.arrays import Bools
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.catalogue import EnvDays
from mmdp_gym.envs.episodes import PER_AGENT, checked_actions
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.choosers import padded_masks
from mmdp_gym.rl.features import N_FEATURES, fingerprint


class SharedVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` in which slot `team * n_agents + agent` is one agent of one team.

    A slot observes a `Dict` of its `state`, the `time` and `features`: 24 fixed numbers that fingerprint its model.
    It earns its own reward. The spaces fit the largest agent; an action that an agent lacks counts as forbidden. Its
    info is the Gymnasium env's for its team, with the per-agent entries cut down to its own.

    Args:
        problem: a Problem, or the name of a domain.
        days: each team draws one of these for each episode, as for `TeamEnv`. The features stay those of `problem`.
        teams: how many copies of the team run side by side.
        **parameters: of the domain.

    Attributes:
        problem: the Problem.
        days: the `Days` that it draws from, or None.
        team_info: the vector env's info for the last step, with a row for each team.
    """

    def __init__(
        self, problem: Problem | str, *, days: EnvDays | None = None, teams: int = 8, **parameters: Any
    ) -> None:
        teams = whole_number("teams", teams)
        self._env = TeamVectorEnv(
            problem, days=days, num_envs=teams, autoreset_mode=AutoresetMode.DISABLED, **parameters
        )
        self.problem = self._env.problem
        self.days = self._env.days
        self.render_mode = None
        self.team_info: dict[str, Any] = {}
        self._shape = teams, self.problem.n_agents
        n_states, self._most_actions = self.problem.type_shapes.max(axis=0).tolist()
        self._n_actions = self.problem.type_shapes[self.problem.type_of, 1]
        features = np.array([fingerprint(agent) for agent in self.problem.types])
        self._features = np.tile(features[self.problem.type_of], (teams, 1))
        observation = {
            "features": spaces.Box(-1, 1, (N_FEATURES,)),
            "state": spaces.Discrete(n_states),
            "time": spaces.Discrete(self.problem.horizon + 1),
        }
        self.num_envs = teams * self.problem.n_agents
        super().__init__(self.num_envs, spaces.Dict(observation), spaces.Discrete(self._most_actions))

    def reset(self) -> dict[str, NDArray[Any]]:
        """Start an episode in every team. After `seed(s)`, team `i` runs from the seed `s + i`."""
        options = self._options[0]
        if not all(data_equivalence(other, options, exact=True) for other in self._options):
            raise InputError("all slots start together: give set_options one dict, not one for each slot")
        observation, info = self._env.reset(seed=self._seeds[0], options=options or None)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos(info)
        return self._by_slot(observation)

    def step_async(self, actions: NDArray[Any]) -> None:
        """Take an action for each slot."""
        chosen = checked_actions(actions, (self.num_envs,)).reshape(self._shape)
        self._lacked = (chosen >= self._n_actions) & (chosen < self._most_actions)
        self._actions = np.where(self._lacked, 0, chosen)  # action 0 runs the first allowed one

    def step_wait(self) -> VecEnvStepReturn:
        """Run the step. At the horizon, the next episode starts."""
        team_observation, _, terminated, _, self.team_info = self._env.step(self._actions)
        self.team_info["action_replaced"] = np.maximum(self.team_info["action_replaced"], self._lacked)
        observation = self._by_slot(team_observation)
        infos = self._infos(self.team_info)
        if ended := terminated[0]:  # all teams keep the same clock
            for info, *last in zip(infos, *observation.values(), strict=True):
                info["terminal_observation"] = dict(zip(observation, last, strict=True))
            team_observation, opening = self._env.reset()
            observation = self._by_slot(team_observation)
            self.reset_infos = self._infos(opening)
        return observation, self.team_info["agent_reward"].flatten(), np.full(self.num_envs, ended), infos

    def action_masks(self) -> Bools:
        """Which actions are allowed now, as `(slots, actions)` booleans."""
        return padded_masks(self._env.action_masks(), self._n_actions, self._most_actions)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call `action_masks`, the one method that a slot has."""
        if method_name != "action_masks":
            raise InputError(f"a slot is an agent, not an env: it has action_masks, but no {method_name}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute, which all slots share."""
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all slots share. So `indices` must be None."""
        if indices is not None:
            raise InputError("all slots share their attributes: call set_attr without indices")
        setattr(self, attr_name, value)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Say that no slot has a Gymnasium wrapper."""
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """Close the vector env within."""
        self._env.close()

    def _by_slot(self, observation: dict[str, Any]) -> dict[str, NDArray[Any]]:
        time = observation["time"].repeat(self.problem.n_agents)
        return {"features": self._features.copy(), "state": observation["states"].ravel(), "time": time}

    def _infos(self, team_info: dict[str, Any]) -> list[dict[str, Any]]:
        columns = {
            key: np.concatenate(value) if key in PER_AGENT else value.repeat(self.problem.n_agents, axis=0)
            for key, value in team_info.items()
            if not key.startswith("_")  # Gymnasium's marks of which teams have a key
        }
        rows = zip(*(column.tolist() if column.ndim == 1 else column for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
