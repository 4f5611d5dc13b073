"""Who chooses the actions in a rollout."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Floats, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.policies import Policies
from mmdp_gym.rollouts.stages import Stage

Act = Callable[[int], Ints]
"""Given the step, the C-ordered int64 `(agents, batch)` actions."""

# An episode number that no environment reaches, so that the agents' draws are independent of the dynamics'.
_POLICY_STREAM = 2**62


class Actor(Protocol):
    centralised: bool
    """Whether an action may depend on other agents' states."""
    parallel: bool
    """Whether several threads may play at once."""
    largest_batch: int

    def playing(self, stage: Stage, seeds: Keys) -> AbstractContextManager[Act]:
        """Play the batch of episodes that `stage` has just been reset to."""


class ActorSource(ABC):
    """A policy that was made for a problem, and knows how to play whole batches of episodes."""

    problem: Problem

    @abstractmethod
    def actor(self, problem: Problem) -> Actor:
        """For episodes of `problem`, which may have other dynamics or limits, but no other shapes."""


class PlanActor:
    centralised = False
    parallel = True
    largest_batch = sys.maxsize

    def __init__(self, policies: Policies) -> None:
        self._tables = policies.packed
        self._cohort_of = policies.cohort_of.astype(np.int64)
        self._shapes = policies.problem.type_shapes[policies.problem.type_of]

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        from mmdp_gym.kernels import stepping

        drawn, keys = self._draw(seeds)
        actions = np.empty_like(drawn)

        def act(t: int) -> Ints:
            stepping.act(self._tables, self._shapes, drawn, keys, t, stage.states(), actions)
            return actions

        yield act

    def play_whole(self, problem: Problem, days: Days | None, seeds: Keys) -> tuple[Floats, Floats, Floats]:
        """The episodes of a `SimulatorStage`, far faster than step by step. All days must have the same agents.

        Returns the `(horizon, batch)` rewards, the `(horizon, k, batch)` use and the `(constraints, batch)` limits.
        Known limits have one column for all.
        """
        from mmdp_gym.rollouts.simulator import Simulator

        simulator = Simulator(problem, len(seeds), days)
        simulator.reset(seeds)
        totals = simulator.play(self._tables, *self._draw(seeds))
        scenarios = simulator.mechanics.scenarios
        limits = scenarios[simulator.scenario] if len(scenarios) > 1 else scenarios
        return totals[:, 0], totals[:, 1:], limits.T

    def _draw(self, seeds: Keys) -> tuple[Ints, Keys]:
        """Each agent's table in each episode, and the keys of the draws that follow."""
        from mmdp_gym.kernels import stepping

        keys = stepping.episode_keys(seeds, np.full(len(seeds), _POLICY_STREAM))
        return stepping.draw_tables(self._tables, self._cohort_of, keys), keys


def plan_actor(policies: Policies, problem: Problem) -> PlanActor:
    """The actor for policies, in episodes of a problem that they must fit."""
    policies.check_fits(problem)
    return PlanActor(policies)


def joint_actions(chosen: Sequence[ArrayLike] | NDArray[np.generic], problem: Problem) -> Ints:
    """Check a policy's `(batch, agents)` actions, and lay them out for a stage."""
    with suppress(ValueError):  # not rectangular, such as the pair that a model's `predict` returns
        actions = np.asarray(chosen)
        if actions.shape[1:] == (problem.n_agents,) and actions.dtype.kind in "biuf" and not (actions % 1).any():
            return actions.T.astype(np.int64, order="C")
    raise InputError(f"the policy must return {problem.n_agents} whole numbers, one per agent, not {chosen[0]!r}")
