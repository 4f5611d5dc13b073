"""The policies of a whole team.

Agents of one type that follow the same strategy form a cohort. A strategy is a mixture: before an episode each
agent draws one table, independently of all others, and follows it to the end. A table gives an action for each
(step, state) or, in a randomised set, a probability for each (step, state, action).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import PolicyTables


class Mixture(NamedTuple):
    weights: Floats
    tables: NDArray[Any]
    """`(len(weights), horizon, S)` actions, or `(len(weights), horizon, S, A)` probabilities."""


class _Expectations(NamedTuple):
    value: float
    step_use: Floats
    """`(horizon, k)`."""


@dataclass(frozen=True, eq=False, repr=False)
class Policies:
    problem: Problem
    cohort_of: Ints
    """`(agents,)`; every cohort has a member."""
    first: Ints
    """`(cohorts + 1,)`: cohort `c` mixes the tables `first[c]` to `first[c + 1]`."""
    weights: Floats
    entries: NDArray[Any]
    """All tables end to end: integer actions, or float probabilities."""

    @classmethod
    def from_mixtures(cls, problem: Problem, cohort_of: ArrayLike, mixtures: Sequence[Mixture]) -> "Policies":
        """The tables must be all actions or all probabilities."""
        return cls(
            problem,
            np.asarray(cohort_of),
            offsets([len(mixture.weights) for mixture in mixtures]),
            np.concatenate([mixture.weights for mixture in mixtures]),
            np.concatenate([mixture.tables.ravel() for mixture in mixtures]),
        )

    @classmethod
    def from_tables(cls, problem: Problem, cohort_of: ArrayLike, tables: Sequence[NDArray[Any]]) -> "Policies":
        """One table per cohort, with nothing to draw."""
        return cls.from_mixtures(problem, cohort_of, [Mixture(np.ones(1), table[None]) for table in tables])

    @classmethod
    def uniform(cls, problem: Problem) -> "Policies":
        """Every agent picks uniformly among its allowed actions."""
        chances = [agent.allowed / agent.allowed.sum(axis=-1, keepdims=True) for agent in problem.types]
        tables = [np.broadcast_to(table, (problem.horizon, *table.shape[-2:])) for table in chances]
        return cls.from_tables(problem, problem.type_of, tables)

    @property
    def randomised(self) -> bool:
        return self.entries.dtype.kind == "f"

    @cached_property
    def cohort_sizes(self) -> Ints:
        return np.bincount(self.cohort_of)

    @cached_property
    def cohort_types(self) -> Ints:
        types = np.empty(len(self.first) - 1, dtype=np.int64)
        types[self.cohort_of] = self.problem.type_of
        return types

    @cached_property
    def packed(self) -> PolicyTables:
        states, actions = self.problem.type_shapes[self.cohort_types].T
        sizes = self.problem.horizon * states * (actions if self.randomised else 1)
        return PolicyTables(
            np.require(self.first, np.int64, ["C", "W"]),
            np.require(self.weights, np.float64, ["C", "W"]),
            offsets(np.repeat(sizes, np.diff(self.first))),
            np.require(() if self.randomised else self.entries, np.int32, ["C", "W"]),
            np.require(self.entries if self.randomised else (), np.float64, ["C", "W"]),
        )

    def mixture(self, cohort: int) -> Mixture:
        low, high = self.first[cohort : cohort + 2]
        shape = self.problem.type_shapes[self.cohort_types[cohort], : 1 + self.randomised]
        entries = self.entries[self.packed.starts[low] : self.packed.starts[high]]
        return Mixture(self.weights[low:high], entries.reshape(high - low, self.problem.horizon, *shape))

    @cached_property
    def _expectations(self) -> _Expectations:
        from mmdp_gym.kernels.occupancy import expectations

        values, use = expectations(self.problem.tables, self.problem.horizon, self.cohort_types, self.packed)
        return _Expectations(float((self.cohort_sizes * values).sum()), np.einsum("c,ctk->tk", self.cohort_sizes, use))

    @property
    def expected_value(self) -> float:
        """The team's expected return."""
        return self._expectations.value

    @property
    def expected_use(self) -> Floats:
        """One entry per constraint."""
        return self.problem.per_constraint(self._expectations.step_use)

    @cached_property
    def use_range(self) -> tuple[Floats, Floats]:
        """`(cohorts, constraints)` twice: the least and the most that a member can ever use."""
        from mmdp_gym.kernels.occupancy import extreme_use

        problem = self.problem

        def most(use: Floats) -> Floats:
            pairs = [extreme_use(problem.tables, problem.horizon, self.cohort_types, self.packed, row) for row in use]
            return np.column_stack([pair[int(budget)] for pair, budget in zip(pairs, problem.is_budget, strict=True)])

        return -most(-problem.tables.use), most(problem.tables.use)

    def on(self, other: Problem) -> "Policies":
        """The same policies, for another problem of the same shapes."""
        self.check_fits(other)
        pairs = self.cohort_of.astype(np.int64) * len(other.types) + other.type_of
        distinct, cohort_of = np.unique(pairs, return_inverse=True)
        return Policies.from_mixtures(other, cohort_of, [self.mixture(pair // len(other.types)) for pair in distinct])

    def check_fits(self, other: Problem) -> None:
        """Other limits, rewards or dynamics are fine; other shapes are not."""
        for what, planned, given in (
            ("agents", self.problem.n_agents, other.n_agents),
            ("steps", self.problem.horizon, other.horizon),
        ):
            if planned != given:
                raise InputError(f"the plan is for {planned} {what}, but this problem has {given}")
        ours, theirs = self.problem.type_shapes[self.problem.type_of], other.type_shapes[other.type_of]
        if (differ := np.flatnonzero((ours != theirs).any(axis=1))).size:
            agent = differ[0]
            raise InputError(
                f"the plan gives agent {agent} {ours[agent, 0]} states and {ours[agent, 1]} actions, "
                f"but in this problem it has {theirs[agent, 0]} and {theirs[agent, 1]}"
            )


class AgentPolicy:
    """One agent's policy for one episode. It sees nothing but the step and its own state."""

    def __init__(self, mixture: Mixture, rng: np.random.Generator) -> None:
        self._rng = rng
        self._table = mixture.tables[self._draw(mixture.weights)]

    def act(self, t: int, state: int) -> int:
        """The action for step `t`, counted from 0."""
        horizon, n_states = self._table.shape[:2]
        if not _is_index(t, horizon):
            raise InputError(f"step {t!r} is outside the horizon: the steps are 0 to {horizon - 1}")
        if not _is_index(state, n_states):
            raise InputError(f"state {state!r} does not exist: this agent's states are 0 to {n_states - 1}")
        entry = self._table[int(t), int(state)]
        return self._draw(entry) if entry.ndim else int(entry)

    def _draw(self, probabilities: Floats) -> int:
        cumulative = probabilities.cumsum()
        return int(cumulative.searchsorted(self._rng.random() * cumulative[-1], side="right"))


def _is_index(value: Any, count: int) -> bool:
    """Whether `value` is one whole number from 0 to `count - 1`, of whatever type: 1, 1.0 and True all are."""
    try:
        return bool(getattr(value, "ndim", 0) == 0 and 0 <= value < count and value == int(value))
    except TypeError:
        return False
