"""A Stable-Baselines3 VecEnv with a slot for each agent, so that one network learns to act for all of them."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.episodes import checked_actions
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.features import N_FEATURES, fingerprint


def is_shared_space(space: gym.Space[Any]) -> bool:
    """Whether this is what a network trained on a `SharedVecEnv` observes."""
    return isinstance(space, spaces.Dict) and set(space) == {"features", "state", "time"}


class SharedVecEnv(VecEnv):
    """Runs `teams` copies of `problem`, or of the domain of that name with the given `parameters`.

    Slot `team * n_agents + agent` sees that agent's `state`, the `time` and its fixed `features`, and earns its own
    reward. The spaces fit the largest agent; an action that an agent lacks counts as forbidden. `team_info` holds the
    vector environment's info for the last step, with each agent's use.
    """

    def __init__(self, problem: Problem | str, *, teams: int = 8, **parameters: Any) -> None:
        teams = whole_number("teams", teams)
        self._env = TeamVectorEnv(problem, num_envs=teams, autoreset_mode=AutoresetMode.DISABLED, **parameters)
        self.problem = self._env.problem
        self.render_mode = None
        self.team_info: dict[str, Any] = {}
        self._shape = teams, self.problem.n_agents
        n_states, n_actions = self._largest_shape().tolist()
        self._has_action = np.arange(n_actions) < self.problem.type_shapes[self.problem.type_of, 1:]
        features = np.array([fingerprint(agent) for agent in self.problem.types])
        self._features = np.tile(features[self.problem.type_of], (teams, 1))
        observation = {
            "features": spaces.Box(-1, 1, (N_FEATURES,)),
            "state": spaces.Discrete(n_states),
            "time": spaces.Discrete(self.problem.horizon + 1),
        }
        self.num_envs = teams * self.problem.n_agents
        super().__init__(self.num_envs, spaces.Dict(observation), spaces.Discrete(n_actions))

    def reset(self) -> dict[str, NDArray[Any]]:
        observation, _ = self._env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return self._by_slot(observation)

    def step_async(self, actions: NDArray[Any]) -> None:
        chosen = checked_actions(actions, (self.num_envs,)).reshape(self._shape)
        lacking = (chosen >= self._has_action.sum(axis=1)) & (chosen < self._has_action.shape[1])
        self._actions = np.where(lacking, 0, chosen)  # action 0 runs the first allowed action, as a forbidden one does

    def step_wait(self) -> VecEnvStepReturn:
        team_observation, _, terminated, _, self.team_info = self._env.step(self._actions)
        observation = self._by_slot(team_observation)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended := terminated[0]:  # all teams keep the same clock
            for info, *last in zip(infos, *observation.values(), strict=True):
                info["terminal_observation"] = dict(zip(observation, last, strict=True))
            observation = self._by_slot(self._env.reset()[0])
        return observation, self.team_info["agent_reward"].flatten(), np.full(self.num_envs, ended), infos

    def action_masks(self) -> Bools:
        """`(slots, actions)`."""
        masks = np.zeros((self._shape[0], *self._has_action.shape), dtype=np.bool_)
        masks[:, self._has_action] = self._env.action_masks()
        return masks.reshape(self.num_envs, -1)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name != "action_masks":
            raise InputError(f"a slot is an agent, not an env: it has action_masks, but no {method_name}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is not None:
            raise InputError("all slots share their attributes: call set_attr without indices")
        setattr(self, attr_name, value)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        self._env.close()

    def _largest_shape(self) -> Ints:
        """The numbers of states and of actions that the spaces must hold."""
        largest: Ints = self.problem.type_shapes.max(axis=0)
        return largest

    def _by_slot(self, observation: dict[str, Any]) -> dict[str, NDArray[Any]]:
        time = observation["time"].repeat(self.problem.n_agents)
        return {"features": self._features.copy(), "state": observation["states"].ravel(), "time": time}
