"""Takes a Stable-Baselines3 VecEnv apart, into the env that it runs and the rescaling that a policy expects."""

from typing import Any, cast

from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan, VecEnv, VecMonitor, VecNormalize

from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.adapters.attached import under_supersuit
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.places import bare_place
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.adapters.shared_env import SharedVecEnv
from mmdp_gym.rl.extra import is_sb3_model
from mmdp_gym.rl.predictor import Learned
from mmdp_gym.rollouts.actors import ActorSource
from mmdp_gym.rollouts.env_protocol import SingleEnv
from mmdp_gym.rollouts.stages import days_of


def unwrap_vec_env(policy: object, vec_env: VecEnv) -> tuple[object, Problem | SingleEnv]:
    """A policy and an env that `evaluate` takes, and that act together as the given pair does.

    Rewards are the env's own, and the statistics of a `VecNormalize` are left as they are.
    """
    normaliser, core = _peeled(vec_env)
    reads_states = isinstance(policy, Plan | ActorSource) and not isinstance(policy, PerAgent)
    if normaliser is not None and not reads_states:
        policy = _with_normaliser(policy, normaliser)
    if type(core) is SharedVecEnv:
        return policy, bare_place(core.problem, core.days)
    if type(core) is DummyVecEnv:
        first, *others = map(_setting, core.envs)
        if any(other != first for other in others):
            raise InputError("the envs of this VecEnv run different problems: measure them one at a time")
        env = core.envs[0]
        return policy, env.env if type(env) is Monitor else env
    if (parallel_env := under_supersuit(core)) is not None:
        if not isinstance(policy, Plan | ActorSource):
            policy = PerAgent(cast(Learned, policy), parallel_env)
        return policy, bare_place(parallel_env.unwrapped.problem, parallel_env.unwrapped.days)
    raise InputError(
        f"cannot measure through a {type(core).__name__}: a VecEnv must be a DummyVecEnv, a SharedVecEnv or "
        "SuperSuit's in one process, under nothing but VecNormalize, VecMonitor and VecCheckNan"
    )


def _setting(env: SingleEnv) -> object:
    """Equal for envs that run the same problem and days."""
    days = days_of(env)
    return getattr(env.unwrapped, "problem", None), None if days is None else (list(days), days.weights.tolist())


def _peeled(vec_env: Any) -> tuple[VecNormalize | None, VecEnv]:
    normaliser = None
    while type(vec_env) in (VecMonitor, VecCheckNan) or (type(vec_env) is VecNormalize and normaliser is None):
        if type(vec_env) is VecNormalize:
            normaliser = vec_env
        vec_env = vec_env.venv
    return normaliser, vec_env


def _with_normaliser(policy: object, normaliser: VecNormalize) -> object:
    if is_sb3_model(policy):
        return TrainedModel.of(policy, normaliser)
    if not normaliser.norm_obs:
        return policy
    raise InputError(
        f"a VecNormalize rescales observations for a Stable-Baselines3 model, not for a {type(policy).__name__}: "
        "pass the model itself, or call normalize_obs in your policy and pass the env without the VecNormalize"
    )
