"""Stable-Baselines3 models as actors in rollouts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from mmdp_gym.arrays import Ints, Keys
from mmdp_gym.envs.episodes import team_spaces
from mmdp_gym.envs.masks import ActionMasks
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.adapters.shared_tables import is_shared_model, shared_policies
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rollouts.actors import Act, Actor, PlanActor, joint_actions
from mmdp_gym.rollouts.stages import EnvStage, Stage, VectorEnvStage

_INPUTS_AT_ONCE = 2**23


def model_actor(model: object, problem: Problem, *, deterministic: bool = False) -> Actor:
    """The actor for a model that was trained on a SharedVecEnv, on the bare PettingZoo env, or on the team's env."""
    trained = TrainedModel.of(model)
    if is_shared_model(trained):
        return PlanActor(shared_policies(trained, problem, deterministic))
    if trained.acts_for_one_agent:
        return PerAgent(trained, problem)._actor(problem, deterministic)
    return ModelActor(trained, problem, deterministic)


class ModelActor:
    """A model that sees the whole team. It gets masks and keeps a memory, if it has them."""

    centralised = True
    parallel = False  # it samples from torch's global generator

    def __init__(self, trained: TrainedModel, problem: Problem, deterministic: bool) -> None:
        self._trained, self._deterministic = trained, deterministic
        self._masks = ActionMasks(problem) if trained.takes_masks else None
        self.largest_batch = max(1, _INPUTS_AT_ONCE // gym.spaces.flatdim(trained.model.observation_space))

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        self._check_fits(stage)
        memory = None

        def act(t: int) -> Ints:
            nonlocal memory
            observations = self._trained.as_trained(stage.observations())
            options: dict[str, Any] = {"deterministic": self._deterministic}
            if self._masks:
                options["action_masks"] = _current_masks(self._masks, stage, t)
            starts = np.full(stage.size, t == 0)
            chosen, memory = self._trained.model.predict(observations, memory, starts, **options)
            return joint_actions(chosen, stage.problem)

        with isolated(int(seeds[0])):
            yield act

    def _check_fits(self, stage: Stage) -> None:
        given: tuple[gym.Space[Any], gym.Space[Any]] = team_spaces(stage.problem)
        if isinstance(stage, EnvStage):
            given = stage.env.observation_space, stage.env.action_space
        elif isinstance(stage, VectorEnvStage):
            given = stage.env.single_observation_space, stage.env.single_action_space
        advice = "evaluate it with the parameters and the observation wrappers that it was trained with"
        self._trained.check_spaces(*given, advice)


def _current_masks(masks: ActionMasks, stage: Stage, t: int) -> Any:
    """From the env where there is one, since its wrappers may have changed the observations or the masks."""
    if isinstance(stage, EnvStage):
        return stage.env.get_wrapper_attr("action_masks")()
    if isinstance(stage, VectorEnvStage):
        core: Any = stage.env.unwrapped
        return np.array(core.call("action_masks")) if hasattr(core, "call") else core.action_masks()
    return masks.at(np.full(stage.size, t), stage.states().T)
