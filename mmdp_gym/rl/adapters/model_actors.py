"""Stable-Baselines3 models as actors in rollouts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from mmdp_gym.arrays import Ints, Keys
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.observations import FORMS, time_and_states
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.adapters.shared_tables import is_shared_model, shared_actor
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rl.predictor import Predictor
from mmdp_gym.rollouts.actors import Act, Actor, joint_actions
from mmdp_gym.rollouts.stages import Stage

_INPUTS_AT_ONCE = 2**23


def model_actor(model: Predictor, problem: Problem, days: Days | None, *, deterministic: bool = False) -> Actor:
    """The actor for a model that was trained on a SharedVecEnv, on the PettingZoo env, or on the team's env."""
    trained = TrainedModel.of(model)
    if is_shared_model(trained):
        return shared_actor(trained, problem, days, deterministic)
    if trained.acts_for_one_agent:
        return PerAgent(trained, problem).actors(deterministic).on(problem, days)
    return ModelActor(trained, deterministic)


class ModelActor:
    """A model that sees the whole team. It gets masks and keeps a memory, if it has them."""

    centralised = True
    parallel = False  # it samples from torch's global generator

    def __init__(self, trained: TrainedModel, deterministic: bool) -> None:
        self._trained = trained
        self._deterministic = deterministic
        self.largest_batch = max(1, _INPUTS_AT_ONCE // gym.spaces.flatdim(trained.observation_space))

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        observe = self._observer(stage)
        memory = None

        def act(t: int) -> Ints:
            nonlocal memory
            options: dict[str, Any] = {"deterministic": self._deterministic}
            if self._trained.takes_masks:
                options["action_masks"] = stage.action_masks()
            starts = np.full(stage.size, t == 0)
            chosen, memory = self._trained.predict(observe(), memory, starts, **options)
            return joint_actions(chosen, stage.problem)

        with isolated(int(seeds[0])):
            yield act

    def _observer(self, stage: Stage) -> Callable[[], Any]:
        """What gives the stage's observations to the model. Either of our two forms can be turned into the other."""
        (shown, actions) = stage.spaces
        wanted = self._trained.observation_space
        forms = [form(stage.problem) for form in FORMS.values()]
        spaces = [form.space() for form in forms]
        converts = shown != wanted and shown in spaces and wanted in spaces
        advice = "give it a problem of the same shapes, or an env with the observation wrappers of its training"
        self._trained.check_spaces(wanted if converts else shown, actions, advice)
        if not converts:
            return stage.observations
        form = forms[spaces.index(wanted)]
        return lambda: form.batch(*time_and_states(stage.observations(), stage.problem))
