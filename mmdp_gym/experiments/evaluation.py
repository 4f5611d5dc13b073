"""Measure a policy's return and violations in rollouts."""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.team_policy import TeamPolicy
from mmdp_gym.rollouts.actors import Actor, ActorSource, plan_actor
from mmdp_gym.rollouts.report import Report, report_of
from mmdp_gym.rollouts.runner import Runner, first_seed
from mmdp_gym.rollouts.stages import problem_of
from mmdp_gym.rollouts.tally import Tally, sample_size
from mmdp_gym.rollouts.trajectories import Trajectories, recorded
from mmdp_gym.runtime import progress


def evaluate(
    plan: Any,
    env: Any = None,
    episodes: int = 10_000,
    seed: int | None = 0,
    *,
    scheduler: str | None = None,
    deterministic: bool = False,
) -> Report:
    """Roll a policy out, reading rewards and use from the environment's steps.

    Args:
        plan: a Plan, whose agents each act on their own state and random draws; a Stable-Baselines3 model; a
            `mmdp_gym.rl.PerAgent`; the arbiter's Controller; or a function `policy(observation)` or
            `policy(observation, masks)` that gives the team's action. `masks` is `(agents, actions)` booleans.
        env: a Problem, by default the plan's own; `Days`, or a list of equally likely problems; or an env or
            a vector env. An env is stepped as it is if it has a user's wrappers, or if the policy is a user's code
            and so may look at it. Otherwise its problem runs in large batches, with the same result. Where a wrapper
            has changed the form of the observation, a plan acts on the true states. On a problem, a model observes
            and acts as in training, through the wrappers of the env that is attached to it. A model may come with
            the `VecEnv` of its training, such as a restored `VecNormalize`. With a PettingZoo env, a model or a
            function acts for each agent alone, as `PerAgent(plan, env)` does.
        episodes: how many to run, at most 10,000,000,000. Memory does not grow with it. Days share them by
            weight, and those that are left over go to days drawn at random.
        seed: one seed gives one result, on any number of threads or machines. None draws a fresh one.
        scheduler: the address of a Dask scheduler to spread the episodes over.
        deterministic: let a model or a `PerAgent` take its likeliest action, rather than draw one.

    Returns:
        The measured return, use and violations. Each episode draws its own scenario of the uncertain limits.
    """
    first: Runner | None = None
    total: Tally | None = None
    samples = []  # joined once at the end, or each further day would copy those of all earlier ones
    with closing(_runners(plan, env, episodes, seed, deterministic)) as days:
        for runner, numbers in days:
            first = first or runner
            for tally in _play(runner, runner.blocks(len(numbers), numbers.start), scheduler):
                if len(tally.sample):
                    samples.append(tally.sample)
                figures = replace(tally, sample=tally.sample[:0])
                total = total + figures if total else figures
                if total.episodes < episodes:
                    progress.report(f"{total.episodes:,} of {episodes:,} episodes", total.episodes / episodes)
    assert total and first  # noqa: PT018
    return report_of(replace(total, sample=np.concatenate(samples)), first.problem, first.actor.centralised)


def rollout(
    entrant: Any, env: Any = None, episodes: int = 1, seed: int | None = 0, *, deterministic: bool = False
) -> Trajectories:
    """Play the episodes that `evaluate` plays with the same arguments, and keep every step.

    Args:
        entrant: a plan, a model or a function, as for `evaluate`.
        env: a problem, days or an env, as for `evaluate`. The episodes of one day follow those of the day before.
        episodes: how many to play. All of them are held in memory.
        seed: as for `evaluate`.
        deterministic: as for `evaluate`.

    Returns:
        The states, actions, rewards, use and violations.
    """
    with closing(_runners(entrant, env, episodes, seed, deterministic)) as runners:
        return recorded(runners)


def are_days(source: object) -> bool:
    """Whether this is meant as several problems, rather than as a problem or an env."""
    return isinstance(source, Iterable) and not isinstance(source, str)


def _runners(
    policy: Any, env: Any, episodes: int, seed: int | None, deterministic: bool
) -> Generator[tuple[Runner, range], None, None]:
    """A runner for each day, with the numbers of its episodes. It holds its env until the next one is asked for."""
    episodes = whole_number("episodes", episodes, most=MAX_EPISODES)
    start = first_seed(None if seed is None else whole_number("seed", seed, least=0))
    is_plain = isinstance(policy, Plan) and (isinstance(env, Problem | None) or are_days(env)) and not deterministic
    if not is_plain:
        from mmdp_gym.rl.adapters import entrants  # loads every env and planner

        policy, env = entrants.measurable(policy, env)
    if env is None and isinstance(policy, Plan | ActorSource | TeamPolicy):
        env = policy.problem
    if are_days(env):
        is_planned = isinstance(policy, Plan | ActorSource | TeamPolicy)
        days = Days.of(env, policy.problem if is_planned else None)
        places, weights = zip(*days.parts(), strict=True)
        counts = days.episodes_of_parts(episodes, np.random.default_rng(start))
    else:
        places, weights = (env,), (1.0,)
        counts = np.array([episodes])
    actor: Actor | None = None
    for place, weight, end, count in zip(places, weights, counts.cumsum().tolist(), counts.tolist(), strict=True):
        if not count:
            continue
        problem = problem_of(place)
        first = end - count
        if actor is None or not isinstance(policy, Plan | ActorSource):  # those act alike on all days
            actor = (
                plan_actor(policy.policies, problem) if is_plain else entrants.actor_for(policy, problem, deterministic)
            )
        sample_end = first + math.ceil(sample_size(problem) * weight)
        with nullcontext() if is_plain else entrants.staging(policy, place) as stage:
            yield Runner(actor, problem, start, stage, sample_end), range(first, end)


def _play(runner: Runner, blocks: Iterator[range], scheduler: str | None) -> Iterator[Tally]:
    if scheduler is None:
        return map(runner.play, blocks)
    if runner.stage is not None or not runner.actor.parallel:
        raise InputError("only a Plan on an env without wrappers of your own can be spread over a cluster")
    from mmdp_gym.runtime.cluster import map_in_order

    return map_in_order(scheduler, Runner.play, runner, blocks)
