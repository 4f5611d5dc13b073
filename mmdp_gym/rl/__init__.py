"""Reinforcement learning on Stable-Baselines3. Importing this is free; using it needs the `rl` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmdp_gym.rl.extra import require_extra
from mmdp_gym.rl.learners import PPO, PPOLagrangian

if TYPE_CHECKING:
    from mmdp_gym.rl.shared_env import SharedVecEnv
    from mmdp_gym.rl.tabulation import tabulate

__all__ = ["PPO", "PPOLagrangian", "SharedVecEnv", "tabulate"]

_NEED_TORCH = {"SharedVecEnv": "shared_env", "tabulate": "tabulation"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra(name)
    return getattr(import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)
