"""The tables of a Stable-Baselines3 model that was trained on a `SharedVecEnv`."""

from typing import cast

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import Policies
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.choosers import likeliest
from mmdp_gym.rl.features import fingerprint
from mmdp_gym.rl.plan_tables import tabulated


def is_shared_model(trained: TrainedModel) -> bool:
    """Whether it observes what a slot of a `SharedVecEnv` does."""
    space = trained.observation_space
    return isinstance(space, spaces.Dict) and set(space) == {"features", "state", "time"}


def shared_policies(trained: TrainedModel, problem: Problem, deterministic: bool) -> Policies:
    """A table for each type of agent."""
    if trained.is_recurrent:
        raise InputError("a recurrent policy acts on its past as well as its state, so it cannot be tabulated")
    observed = cast("spaces.Dict", trained.observation_space)
    steps = spaces.flatdim(observed["time"]) - 1
    states = spaces.flatdim(observed["state"])
    actions = spaces.flatdim(trained.action_space)
    sizes = steps, states, actions
    needed = problem.horizon, *problem.type_shapes.max(axis=0).tolist()
    if problem.horizon != steps or needed[1] > states or needed[2] > actions:
        raise InputError(f"the model was trained for (steps, states, actions) = {sizes}, but the problem has {needed}")
    choose = trained.start()

    def chances(agent: int, time: Ints, state: Ints, allowed: Bools) -> NDArray[np.floating]:
        features = np.tile(fingerprint(problem.types[problem.type_of[agent]]), (len(time), 1))
        found = choose({"features": features, "state": state, "time": time}, allowed)
        return likeliest(found) if deterministic else found

    return tabulated(chances, problem, problem.type_of, actions)
