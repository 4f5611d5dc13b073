"""The optional dependencies of reinforcement learning."""

import random
import sys
from importlib import import_module
from typing import TYPE_CHECKING, TypeGuard

from mmdp_gym.errors import MissingExtraError
from mmdp_gym.rl.predictor import Predictor

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def require_extra(feature: str) -> None:
    """Raise an error with the install command, unless the `rl` extra is there."""
    state = random.getstate()  # the first import draws from Python's generator
    try:
        import_module("sb3_contrib")
    except ImportError as error:
        raise MissingExtraError.of("rl", feature) from error
    finally:
        random.setstate(state)


def is_sb3_model(thing: object) -> TypeGuard[Predictor]:
    """Whether it is a Stable-Baselines3 model or its policy, with or without a normaliser."""
    return (
        _is_instance(thing, "stable_baselines3.common.base_class", "BaseAlgorithm")
        or _is_instance(thing, "stable_baselines3.common.policies", "BaseModel")
        or _is_instance(thing, "mmdp_gym.rl.adapters.sb3_models", "TrainedModel")
    )


def is_vec_env(thing: object) -> "TypeGuard[VecEnv]":
    """Whether it is a Stable-Baselines3 `VecEnv`."""
    return _is_instance(thing, "stable_baselines3.common.vec_env.base_vec_env", "VecEnv")


def is_supersuit_vec_env(thing: object) -> bool:
    """Whether it is the `VecEnv` that SuperSuit makes of a PettingZoo env."""
    return _is_instance(thing, "supersuit.vector.sb3_vector_wrapper", "SB3VecEnvWrapper")


def is_pettingzoo_env(thing: object) -> bool:
    """Whether it has either of PettingZoo's two APIs."""
    return any(_is_instance(thing, "pettingzoo.utils.env", name) for name in ("ParallelEnv", "AECEnv"))


def _is_instance(thing: object, module: str, class_name: str) -> bool:
    """`isinstance` that imports nothing: a class has no instances until its module has been loaded."""
    return isinstance(thing, getattr(sys.modules.get(module), class_name, ()))
