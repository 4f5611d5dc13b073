"""The policies of a whole team.

Agents of one type that follow the same strategy form a cohort. A strategy is a mixture: before an episode each
agent draws one table, independently of all others, and follows it to the end. A table gives an action for each
(step, state) or, in a randomised set, a probability for each (step, state, action).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent_tables import ALLOWED
from mmdp_gym.model.problem import Problem, as_planned
from mmdp_gym.model.tables import PolicyTables
from mmdp_gym.plans.mixture_checks import check_mixtures, checked_cohorts
from mmdp_gym.plans.ranges import cohort_ranges

if TYPE_CHECKING:
    from mmdp_gym.kernels.occupancy import Tallies

# Sums go over this many blocks of cohorts, however many threads there are, so that they always round alike.
_BLOCKS = 16
# Beyond this many entries, int8 actions are worth compiling the kernels once more for.
_MANY_ENTRIES = 2**24
# The most chances that a forward pass holds at a time: 128 MB.
_MAX_CHANCES = 2**24


class Mixture(NamedTuple):
    """One cohort's strategy.

    Attributes:
        weights: the probability of drawing each table.
        tables: `(len(weights), horizon, S)` actions, or `(len(weights), horizon, S, A)` probabilities.
    """

    weights: Floats
    tables: NDArray[Any]


class _Expectations(NamedTuple):
    value: float
    step_use: Floats
    """`(horizon, k)`."""


@dataclass(frozen=True, eq=False, repr=False)
class Policies:
    """A strategy for each cohort of a problem's agents. Build one with `from_tables` or `from_mixtures`.

    Attributes:
        problem: the problem that they are for.
        cohort_of: `(agents,)`. Every cohort has a member, and its members are of one type.
        first: `(cohorts + 1,)`: cohort `c` mixes the tables `first[c]` to `first[c + 1]`.
        weights: for each table, the probability that a member of its cohort draws it.
        entries: all tables end to end: integer actions, or float probabilities.
    """

    problem: Problem
    cohort_of: Ints
    first: Ints
    weights: Floats
    entries: NDArray[Any]

    @classmethod
    def from_mixtures(cls, problem: Problem, cohort_of: ArrayLike, mixtures: Sequence[Mixture]) -> "Policies":
        """Policies under which each agent draws one of its cohort's tables before an episode.

        Args:
            problem: the problem that they are for.
            cohort_of: each agent's cohort; `problem.type_of` gives each type one strategy.
            mixtures: one for each cohort. Their tables are all actions or all probabilities.

        Returns:
            The policies, checked against the problem.
        """
        cohorts = checked_cohorts(problem, cohort_of, len(mixtures))
        weights = [np.asarray(mixture.weights, np.float64) for mixture in mixtures]
        tables = [np.asarray(mixture.tables) for mixture in mixtures]
        check_mixtures(problem, cohorts, weights, tables)
        entries = np.concatenate([table.ravel() for table in tables])
        return cls(problem, cohorts, offsets([len(part) for part in weights]), np.concatenate(weights), entries)

    @classmethod
    def from_tables(cls, problem: Problem, cohort_of: ArrayLike, tables: Sequence[NDArray[Any]]) -> "Policies":
        """Policies with one table per cohort, and so nothing to draw before an episode.

        Args:
            problem: the problem that they are for.
            cohort_of: each agent's cohort; `problem.type_of` gives each type one table.
            tables: for each cohort, `(horizon, S)` integer actions or `(horizon, S, A)` probabilities.

        Returns:
            The policies, checked against the problem.
        """
        return cls.from_mixtures(problem, cohort_of, [Mixture(np.ones(1), np.asarray(table)[None]) for table in tables])

    @classmethod
    def uniform(cls, problem: Problem) -> "Policies":
        """The policies for `problem` under which every agent picks uniformly among its allowed actions."""
        tables = problem.roster.tables
        table_of = problem.roster.table_of
        rows = tables.allowed_rows()
        choices = np.add.reduceat(tables.allowed, rows[:-1], dtype=np.int64)
        chances = tables.allowed / np.repeat(choices, np.diff(rows))
        entries = tables.by_step(ALLOWED, chances, np.full(len(tables), problem.horizon))
        if not np.array_equal(table_of, np.arange(len(tables))):
            sizes = problem.horizon * tables.pairs
            entries = entries[spans(offsets(sizes)[table_of], sizes[table_of])]
        return cls(problem, problem.type_of, np.arange(len(table_of) + 1), np.ones(len(table_of)), entries)

    @property
    def randomised(self) -> bool:
        """Whether the tables hold probabilities rather than actions."""
        return self.entries.dtype.kind == "f"

    @cached_property
    def cohort_sizes(self) -> Ints:
        """The number of agents in each cohort."""
        return np.bincount(self.cohort_of)

    @cached_property
    def cohort_types(self) -> Ints:
        """The type of each cohort's members."""
        types = np.empty(len(self.first) - 1, dtype=np.int64)
        types[self.cohort_of] = self.problem.type_of
        return types

    @cached_property
    def packed(self) -> PolicyTables:
        """The form that the compiled kernels read."""
        states, actions = self.problem.type_shapes[self.cohort_types].T
        sizes = self.problem.horizon * states * (actions if self.randomised else 1)
        stays_narrow = self.entries.dtype == np.int8 and len(self.entries) > _MANY_ENTRIES
        return PolicyTables(
            np.require(self.first, np.int64, ["C", "W"]),
            np.require(self.weights, np.float64, ["C", "W"]),
            offsets(np.repeat(sizes, np.diff(self.first))),
            np.require(() if self.randomised else self.entries, np.int8 if stays_narrow else np.int32, ["C", "W"]),
            np.require(self.entries if self.randomised else (), np.float64, ["C", "W"]),
        )

    def mixture(self, cohort: int) -> Mixture:
        """The weights and tables of one `cohort`, as views."""
        low, high = self.first[cohort : cohort + 2]
        shape = self.problem.type_shapes[self.cohort_types[cohort], : 1 + self.randomised]
        entries = self.entries[self.packed.starts[low] : self.packed.starts[high]]
        return Mixture(self.weights[low:high], entries.reshape(high - low, self.problem.horizon, *shape))

    @property
    def expected_value(self) -> float:
        """The team's expected return."""
        return self._expectations.value

    @property
    def expected_use(self) -> Floats:
        """The team's expected use, with one entry per constraint."""
        return self.problem.per_constraint(self._expectations.step_use)

    @cached_property
    def use_range(self) -> tuple[Floats, Floats]:
        """`(cohorts, constraints)` twice: the least and the most that a member can ever use."""
        return cohort_ranges(self.problem, self.cohort_types, self.packed)

    def step_chances(self, tallies: "Tallies") -> Iterator[tuple[int, Floats]]:
        """A forward pass, in stretches: each one's first step, and its `(steps, tallies.size)` chances.

        The next stretch overwrites them. Once through, the pass has found the expectations as well.
        """
        from mmdp_gym.kernels.compile import in_slices
        from mmdp_gym.kernels.occupancy import ForwardPass, advance

        problem = self.problem
        types = self.cohort_types
        n_blocks = min(_BLOCKS, len(self.cohort_types))
        mass_edges = offsets(problem.type_shapes[types, 0] * np.diff(self.first))
        block_edges = np.arange(n_blocks + 1) * len(types) // n_blocks
        totals = np.zeros((n_blocks, problem.horizon, 1 + len(problem.resources)))
        forward = ForwardPass(types, self.cohort_sizes, block_edges, mass_edges, np.empty(mass_edges[-1]), totals)
        stretch = min(max(_MAX_CHANCES // max(tallies.size, 1), 1), problem.horizon)
        store = np.empty((stretch, tallies.size))
        for first_step in range(0, problem.horizon, stretch):
            chances = store[: problem.horizon - first_step]
            chances.fill(0)
            task = partial(advance, problem.tables, self.packed, forward, tallies, first_step, chances)
            in_slices(task, n_blocks, len(chances) * mass_edges[-1])
            yield first_step, chances
        team = totals.sum(axis=0)
        vars(self)["_expectations"] = _Expectations(float(team[:, 0].sum()), team[:, 1:])

    @cached_property
    def _expectations(self) -> _Expectations:
        from mmdp_gym.kernels.occupancy import Tallies

        for _ in self.step_chances(Tallies(np.empty((0, 0), np.int32), np.empty((0, 0), np.int64), 0)):
            pass
        return self._expectations

    def on(self, other: Problem) -> "Policies":
        """The same policies, for an `other` problem of the same shapes. It gains own spending if theirs has that."""
        other = as_planned(self.problem, other)
        check_same_shapes(self.problem, other)
        if np.array_equal(other.type_of, self.problem.type_of):
            return Policies(other, self.cohort_of, self.first, self.weights, self.entries)
        pairs = self.cohort_of.astype(np.int64) * len(other.types) + other.type_of
        distinct, cohort_of = np.unique(pairs, return_inverse=True)
        parents = distinct // len(other.types)
        counts = np.diff(self.first)[parents]
        edges = self.packed.starts[self.first]
        entries = self.entries[spans(edges[parents], np.diff(edges)[parents])]
        return Policies(other, cohort_of, offsets(counts), self.weights[spans(self.first[parents], counts)], entries)

    def check_fits(self, other: Problem) -> None:
        """Raise an `InputError` if `other` has other shapes. Other limits, rewards or dynamics are fine."""
        check_same_shapes(self.problem, as_planned(self.problem, other))


def check_same_shapes(own: Problem, other: Problem) -> None:
    """Raise an `InputError` unless what was planned for `own` can act in `other`."""
    for what, planned, given in (
        ("agents", own.n_agents, other.n_agents),
        ("steps", own.horizon, other.horizon),
    ):
        if planned != given:
            raise InputError(f"the plan is for {planned} {what}, but this problem has {given}")
    ours = own.type_shapes[own.type_of]
    theirs = other.type_shapes[other.type_of]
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
        """The action to take in `state` at step `t`, counted from 0."""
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
