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
from mmdp_gym.model.problem import Problem, as_planned
from mmdp_gym.model.tables import EXECUTED, N_ACTIONS, ROWS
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


class _SpendingActor(PlanActor):
    """Plays a plan with own spending where the states do not show it, and so counts what each agent spends."""

    def __init__(self, policies: Policies, extended: Problem, problem: Problem) -> None:
        super().__init__(policies)
        self._extended = extended
        self._n_states = problem.type_shapes[problem.type_of, :1]

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        from mmdp_gym.kernels import stepping

        drawn, keys = self._draw(seeds)
        actions = np.empty_like(drawn)
        tables = self._extended.tables
        layout = tables.layout[self._extended.type_of].T[..., None]
        first_states = [np.flatnonzero(agent.initial_distribution)[0] for agent in self._extended.types]
        levels = np.array(first_states)[self._extended.type_of, None] // self._n_states

        def act(t: int) -> Ints:
            nonlocal levels
            states = np.ascontiguousarray(levels * self._n_states + stage.states(), stage.states().dtype)
            stepping.act(self._tables, self._shapes, drawn, keys, t, states, actions)
            first = states * layout[N_ACTIONS]
            executed = tables.executed[layout[EXECUTED] + t * layout[EXECUTED + 1] + first + actions]
            # All outcomes of an action lie at one level.
            rows = layout[ROWS] + t * layout[ROWS + 1] + first + executed
            levels = tables.next_state[tables.starts[rows]] // self._n_states
            return actions

        yield act


def plan_actor(policies: Policies, problem: Problem, days: Days | None) -> PlanActor:
    """The actor for policies, in episodes of a problem that they must fit, or in those that draw one of `days`."""
    extended = as_planned(policies.problem, problem)
    policies.check_fits(extended)
    if extended is problem:
        return PlanActor(policies)
    if days and not all(_use_alike(problem, part.problem) for part in days.parts()):
        raise InputError("in this env an agent cannot count its spending, as the days differ in use: pass the days")
    return _SpendingActor(policies, extended, problem)


def _use_alike(first: Problem, second: Problem) -> bool:
    pairs = np.unique(np.column_stack([first.type_of, second.type_of]), axis=0).tolist()
    return all(np.array_equal(first.types[g].consumption, second.types[h].consumption) for g, h in pairs)


def joint_actions(chosen: Sequence[ArrayLike] | NDArray[np.generic], problem: Problem) -> Ints:
    """Check a policy's `(batch, agents)` actions, and lay them out for a stage."""
    with suppress(ValueError):  # not rectangular, such as the pair that a model's `predict` returns
        actions = np.asarray(chosen)
        if actions.shape[1:] == (problem.n_agents,) and actions.dtype.kind in "biuf" and not (actions % 1).any():
            return actions.T.astype(np.int64, order="C")
    raise InputError(f"the policy must return {problem.n_agents} whole numbers, one per agent, not {chosen[0]!r}")
