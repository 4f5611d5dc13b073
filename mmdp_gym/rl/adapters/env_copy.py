"""Private copies of a user's PettingZoo env, which show what agents observe under its wrappers."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.stages import Stage

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv


def copy_on(env: "ParallelEnv", problem: Problem, days: Days | None) -> "ParallelEnv":
    """A copy of the env and its wrappers, with `problem` and `days` beneath them."""
    from mmdp_gym.envs.parallel import TeamParallelEnv

    own = env.unwrapped
    stand_ins = {}
    if type(own) is TeamParallelEnv and (problem != own.problem or days is not own.days):
        stand_ins[id(own)] = TeamParallelEnv(
            problem, days=days, uniform=own.uniform, mask_in_observation=own.mask_in_observation
        )
    return copy.deepcopy(env, stand_ins)


class EnvCopy:
    """A copy of the env, wrappers and all, which may run what a `stage` does. `observations` has an entry per agent."""

    def __init__(self, env: "ParallelEnv", stage: Stage | None = None) -> None:
        self._env = copy.deepcopy(env) if stage is None else copy_on(env, stage.problem, stage.days)
        self._core = core = self._env.unwrapped
        self._received: list[Mapping[str, Any]] = []
        self.observations: list[Any] = []
        step = core.step

        def recorded_step(actions: Mapping[str, Any]) -> Any:
            self._received.append(dict(actions))
            return step(actions)

        core.step = recorded_step

    @property
    def masks(self) -> Bools:
        """The agents' masks, end to end."""
        masks: Bools = self._core.action_masks()
        return masks

    @property
    def time(self) -> int:
        """The true step."""
        return int(self._core.state()[0])

    @property
    def states(self) -> Ints:
        """The agents' true states."""
        states: Ints = self._core.state()[1:]
        return states

    def reset(self, seed: int, time: int = 0, states: Ints | None = None) -> None:
        """Start an episode: as the problem does, or from the given step and states."""
        options = None if states is None else {"time": time, "states": states}
        self._observe(self._env.reset(seed=seed, options=options)[0])
        if states is not None and self._core.state().tolist() != [time, *states]:
            raise InputError("a wrapper of the env does not pass on the options of reset")

    def step(self, actions: Ints) -> Ints:
        """Returns the actions that got through the wrappers."""
        self._received.clear()
        self._observe(self._env.step(dict(zip(self._env.possible_agents, actions, strict=True)))[0])
        if len(self._received) != 1:
            raise InputError(
                f"a wrapper of the env takes {len(self._received)} steps for one, so it cannot be measured"
            )
        return np.array([self._received[0][agent] for agent in self._core.possible_agents], dtype=np.int64)

    def _observe(self, by_agent: Mapping[str, Any]) -> None:
        # Copied, since a wrapper may write each observation into the same array.
        self.observations = [_copied(by_agent.get(agent)) for agent in self._env.possible_agents]


def _copied(observation: Any) -> Any:
    return observation.copy() if isinstance(observation, np.ndarray) else copy.deepcopy(observation)
