"""What `evaluate` makes of learned policies, and of the envs of training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.team_policy import TeamPolicy
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.team_functions import FunctionActor
from mmdp_gym.rl.extra import is_pettingzoo_env, is_sb3_model, is_vec_env
from mmdp_gym.rollouts.actors import Actor, ActorSource, plan_actor
from mmdp_gym.rollouts.borrowing import borrowed, layers
from mmdp_gym.rollouts.stages import Stage, is_bare, problem_of, stage_of


def measurable(policy: Any, env: Any) -> tuple[Any, Any]:
    """The same pair, with a Problem or a Gymnasium env in place of a `VecEnv` or a PettingZoo env."""
    if is_vec_env(env):
        from mmdp_gym.rl.adapters.vec_envs import unwrap_vec_env

        policy, env = unwrap_vec_env(policy, env)
    if is_pettingzoo_env(env):
        if isinstance(policy, Plan | ActorSource):
            raise InputError(f"a {type(policy).__name__} takes no PettingZoo env here: pass env.unwrapped.problem")
        return PerAgent(policy, env), None
    return policy, env


def takes_deterministic(policy: Any) -> bool:
    """Whether `deterministic` means anything for it."""
    return isinstance(policy, PerAgent) or is_sb3_model(policy)


def actor_for(policy: Any, problem: Problem, deterministic: bool) -> Actor:
    """The actor for anything that `evaluate` takes."""
    if deterministic and not takes_deterministic(policy):
        raise InputError(f"deterministic=True is for a model or a PerAgent; a {type(policy).__name__} acts as it is")
    if isinstance(policy, Plan | TeamPolicy):
        return plan_actor(policy.policies, problem)
    if isinstance(policy, PerAgent):
        return policy.actor(problem, deterministic)
    if is_sb3_model(policy):
        from mmdp_gym.rl.adapters.model_actors import model_actor

        return model_actor(policy, problem, deterministic=deterministic)
    if isinstance(policy, ActorSource):
        return policy.actor(problem)
    if callable(policy):
        return FunctionActor(policy, problem)
    raise InputError(f"evaluate takes a Plan, a Stable-Baselines3 model or a callable, not a {type(policy).__name__}")


@contextmanager
def staging(policy: Any, place: Any) -> Iterator[Stage | None]:
    """The env to step for a policy in a problem or an env. None where the simulator gives the same, and faster."""
    may_look = _is_function(policy)
    if is_sb3_model(policy):
        from mmdp_gym.rl.adapters import training_env
        from mmdp_gym.rl.adapters.sb3_models import TrainedModel

        trained = TrainedModel.of(policy)
        may_look = not trained.is_stock
        if (own := training_env.training_env(trained)) and _leaves_observing_open(place, own.observation_space):
            with training_env.running(own, problem_of(place)) as env:
                yield stage_of(env)
            return
    if isinstance(place, Problem):
        yield None
    elif not is_bare(place):
        yield stage_of(place)
    elif not may_look:
        yield None
    elif getattr(place, "num_envs", 1) == 1:
        with borrowed(place):
            yield stage_of(place)
    else:  # among several copies a policy cannot know its own, and it may count on seeing one episode at a time
        form = place.unwrapped.observation_form
        yield None if form == "dict" else stage_of(TeamEnv(problem_of(place), observation=form))


def plays_one_at_a_time(policy: Any, place: Any) -> bool:
    """Whether its episodes cannot run in batches, which makes them slow."""
    with staging(policy, place) as stage:
        return stage.size == 1 if stage else _is_function(policy)


def _is_function(policy: Any) -> bool:
    """Controllers and a plan's `as_policy` can be called too, but have actors of their own."""
    return callable(policy) and not isinstance(policy, ActorSource | TeamPolicy)


def _leaves_observing_open(place: Any, wanted: gym.Space[Any]) -> bool:
    """Whether this is a problem; or an env that shows another space, and whose wrappers change nothing else."""
    if isinstance(place, Problem):
        return True
    beneath = next(layer for layer in layers(place) if not isinstance(layer, gym.ObservationWrapper))
    return is_bare(beneath) and stage_of(place).spaces[0] != wanted
