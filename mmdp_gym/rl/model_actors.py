"""Stable-Baselines3 models as actors in rollouts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

from mmdp_gym.arrays import Ints, Keys
from mmdp_gym.envs.episodes import team_spaces
from mmdp_gym.envs.masks import ActionMasks
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rl.shared_env import is_shared_space
from mmdp_gym.rl.tabulation import Model, as_trained, network_of, tabulate
from mmdp_gym.rollouts.actors import Act, Actor, PlanActor, joint_actions
from mmdp_gym.rollouts.stages import EnvStage, Stage, VectorEnvStage

_INPUTS_AT_ONCE = 2**23


def model_actor(model: object, problem: Problem, *, deterministic: bool = False) -> Actor:
    if not isinstance(model, Model):
        raise InputError(f"evaluate takes a Stable-Baselines3 model or its policy, not a {type(model).__name__}")
    if is_shared_space(model.observation_space):
        return PlanActor(tabulate(model, problem, deterministic=deterministic).policies)
    return ModelActor(model, problem, deterministic)


class ModelActor:
    """A model that sees the whole team. Its actions are sampled, with masks and a memory if it has them."""

    centralised = True
    parallel = False  # it samples from torch's global generator

    def __init__(self, model: Model, problem: Problem, deterministic: bool) -> None:
        self._model, self._deterministic = model, deterministic
        self._masks = ActionMasks(problem) if isinstance(network_of(model), MaskableActorCriticPolicy) else None
        self.largest_batch = max(1, _INPUTS_AT_ONCE // gym.spaces.flatdim(model.observation_space))

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        self._check_fits(stage)
        memory = None

        def act(t: int) -> Ints:
            nonlocal memory
            observations = as_trained(self._model, stage.observations())
            masks = {"action_masks": _current_masks(self._masks, stage, t)} if self._masks else {}
            starts = np.full(stage.size, t == 0)
            chosen, memory = self._model.predict(observations, memory, starts, self._deterministic, **masks)
            return joint_actions(chosen, stage.problem)

        with isolated(int(seeds[0])):
            yield act

    def _check_fits(self, stage: Stage) -> None:
        given: tuple[gym.Space[Any], gym.Space[Any]] = team_spaces(stage.problem)
        if isinstance(stage, EnvStage):
            given = stage.env.observation_space, stage.env.action_space
        elif isinstance(stage, VectorEnvStage):
            given = stage.env.single_observation_space, stage.env.single_action_space
        trained = self._model.observation_space, self._model.action_space
        for kind, ours, theirs in zip(("observation", "action"), trained, given, strict=True):
            if ours != theirs:
                raise InputError(
                    f"the model was trained on another {kind} space than this env has: "
                    "evaluate it with the parameters and the observation wrappers that it was trained with"
                )


def _current_masks(masks: ActionMasks, stage: Stage, t: int) -> Any:
    """From the env where there is one, since its wrappers may have changed the observations or the masks."""
    if isinstance(stage, EnvStage):
        return stage.env.get_wrapper_attr("action_masks")()
    if isinstance(stage, VectorEnvStage):
        core: Any = stage.env.unwrapped
        return np.array(core.call("action_masks")) if hasattr(core, "call") else core.action_masks()
    return masks.at(np.full(stage.size, t), stage.states().T)
