"""The optional dependencies of reinforcement learning."""

import random
from importlib import import_module

from mmdp_gym.errors import MissingExtraError


def require_extra(feature: str) -> None:
    """Raise an error with the install command, unless the `rl` extra is there."""
    state = random.getstate()  # the first import draws from Python's generator
    try:
        import_module("sb3_contrib")
    except ImportError as error:
        raise MissingExtraError.of("rl", feature) from error
    finally:
        random.setstate(state)


def is_from(thing: object, *modules: str) -> bool:
    """Whether its class descends from one of these modules. Told by name, so that asking imports nothing."""
    return any(base.__module__.startswith(modules) for base in type(thing).__mro__)


def is_sb3_model(thing: object) -> bool:
    """Whether it is a Stable-Baselines3 model or its policy, with or without a normaliser."""
    common = "stable_baselines3.common"
    return is_from(thing, f"{common}.base_class", f"{common}.policies", "mmdp_gym.rl.adapters.sb3_models")


def is_vec_env(thing: object) -> bool:
    """Whether it is a Stable-Baselines3 `VecEnv`."""
    return is_from(thing, "stable_baselines3.common.vec_env.")
