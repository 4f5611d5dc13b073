"""Measure a policy's return and violations in rollouts."""

from collections.abc import Iterator
from typing import Any

from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.actors import Actor, ActorSource, CallableActor, PlanActor
from mmdp_gym.rollouts.report import Report, report_of
from mmdp_gym.rollouts.runner import Runner, first_seed
from mmdp_gym.rollouts.stages import stage_for
from mmdp_gym.rollouts.tally import Tally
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
            `mmdp_gym.rl.PerAgent`; the arbiter's Controller; or a callable from an observation to the team's action.
        env: an env, a vector env or a Problem; by default the plan's own problem. An env with a user's wrappers is
            stepped as it is. Otherwise its problem runs in large batches, with the same result. A model may come
            with the `VecEnv` of its training, such as a restored `VecNormalize`. With a PettingZoo env, a model or a
            callable acts for each agent alone, as `PerAgent(plan, env)` does.
        episodes: how many to run, at most 10,000,000,000. Memory does not grow with it.
        seed: one seed gives one result, on any number of threads or machines. None draws a fresh one.
        scheduler: the address of a Dask scheduler to spread the episodes over.
        deterministic: let a model or a `PerAgent` take its likeliest action, rather than draw one.

    Returns:
        The measured return, use and violations. Each episode draws its own scenario of the uncertain limits. To
        judge a plan on other scenarios, pass `plan.problem.with_resources(...)` as `env`.
    """
    episodes = whole_number("episodes", episodes, most=MAX_EPISODES)
    start = first_seed(None if seed is None else whole_number("seed", seed, least=0))
    if not (isinstance(plan, Plan) and isinstance(env, Problem | None)):
        from mmdp_gym.rl.adapters.entrants import measurable

        plan, env = measurable(plan, env)
    source = stage_for(plan.problem if env is None and isinstance(plan, Plan | ActorSource) else env)
    problem, stage = (source, None) if isinstance(source, Problem) else (source.problem, source)
    runner = Runner(actor_for(plan, problem, deterministic), problem, start, stage)

    tallies = _play(runner, runner.blocks(episodes), scheduler)
    total = next(tallies)
    for tally in tallies:
        total += tally
        progress.report(f"{total.episodes:,} of {episodes:,} episodes", total.episodes / episodes)
    return report_of(total, problem, runner.actor.centralised)


def _play(runner: Runner, blocks: Iterator[range], scheduler: str | None) -> Iterator[Tally]:
    if scheduler is None:
        return map(runner.play, blocks)
    if runner.stage is not None or not runner.actor.parallel:
        raise InputError("only a Plan on an env without wrappers of your own can be spread over a cluster")
    from mmdp_gym.runtime.cluster import map_in_order

    return map_in_order(scheduler, Runner.play, runner, blocks)


def actor_for(policy: object, problem: Problem, deterministic: bool = False) -> Actor:
    if not isinstance(policy, Plan):
        from mmdp_gym.rl.adapters.entrants import learned_actor

        if actor := learned_actor(policy, problem, deterministic):
            return actor
    if deterministic:
        raise InputError(f"deterministic=True is for a model or a PerAgent; a {type(policy).__name__} acts as it is")
    if isinstance(policy, Plan):
        policy.policies.check_fits(problem)
        return PlanActor(policy.policies)
    if isinstance(policy, ActorSource):
        return policy._actor(problem)
    if callable(policy):
        return CallableActor(policy)
    raise InputError(f"evaluate takes a Plan, a Stable-Baselines3 model or a callable, not a {type(policy).__name__}")
