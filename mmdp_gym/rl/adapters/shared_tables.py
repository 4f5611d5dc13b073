"""A Stable-Baselines3 model that was trained on a `SharedVecEnv`: its tables, and how it plays."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.policies import Policies, check_same_shapes
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.adapters.shared_env import SharedVecEnv
from mmdp_gym.rl.choosers import drawn_actions, likeliest, padded_masks
from mmdp_gym.rl.features import fingerprint
from mmdp_gym.rl.plan_tables import allows_the_same, tabulated
from mmdp_gym.rollouts.actors import Act, Actor, PlanActor
from mmdp_gym.rollouts.stages import Stage

_ROWS_AT_ONCE = 4096


def is_shared_model(trained: TrainedModel) -> bool:
    """Whether it observes what a slot of a `SharedVecEnv` does."""
    space = trained.observation_space
    return isinstance(space, spaces.Dict) and set(space) == {"features", "state", "time"}


def shared_actor(trained: TrainedModel, problem: Problem, days: Days | None, deterministic: bool) -> Actor:
    """For episodes of `problem`, or for those that draw one of `days`."""
    known = _known_team(trained, problem)
    if allows_the_same(known, days or [problem]):
        return PlanActor(shared_policies(trained, known, deterministic))
    _check_fits(trained, known)
    return _NetworkActor(trained, known, deterministic)


def shared_policies(trained: TrainedModel, problem: Problem, deterministic: bool) -> Policies:
    """A table for each type of agent."""
    _check_fits(trained, problem)
    choose = trained.start()

    def chances(agent: int, time: Ints, state: Ints, allowed: Bools) -> NDArray[np.floating]:
        features = np.tile(fingerprint(problem.types[problem.type_of[agent]]), (len(time), 1))
        found = choose({"features": features, "state": state, "time": time}, allowed)
        return likeliest(found) if deterministic else found

    return tabulated(chances, problem, problem.type_of, spaces.flatdim(trained.action_space))


class _NetworkActor:
    """Asks the network in every step, as it must where the masks are not those of the `known` team."""

    centralised = False
    parallel = False

    def __init__(self, trained: TrainedModel, known: Problem, deterministic: bool) -> None:
        self._trained = trained
        self._deterministic = deterministic
        self._features = np.array([fingerprint(agent) for agent in known.types])[known.type_of]
        self._n_actions = known.type_shapes[known.type_of, 1]
        self.largest_batch = max(1, _ROWS_AT_ONCE // known.n_agents)

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        choose = self._trained.start()
        rng = np.random.default_rng(seeds)
        features = np.tile(self._features, (stage.size, 1))

        def act(t: int) -> Ints:
            state = stage.states().T.ravel().astype(np.int64)
            allowed = padded_masks(stage.action_masks(), self._n_actions, spaces.flatdim(self._trained.action_space))
            chances = choose({"features": features, "state": state, "time": np.full(len(state), t)}, allowed)
            actions = drawn_actions(likeliest(chances) if self._deterministic else chances, rng).reshape(stage.size, -1)
            # An action that an agent lacks runs its first allowed one, and so does action 0.
            return np.where(actions < self._n_actions, actions, 0).T.copy()

        yield act


def _known_team(trained: TrainedModel, problem: Problem) -> Problem:
    """Whose features the agents show. After training on days, a day's own features would give that day away."""
    slots = getattr(getattr(trained.model, "env", None), "unwrapped", None)
    if isinstance(slots, SharedVecEnv) and slots.days is not None:
        with suppress(InputError):
            check_same_shapes(slots.problem, problem)
            return slots.problem
    return problem


def _check_fits(trained: TrainedModel, problem: Problem) -> None:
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
