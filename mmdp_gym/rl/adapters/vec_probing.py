"""Finds out by trial whether a user's VecEnv wrappers change what a model observes or does, or only its rewards."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.extra import is_supersuit_vec_env
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rollouts.borrowing import copied_attributes

# The trial has at least this many steps, and goes on until this many episodes have ended or it has the most steps.
_MIN_STEPS = 100
_EPISODES = 4
_MAX_STEPS = 10_000


class _Recorder(VecEnvWrapper):
    """Keeps the actions that reach an env, and its latest observation."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.received: list[NDArray[Any]] = []
        self.shown: VecEnvObs | None = None

    def reset(self) -> VecEnvObs:
        observation = self.venv.reset()
        self.shown = copy.deepcopy(observation)
        return observation

    def step_async(self, actions: NDArray[Any]) -> None:
        self.received.append(np.array(actions))
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        result = self.venv.step_wait()
        self.shown = copy.deepcopy(result[0])
        return result


def change_by(wrappers: Sequence[VecEnvWrapper], core: VecEnv, stand_in: VecEnv, trained: TrainedModel) -> str | None:
    """What copies of the wrappers, outermost first, change over a `stand_in` for their `core`. None if nothing.

    A change of a space does not count, since a model is refused anyway by an env that has another.
    """
    recorder = _Recorder(stand_in)
    top = _rebuilt(wrappers, core, recorder)
    if top.action_space != recorder.action_space:
        return None
    compares_observations = top.observation_space == recorder.observation_space
    action_space = copy.deepcopy(top.action_space)
    action_space.seed(0)
    if not is_supersuit_vec_env(stand_in):  # which takes no seed
        stand_in.seed(0)
    episodes = 0
    with isolated(0):
        observation: Any = top.reset()
        for step in range(_MAX_STEPS):
            if compares_observations and not data_equivalence(observation, recorder.shown, exact=True):
                return "observations"
            masks = {"action_masks": np.array(top.env_method("action_masks"))} if trained.takes_masks else {}
            if masks and not np.array_equal(masks["action_masks"], stand_in.env_method("action_masks")):
                return "masks"
            # A wrapper may step in only where the model's own actions lead, or only where others do.
            if episodes % 2:
                actions = np.array([action_space.sample() for _ in range(top.num_envs)])
            else:
                actions = trained.predict(observation, **masks)[0]  # type: ignore[arg-type]
            recorder.received.clear()
            observation, _, done, _ = top.step(actions.copy())
            if len(recorder.received) != 1 or not np.array_equal(recorder.received[0], actions):
                return "actions"
            episodes += bool(done[0])
            if step >= _MIN_STEPS and episodes >= _EPISODES:
                break
    return None


def _rebuilt(wrappers: Sequence[VecEnvWrapper], core: VecEnv, recorder: _Recorder) -> VecEnv:
    memo: dict[int, Any] = {id(core): recorder}
    top: VecEnv = recorder
    for wrapper in reversed(wrappers):
        memo.setdefault(id(wrapper.venv), top)
        twin = memo[id(wrapper)] = object.__new__(type(wrapper))
        twin.__dict__ = copied_attributes(vars(wrapper), memo)
        top = twin
    outermost = next((wrapper for wrapper in wrappers if isinstance(wrapper, VecNormalize)), None)
    if outermost is not None:  # the model is measured with it, and `predict` rescales for itself
        memo[id(outermost)].norm_obs = False
    return top
