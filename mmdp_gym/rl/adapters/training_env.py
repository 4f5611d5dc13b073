"""Shows a Stable-Baselines3 model any problem through the wrappers that it was trained under."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.envs.wrappers import FixedPenalty
from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.observations import DictForm
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rollouts.borrowing import borrowed, layers

# These would record the episodes as part of the training, or cut them short.
_BYPASSED = (Monitor, wrappers.RecordVideo, wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_NOT_NEEDED = (*_BYPASSED, wrappers.FlattenObservation, gym.RewardWrapper, FixedPenalty)


def training_env(trained: TrainedModel) -> gym.Env[Any, Any] | None:
    """The env that is attached to a model, if its wrappers may change what it observes or what its actions do."""
    copies = getattr(getattr(trained.model, "env", None), "unwrapped", None)
    if type(copies) is not DummyVecEnv or not isinstance(core := copies.envs[0].unwrapped, TeamEnv):
        return None
    env = copies.envs[0]
    is_dict = env.observation_space == DictForm(core.problem).space()
    kind = (gym.ObservationWrapper, gym.ActionWrapper) if is_dict else gym.Wrapper
    return env if any(isinstance(one, kind) and not isinstance(one, _NOT_NEEDED) for one in layers(env)) else None


@contextmanager
def running(env: gym.Env[Any, Any], problem: Problem, days: Days | None) -> Iterator[gym.Env[Any, Any]]:
    """`env` with `problem` and `days` beneath its wrappers, and with their own rewards and use."""
    core: Any = env.unwrapped
    try:
        check_same_shapes(core.problem, problem)
    except InputError:
        raise NotApplicableError("the model was trained on other numbers of agents, steps, states or actions") from None
    with borrowed(env):
        if core.problem != problem or core.days is not days:
            vars(core).update(vars(TeamEnv(problem, days=days, observation=core.observation_form)))
        kept = [_OwnFigures(env), *(layer for layer in layers(env) if not isinstance(layer, _BYPASSED))]
        for outer, inner in pairwise(kept):
            outer.env = inner
        yield kept[0]


class _OwnFigures(gym.Wrapper[Any, Any, Any, Any]):
    """Passes on the wrappers' observations, and nothing else of what they change."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._steps: list[Any] = []
        step = env.unwrapped.step

        def recorded_step(action: Any) -> Any:
            *result, info = step(action)
            self._steps.append((*result, dict(info)))
            return *result, info

        vars(env.unwrapped)["step"] = recorded_step

    def step(self, action: Any) -> Any:
        self._steps.clear()
        observation, *_, info = self.env.step(action)
        if not self._steps:
            return observation, 0.0, False, False, info
        return observation, sum(step[1] for step in self._steps), *self._steps[-1][2:]
