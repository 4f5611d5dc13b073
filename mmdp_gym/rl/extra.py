"""The optional dependencies of reinforcement learning."""

from importlib import import_module

from mmdp_gym.errors import MissingExtraError


def require_extra(feature: str) -> None:
    """Raise an error with the install command, unless the `rl` extra is there."""
    try:
        import_module("sb3_contrib")
    except ImportError as error:
        raise MissingExtraError.of("rl", feature) from error


def is_from_sb3(thing: object) -> bool:
    """Told by name, so that asking never imports torch."""
    return any(base.__module__.startswith("stable_baselines3.") for base in type(thing).__mro__)
