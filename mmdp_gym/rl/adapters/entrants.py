"""What `evaluate` makes of learned policies, and of the envs of training."""

from typing import Any

from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.extra import is_from, is_sb3_model, is_vec_env
from mmdp_gym.rollouts.actors import Actor, ActorSource


def measurable(policy: Any, env: Any) -> tuple[Any, Any]:
    """The same pair, with a Problem or a Gymnasium env in place of a `VecEnv` or a PettingZoo env."""
    if is_vec_env(env):
        from mmdp_gym.rl.adapters.vec_envs import unwrap_vec_env

        policy, env = unwrap_vec_env(policy, env)
    if is_from(env, "pettingzoo."):
        if isinstance(policy, Plan | ActorSource):
            raise InputError(f"a {type(policy).__name__} takes no PettingZoo env here: pass env.unwrapped.problem")
        return PerAgent(policy, env), None
    return policy, env


def learned_actor(policy: Any, problem: Problem, deterministic: bool) -> Actor | None:
    """The actor for a `PerAgent` or a Stable-Baselines3 model; None for anything else."""
    if isinstance(policy, PerAgent):
        return policy._actor(problem, deterministic)
    if is_sb3_model(policy):
        from mmdp_gym.rl.adapters.model_actors import model_actor

        return model_actor(policy, problem, deterministic=deterministic)
    return None
