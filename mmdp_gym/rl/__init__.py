"""Reinforcement learning. Importing this is free; PPO and all that touches Stable-Baselines3 need the `rl` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.tabulation import tabulate
from mmdp_gym.rl.extra import require_extra
from mmdp_gym.rl.model_based.logs import estimate_agent
from mmdp_gym.rl.model_based.planner import ModelBased
from mmdp_gym.rl.ppo.planner import PPO, PPOLagrangian

if TYPE_CHECKING:
    from mmdp_gym.rl.adapters.shared_env import SharedVecEnv

__all__ = ["PPO", "ModelBased", "PPOLagrangian", "PerAgent", "SharedVecEnv", "estimate_agent", "tabulate"]


def __getattr__(name: str) -> Any:
    if name != "SharedVecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra(name)
    return import_module(f"{__name__}.adapters.shared_env").SharedVecEnv
