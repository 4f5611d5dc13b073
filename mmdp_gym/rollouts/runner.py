"""Plays numbered episodes and tallies them.

Episode `e` runs with the seed `first_seed + e`. Episodes are tallied in chunks, and chunks added up in blocks, whose
sizes depend on the problem alone. So even the rounding is the same on any number of threads or machines.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mmdp_gym.arrays import Floats, Keys
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.actors import Actor, PlanActor
from mmdp_gym.rollouts.stages import SimulatorStage, Stage
from mmdp_gym.rollouts.tally import Tally, sample_size

_CHUNKS_PER_BLOCK = 16


def first_seed(seed: int | np.random.SeedSequence | None) -> int:
    """Scrambled, so that the episodes of nearby seeds do not overlap."""
    return int(np.random.default_rng(seed).integers(2**62))


@dataclass(frozen=True)
class Runner:
    actor: Actor
    problem: Problem
    first_seed: int
    stage: Stage | None = None
    """An env to step as it is; by default each chunk gets a simulator."""
    sample_end: int | None = None
    """The episodes before this one are kept whole, for quantiles; by default as many as `sample_size` says."""
    days: Days | None = None
    """Of which the simulator draws one for each episode."""

    @property
    def _chunk_size(self) -> int:
        # Enough episodes to pay for fetching an agent's tables, and few enough to stay in cache and in memory.
        n = self.problem.n_agents
        size = max(1, min(int(np.clip(2**18 // n, 64, 1024)), 2**21 // n))
        if self.stage is None:
            return size
        return math.ceil(size / self.stage.size) * self.stage.size

    def blocks(self, episodes: int, first: int = 0) -> Iterator[range]:
        return _split(range(first, first + episodes), self._chunk_size * _CHUNKS_PER_BLOCK)

    def chunks(self, block: range) -> Iterator[range]:
        return _split(block, self._chunk_size)

    def batches(self, chunk: range, *, per_agent: bool = False) -> Iterator[tuple[int, Stage, Keys]]:
        """The first episode, the stage and the seeds of each batch. The last may run past the chunk's end."""
        size = min(len(chunk), self.actor.largest_batch)
        stage = self.stage or SimulatorStage(self.problem, size, self.days, per_agent=per_agent)
        return ((first, stage, self._seeds(first, stage.size)) for first in chunk[:: stage.size])

    def play(self, block: range) -> Tally:
        from mmdp_gym.kernels.compile import in_slices

        chunks = list(self.chunks(block))
        tallies: dict[int, Tally] = {}

        def play_chunks(low: int, high: int) -> None:
            tallies.update((index, self._play_chunk(chunks[index])) for index in range(low, high))

        parallel = self.stage is None and self.actor.parallel
        agent_steps = len(block) * self.problem.n_agents * self.problem.horizon
        in_slices(play_chunks, len(chunks), agent_steps if parallel else 0)
        return reduce(operator.add, (tallies[index] for index in range(len(chunks))))

    def _play_chunk(self, chunk: range) -> Tally:
        from mmdp_gym.rollouts.mechanics import mechanics_of

        is_simulated = self.stage is None
        if is_simulated and type(self.actor) is PlanActor and mechanics_of(self.days or self.problem).has_one_team:
            batches = [self.actor.play_whole(self.problem, self.days, self._seeds(chunk.start, len(chunk)))]
        else:
            batches = [self._play_batch(stage, seeds) for _, stage, seeds in self.batches(chunk)]
        parts = zip(*((rewards.sum(axis=0), use, limits) for rewards, use, limits in batches), strict=True)
        returns, use, limits = (np.concatenate(part, axis=-1)[..., : len(chunk)] for part in parts)
        kept = max(0, (self.sample_end or sample_size(self.problem)) - chunk.start)
        return Tally.of(self.problem, chunk.start, returns, use.transpose(2, 0, 1), limits.T, kept)

    def _seeds(self, first_episode: int, count: int) -> Keys:
        return np.arange(first_episode, first_episode + count, dtype=np.uint64) + np.uint64(self.first_seed)

    def _play_batch(self, stage: Stage, seeds: Keys) -> tuple[Floats, Floats, Floats]:
        """The rewards, use and limits as the steps gave them, laid out as for `PlanActor.play_whole`."""
        constraints = self.problem.constraints
        rewards = np.zeros((self.problem.horizon, stage.size))
        use = np.zeros((*constraints.index.shape, stage.size))
        # Where a wrapper ends an episode early, nothing after that counts, and a budget is judged on the use so far.
        limits = np.full((len(constraints), stage.size), np.inf)
        running = np.ones(stage.size, dtype=np.bool_)
        stage.reset(seeds)
        with self.actor.playing(stage, seeds) as act:
            for t, in_force in enumerate(constraints.index):
                outcome = stage.step(t, act)
                np.copyto(rewards[t], outcome.reward, where=running)
                np.copyto(use[t], outcome.use, where=running)
                limits[in_force] = np.where(running, outcome.limit, limits[in_force])
                running &= ~outcome.done
                if not running.any():
                    break
        return rewards, use, limits


def _split(episodes: range, size: int) -> Iterator[range]:
    return (episodes[start : start + size] for start in range(0, len(episodes), size))
