"""Measure a policy's return and violations in rollouts."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import MAX_EPISODES, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.report import Report, report_of
from mmdp_gym.rollouts.runner import Runner, first_seed
from mmdp_gym.rollouts.stages import days_of, problem_of
from mmdp_gym.rollouts.tally import Tally, sample_size
from mmdp_gym.rollouts.trajectories import Trajectories, recorded
from mmdp_gym.runtime import progress

if TYPE_CHECKING:
    from mmdp_gym.rl.adapters.players import Place, Player


def evaluate(
    plan: object,
    env: object = None,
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
            and so may look at it. Otherwise its problem runs in large batches, with the same result. An env with days
            draws one for each episode. Where a wrapper has changed the form of the observation, a plan acts on the
            true states. On a problem, on days or in an env without wrappers, a model observes and acts as in
            training, through the wrappers of the env that is attached to it, or it is refused. A model may come with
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
    episodes = whole_number("episodes", episodes, most=MAX_EPISODES)
    return Rollouts.of(plan, env, seed, scheduler=scheduler, deterministic=deterministic).play(episodes)


def rollout(
    entrant: object, env: object = None, episodes: int = 1, seed: int | None = 0, *, deterministic: bool = False
) -> Trajectories:
    """Play the episodes that `evaluate` plays with the same arguments, and keep every step.

    Args:
        entrant: a plan, a model or a function, as for `evaluate`.
        env: a problem, days or an env, as for `evaluate`. In a list of days, each day's episodes follow the last's.
        episodes: how many to play. All of them are held in memory.
        seed: as for `evaluate`.
        deterministic: as for `evaluate`.

    Returns:
        The states, actions, rewards, use and violations.
    """
    episodes = whole_number("episodes", episodes, most=MAX_EPISODES)
    with closing(Rollouts.of(entrant, env, seed, deterministic=deterministic).runners(episodes)) as runners:
        return recorded(runners)


def default_episodes(problem: Problem, *, one_at_a_time: bool = False) -> int:
    """A round number that takes about a second in batches, or a few where a function is called for every step."""
    steps = min(10**8 // problem.n_agents, 10**5 if one_at_a_time else 10**8)
    affordable = min(max(steps // problem.horizon, 100), 20_000)
    return round(affordable, 1 - len(str(affordable)))


class _Share(NamedTuple):
    """Where some of the episodes run, and the days that they draw from."""

    place: "Place"
    days: Days | None
    episodes: int


class Rollouts:
    """The episodes of one player in one place, to which more can be added.

    Days get their shares of the episodes one after another. With `draws_days`, each episode draws its day instead if
    the simulator can play it, which gives a network far larger batches.
    """

    def __init__(
        self,
        player: "Player",
        place: "Place | Days",
        seed: int | None,
        scheduler: str | None = None,
        *,
        draws_days: bool = False,
    ) -> None:
        self._player = player
        self._place = place
        self._scheduler = scheduler
        self._draws_days = draws_days
        self._first_seed = first_seed(None if seed is None else whole_number("seed", seed, least=0))
        self._day_rng = np.random.default_rng(self._first_seed)
        self._total: Tally | None = None
        # Kept apart from the total, or each further day would copy those of all earlier ones.
        self._samples: list[Floats] = []

    @classmethod
    def of(
        cls, policy: object, env: object, seed: int | None, *, scheduler: str | None = None, deterministic: bool = False
    ) -> "Rollouts":
        """For the arguments of `evaluate`."""
        from mmdp_gym.rl.adapters.players import player_and_place  # loads every env and planner

        player, place = player_and_place(policy, env, deterministic=deterministic)
        return cls(player, place, seed, scheduler)

    @property
    def episodes(self) -> int:
        """How many have been played."""
        return self._total.episodes if self._total else 0

    def play(self, episodes: int) -> Report:
        """Play that many more, and report on all so far."""
        target = self.episodes + episodes
        first: Runner | None = None
        with closing(self.runners(episodes)) as runners:
            for runner, numbers in runners:
                first = first or runner
                for tally in _play(runner, runner.blocks(len(numbers), numbers.start), self._scheduler):
                    self._add(tally)
                    if self.episodes < target:
                        progress.report(f"{self.episodes:,} of {target:,} episodes", self.episodes / target)
        assert self._total is not None
        assert first is not None
        whole = replace(self._total, sample=np.concatenate(self._samples))
        return report_of(whole, first.problem, first.actor.centralised)

    def runners(self, episodes: int) -> Generator[tuple[Runner, range], None, None]:
        """A runner for each day, with the numbers of its episodes. It holds its env until the next is asked for."""
        played = self.episodes
        first = played
        for place, days, count in self._shares(episodes):
            problem = problem_of(place)
            actor = self._player.actor(problem, days)
            # Quantiles come from the first call's episodes alone, so that memory stays flat.
            kept = 0 if played else math.ceil(sample_size(problem) * count / episodes)
            with self._player.staging(place) as stage:
                yield Runner(actor, problem, self._first_seed, stage, first + kept, days), range(first, first + count)
            first += count

    def _shares(self, episodes: int) -> list[_Share]:
        if not isinstance(self._place, Days):
            return [_Share(self._place, days_of(self._place), episodes)]
        days = self._place
        if self._draws_days:
            with self._player.staging(days[0]) as stage:
                if stage is None:
                    return [_Share(days[0], days, episodes)]
        counts = days.episodes_of_parts(episodes, self._day_rng).tolist()
        return [_Share(part.problem, None, count) for part, count in zip(days.parts(), counts, strict=True) if count]

    def _add(self, tally: Tally) -> None:
        if len(tally.sample):
            self._samples.append(tally.sample)
        figures = replace(tally, sample=tally.sample[:0])
        self._total = self._total + figures if self._total else figures


def _play(runner: Runner, blocks: Iterator[range], scheduler: str | None) -> Iterator[Tally]:
    if scheduler is None:
        return map(runner.play, blocks)
    if runner.stage is not None or not runner.actor.parallel:
        raise InputError("only a Plan on an env without wrappers of your own can be spread over a cluster")
    from mmdp_gym.runtime.cluster import map_in_order

    return map_in_order(scheduler, Runner.play, runner, blocks)
