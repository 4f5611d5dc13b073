"""How each kind of policy acts in rollouts. `player_of` is the one place that asks what kind a policy is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias, cast

import gymnasium as gym

from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.team_policy import TeamPolicy
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.adapters.places import bare_place
from mmdp_gym.rl.adapters.team_functions import FunctionActor
from mmdp_gym.rl.extra import is_pettingzoo_env, is_sb3_model, is_vec_env
from mmdp_gym.rl.predictor import Learned, PolicyFunction, Predictor
from mmdp_gym.rollouts.actors import Actor, ActorSource, plan_actor
from mmdp_gym.rollouts.borrowing import borrowed, layers
from mmdp_gym.rollouts.env_protocol import AnyEnv, SingleEnv
from mmdp_gym.rollouts.stages import Stage, days_of, is_bare, problem_of, stage_of

Place: TypeAlias = Problem | AnyEnv
"""Where episodes run."""


class Player(ABC):
    """A policy, with all that rollouts must know about its kind.

    Attributes:
        policy: as it was given.
        plan: the same, if it is a `Plan`.
        problem: what it was made for, if it knows.
    """

    policy: object
    plan: Plan | None = None
    problem: Problem | None = None

    @abstractmethod
    def actor(self, problem: Problem, days: Days | None) -> Actor:
        """What chooses its actions in episodes of `problem`, or in those that draw one of `days`."""

    def deterministic(self) -> "Player | None":
        """The same policy, taking its likeliest action; None if it can only act as it is."""
        return None

    def training_steps(self, problem: Problem) -> int | None:
        """The agent steps that it was trained for, if that is known."""
        return self.plan.training_steps[-1] if self.plan and self.plan.training_steps else None

    @contextmanager
    def staging(self, place: Place) -> Iterator[Stage | None]:
        """The env to step in a problem or an env. None where the simulator gives the same, and faster."""
        yield stage_if_wrapped(place)

    def steps_a_single_env(self, place: Place) -> bool:
        """Whether it plays there in an env that holds one episode."""
        with self.staging(place) as stage:
            return stage is not None and stage.size == 1

    def plays_one_at_a_time(self, place: Place) -> bool:
        """Whether its episodes cannot run in batches, which makes them slow."""
        return self.steps_a_single_env(place)


class _TablePlayer(Player):
    """A plan, or its `as_policy`."""

    def __init__(self, policy: Plan | TeamPolicy) -> None:
        self.policy = policy
        self.plan = policy if isinstance(policy, Plan) else None
        self.problem = policy.problem
        self._policies = policy.policies

    def actor(self, problem: Problem, days: Days | None) -> Actor:
        return plan_actor(self._policies, problem, days)


class _SourcePlayer(Player):
    """A policy that brings its own actor, as the arbiter's controller does."""

    policy: ActorSource

    def __init__(self, policy: ActorSource) -> None:
        self.policy = policy
        self.problem = policy.problem

    def actor(self, problem: Problem, days: Days | None) -> Actor:
        return self.policy.actor(problem)


class _PerAgentPlayer(Player):
    policy: PerAgent

    def __init__(self, policy: PerAgent, *, deterministic: bool = False) -> None:
        self.policy = policy
        self.problem = policy.problem
        self._actors = policy.actors(deterministic)

    def actor(self, problem: Problem, days: Days | None) -> Actor:
        return self._actors.on(problem, days)

    def deterministic(self) -> Player:
        return _PerAgentPlayer(self.policy, deterministic=True)


class _FunctionPlayer(Player):
    policy: PolicyFunction

    def __init__(self, policy: PolicyFunction) -> None:
        self.policy = policy

    def actor(self, problem: Problem, days: Days | None) -> Actor:
        return FunctionActor(self.policy, problem)

    @contextmanager
    def staging(self, place: Place) -> Iterator[Stage | None]:
        with _staging_for_own_code(place) as stage:
            yield stage

    def plays_one_at_a_time(self, place: Place) -> bool:
        with self.staging(place) as stage:
            return stage is None or stage.size == 1


class _ModelPlayer(Player):
    """A Stable-Baselines3 model. Its methods import torch."""

    policy: Predictor

    def __init__(self, policy: Predictor, *, deterministic: bool = False) -> None:
        self.policy = policy
        self._deterministic = deterministic

    def actor(self, problem: Problem, days: Days | None) -> Actor:
        from mmdp_gym.rl.adapters.model_actors import model_actor

        return model_actor(self.policy, problem, days, deterministic=self._deterministic)

    def deterministic(self) -> Player:
        return _ModelPlayer(self.policy, deterministic=True)

    def training_steps(self, problem: Problem) -> int | None:
        from mmdp_gym.rl.adapters.sb3_models import TrainedModel

        trained = TrainedModel.of(self.policy)
        env_steps: int | None = getattr(trained.model, "num_timesteps", None)
        return env_steps if env_steps is None or trained.acts_for_one_agent else env_steps * problem.n_agents

    @contextmanager
    def staging(self, place: Place) -> Iterator[Stage | None]:
        from mmdp_gym.rl.adapters.sb3_models import TrainedModel
        from mmdp_gym.rl.adapters.training_env import check_has_wrappers, running

        trained = TrainedModel.of(self.policy)
        if (own_env := self._training_env) is not None:
            if isinstance(place, Problem) or _leaves_playing_open(place, own_env.observation_space):
                with running(own_env, problem_of(place), days_of(place)) as env:
                    yield stage_of(env)
                return
            check_has_wrappers(place, own_env, takes_masks=trained.takes_masks)
        with super().staging(place) if trained.is_stock else _staging_for_own_code(place) as stage:
            yield stage

    @cached_property
    def _training_env(self) -> SingleEnv | None:
        from mmdp_gym.rl.adapters.attached import checked_attachment
        from mmdp_gym.rl.adapters.sb3_models import TrainedModel
        from mmdp_gym.rl.adapters.training_env import training_env

        return training_env(checked_attachment(TrainedModel.of(self.policy)))


def player_of(policy: object) -> Player:
    """The player for anything that `evaluate` takes."""
    if isinstance(policy, type):
        raise InputError(f"{policy.__name__} is a class; give an instance, as in {policy.__name__}()")
    if isinstance(policy, Plan | TeamPolicy):
        return _TablePlayer(policy)
    if isinstance(policy, PerAgent):
        return _PerAgentPlayer(policy)
    if is_sb3_model(policy):
        return _ModelPlayer(policy)
    if isinstance(policy, ActorSource):
        return _SourcePlayer(policy)
    if callable(policy):
        return _FunctionPlayer(policy)
    raise InputError(f"evaluate takes a Plan, a Stable-Baselines3 model or a callable, not a {type(policy).__name__}")


def player_and_place(policy: object, env: object, *, deterministic: bool) -> tuple[Player, "Place | Days"]:
    """The player for `evaluate`'s arguments, and where it plays: in a problem, on days, or in a Gymnasium env."""
    if is_vec_env(env):
        from mmdp_gym.rl.adapters.vec_envs import unwrap_vec_env

        policy, env = unwrap_vec_env(policy, env)
    if is_pettingzoo_env(env):
        if isinstance(policy, Plan | ActorSource):
            raise InputError(f"a {type(policy).__name__} takes no PettingZoo env here: pass env.unwrapped.problem")
        policy = PerAgent(cast(Learned, policy), env)
        env = None
    if env is None and isinstance(policy, PerAgent):
        env = bare_place(policy.problem, policy.days)
    player = player_of(policy)
    place = place_of(player.problem if env is None else env, player.problem)
    if not deterministic:
        return player, place
    if (likeliest := player.deterministic()) is None:
        raise InputError(f"deterministic=True is for a model or a PerAgent; a {type(policy).__name__} acts as it is")
    return likeliest, place


def place_of(given: object, problem: Problem | None = None) -> "Place | Days":
    """A problem, an env or days, checked to be one of those. Days must have the shapes of `problem`."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return Days.of(given, problem)
    problem_of(given)
    return cast(Place, given)


def stage_if_wrapped(place: Place) -> Stage | None:
    """The stage of an env that has a user's wrappers."""
    return None if isinstance(place, Problem) or is_bare(place) else stage_of(place)


@contextmanager
def _staging_for_own_code(place: Place) -> Iterator[Stage | None]:
    """A user's code may look at the env, so even one without wrappers is stepped as it is."""
    if isinstance(place, Problem) or not is_bare(place):
        yield stage_if_wrapped(place)
    elif getattr(place, "num_envs", 1) == 1:
        with borrowed(place):
            yield stage_of(place)
    else:  # among several copies a policy cannot know its own, and it may count on seeing one episode at a time
        form = getattr(place.unwrapped, "observation_form", "dict")
        yield None if form == "dict" else stage_of(TeamEnv(problem_of(place), days=days_of(place), observation=form))


def _leaves_playing_open(env: AnyEnv, wanted: gym.Space[Any]) -> bool:
    """Whether an env has no wrappers; or shows another space, and its wrappers change nothing else."""
    beneath = next(layer for layer in layers(env) if not isinstance(layer, gym.ObservationWrapper))
    return is_bare(env) or (is_bare(beneath) and stage_of(env).spaces[0] != wanted)
