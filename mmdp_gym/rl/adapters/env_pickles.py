"""Copies of the single envs in a Stable-Baselines3 VecEnv, with their wrappers, even from other processes."""

import pickle
from typing import Any

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv
from stable_baselines3.common.vec_env.base_vec_env import CloudpickleWrapper

from mmdp_gym.errors import NotApplicableError
from mmdp_gym.rollouts.borrowing import borrowed, layers
from mmdp_gym.rollouts.env_protocol import SingleEnv

_ATTRIBUTE = "mmdp_gym_pickle"


def copy_of(env: SingleEnv) -> SingleEnv:
    """A copy whose `Monitor` writes to no file."""
    return _loaded(_pickled(env))


def copies_from(workers: SubprocVecEnv) -> list[SingleEnv]:
    """A copy of each worker's env; none if the workers do not answer any more."""
    if workers.closed or workers.waiting:
        return []
    try:
        return [_copy_from(workers, index) for index in range(workers.num_envs)]
    except (EOFError, OSError):
        return []


def _copy_from(workers: SubprocVecEnv, index: int) -> SingleEnv:
    (is_wrapped,) = workers.env_is_wrapped(_PicklesItsEnv, index)
    if not is_wrapped:
        bare: SingleEnv = workers.get_attr("unwrapped", index)[0]
        return bare
    (pickled,) = workers.get_attr(_ATTRIBUTE, index)
    workers.env_method("__delattr__", _ATTRIBUTE, indices=index)
    return _loaded(pickled)


class _PicklingCheck(type):
    def __instancecheck__(cls, env: Any) -> bool:
        setattr(env, _ATTRIBUTE, _pickled(env))
        return True


class _PicklesItsEnv(gym.Wrapper[Any, Any, Any, Any], metaclass=_PicklingCheck):
    """Asking a worker whether its env has this wrapper makes it leave a pickle of the env in an attribute.

    No other request hands us the outermost wrapper. `get_attr` uses plain pickle, so a lambda would kill the worker.
    """


def _pickled(env: SingleEnv) -> bytes | str:
    """The pickle, or why there is none. It raises nothing, since it may run in a worker."""
    try:
        with borrowed(env):
            for layer in layers(env):
                if isinstance(layer, Monitor):
                    layer.results_writer = None
            return pickle.dumps(CloudpickleWrapper(env))
    except Exception as error:
        return f"{env} cannot be copied ({type(error).__name__}: {error})"


def _loaded(pickled: bytes | str) -> SingleEnv:
    if isinstance(pickled, str):
        raise NotApplicableError(
            f"the model must be measured through the wrappers of its training, but {pickled}: "
            "load the model with env= set to one such env in this process"
        )
    env: SingleEnv = pickle.loads(pickled).var
    return env
