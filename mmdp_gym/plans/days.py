"""Days: problems of the same shapes as the one planned for, each with limits, dynamics or both of its own."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints, frozen
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem, as_planned
from mmdp_gym.model.resources import Uncertain
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.plans.recorded_day import RecordedDay

DaysLike: TypeAlias = Problem | Iterable[Problem]
"""`Days`, or anything that it is made from."""


class Part(NamedTuple):
    """A problem that stands for one day, or whose scenarios stand for several, and its share of all days."""

    problem: Problem
    weight: float


class Days(Sequence[Problem]):
    """Problems of the same shapes, each of which is one day, in order. Immutable.

    A position gives that day's problem. A slice or a list of positions gives those days, as in `days[-28:]`.

    Args:
        problems: a problem for each day, or one problem whose scenarios are the days. In a list, a problem counts as
            one day even if it has scenarios.
        weights: how likely each day is; by default all alike, or as likely as the scenarios. They are scaled to sum
            to 1.
        dates: the date of each day, or its start, for messages and figures; as Python's, pandas's or numpy's type.
            Recorded days bring their own.

    Attributes:
        weights: `(days,)`, the probability of each.
        dates: one for each day, or None.
    """

    def __init__(
        self, problems: DaysLike, weights: ArrayLike | None = None, *, dates: Iterable[date] | None = None
    ) -> None:
        self._given: Problem | tuple[Problem, ...]
        if isinstance(problems, Days):
            self._given = problems._given  # noqa: SLF001 (the same class)
            own_weights = problems.weights
            dates = problems.dates if dates is None else dates
        elif isinstance(problems, Problem):
            self._given = problems
            own_weights = problems.constraints.weights
        else:
            self._given = _checked_list(problems)
            own_weights = frozen(np.full(len(self._given), 1 / len(self._given)))
            recorded = [day.date for day in self._given if isinstance(day, RecordedDay)]
            dates = recorded if dates is None and len(recorded) == len(self._given) else dates
        self.weights: Floats = own_weights if weights is None else _checked_weights(weights, len(own_weights))
        self.dates: tuple[date, ...] | None = None if dates is None else _checked_dates(dates, len(own_weights))
        if weights is not None and isinstance(self._given, Problem) and len(self) > 1:
            self._given = with_scenarios(self._given, self._given.constraints.scenarios, self.weights)

    @classmethod
    def of(cls, days: DaysLike, problem: Problem | None = None) -> "Days":
        """Whatever was given as days, checked to have the shapes and resources of `problem`.

        If that has own spending, the days gain it too.
        """
        converted = days if isinstance(days, Days) else cls(days)
        if problem is not None:
            converted = converted._as_planned(problem)  # noqa: SLF001 (the same class)
            which = "the days have" if isinstance(days, Problem) else "day 0 has"
            _check_day(problem, converted.parts()[0].problem, which)
        return converted

    def __len__(self) -> int:
        return len(self.weights)

    def __iter__(self) -> Iterator[Problem]:
        return iter(self._problems)

    @overload
    def __getitem__(self, index: int) -> Problem: ...

    @overload
    def __getitem__(self, index: slice | Sequence[int] | Ints) -> "Days": ...

    def __getitem__(self, index: int | slice | Sequence[int] | Ints) -> "Problem | Days":
        if isinstance(index, int | np.integer):
            return self._problems[index]
        positions = np.arange(len(self))[index if isinstance(index, slice) else list(index)].tolist()
        if not positions:
            raise InputError(f"that selects none of the {len(self)} days")
        weights = None if self.are_equally_likely else self.weights[positions]
        dates = None if self.dates is None else [self.dates[position] for position in positions]
        return Days([self._problems[position] for position in positions], weights, dates=dates)

    def __repr__(self) -> str:
        span = f" from {self.dates[0]} to {self.dates[-1]}" if self.dates else ""
        return f"Days({len(self)}{span}, of {self.parts()[0].problem!r})"

    def __deepcopy__(self, memo: dict[int, object]) -> "Days":
        # gym.make deep-copies its keyword arguments, and an immutable object can stand for its own copy.
        return self

    @property
    def are_equally_likely(self) -> bool:
        """Whether all weights are the same, as for a sample of past days."""
        return bool(np.allclose(self.weights, self.weights[0], rtol=1e-9, atol=0))

    def are_scenarios_of(self, problem: Problem) -> bool:
        """Whether these days were made from that problem as a whole."""
        return isinstance(self._given, Problem) and self._given == problem

    def parts(self) -> list[Part]:
        """The problems as they were given: one for each day, or one whose scenarios are all the days."""
        if isinstance(self._given, Problem):
            return [Part(self._given, 1.0)]
        return list(map(Part, self._given, self.weights.tolist()))

    def pooled(self) -> list[Part]:
        """As `parts`, but days that differ only in their limits per step become the scenarios of one problem.

        That is much quicker to compute with, since a plan's use is the same on all of them.
        """
        return [Part(self._pool, 1.0)] if self._pool else self.parts()

    def episodes_of_parts(self, episodes: int, rng: np.random.Generator) -> Ints:
        """How many episodes each of `parts` gets. Each share is rounded up or down at random, and right on average."""
        if isinstance(self._given, Problem):
            return np.array([episodes])
        order = rng.permutation(len(self))
        if self.are_equally_likely:
            each, left_over = divmod(episodes, len(self))
            return each + (order < left_over)
        ends = self.weights[order].cumsum()
        counts = np.empty(len(self), np.int64)
        counts[order] = np.diff(np.floor(ends / ends[-1] * episodes + rng.random()).clip(0, episodes), prepend=0)
        return counts

    def _as_planned(self, problem: Problem) -> "Days":
        first = self.parts()[0].problem
        if (extended := as_planned(problem, first)) is first:
            return self
        if isinstance(self._given, Problem):
            return Days(extended, dates=self.dates)
        days = [
            extended.with_resources(day.resources) if have_same_agents(day, first) else as_planned(problem, day)
            for day in self
        ]
        return Days(days, self.weights, dates=self.dates)

    @cached_property
    def _problems(self) -> tuple[Problem, ...]:
        if not isinstance(self._given, Problem):
            return self._given
        constraints = self._given.constraints
        return tuple(self._given.with_resources(constraints.resources_at(limits)) for limits in constraints.scenarios)

    @cached_property
    def _pool(self) -> Problem | None:
        if isinstance(self._given, Problem) or len(self) == 1:
            return None
        first = self[0]
        if first.constraints.cumulative.all():  # no resource could hold the scenarios
            return None
        if any(day.constraints.is_uncertain or not have_same_agents(day, first) for day in self):
            return None
        limits = np.array([day.limits for day in self])
        budgets = first.constraints.index[0, first.constraints.cumulative]
        if (limits[:, budgets] != limits[0, budgets]).any():
            return None
        return with_scenarios(first, limits, None if self.are_equally_likely else self.weights)


def with_scenarios(problem: Problem, limits: Floats, weights: Floats | None = None) -> Problem:
    """The problem under `(scenarios, constraints)` limits. A budget has no scenarios, so it takes its lowest."""
    return problem.with_resources(
        resource.with_limits(limits[:, part].min())
        if resource.cumulative
        else Uncertain(resource.name, limits[:, part], weights)
        for resource, part in zip(problem.resources, problem.constraints.of_resource, strict=True)
    )


def have_same_agents(first: Problem, second: Problem) -> bool:
    """True only if two problems differ in nothing but their limits."""
    same_types = first.roster is second.roster or first.roster.is_copy_of(second.roster)
    return same_types and np.array_equal(first.type_of, second.type_of)


def _checked_list(problems: object) -> tuple[Problem, ...]:
    if isinstance(problems, str | bytes) or not isinstance(problems, Iterable):
        kind = type(problems).__name__
        raise InputError(f"days must be a list of problems, or one Problem with scenarios, not a {kind}")
    listed = tuple(problems)
    if not listed:
        raise InputError("days is empty; give a problem for each day")
    for number, day in enumerate(listed):
        if not isinstance(day, Problem):
            raise InputError(f"day {number} is a {type(day).__name__}, not a Problem")
        _check_day(listed[0], day, f"day {number} has")
    return listed


def _checked_weights(weights: ArrayLike, count: int) -> Floats:
    values = float_array("weights", weights)
    if values.shape != (count,):
        raise InputError(f"weights has shape {values.shape}, but there are {count} days; give one for each")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise InputError("the days' weights must be finite and not negative, and at least one must be above 0")
    scaled: Floats = values / values.sum()
    return frozen(scaled)


def _checked_dates(dates: Iterable[date], count: int) -> tuple[date, ...]:
    listed = tuple(_as_date(each) for each in dates)
    if len(listed) != count:
        raise InputError(f"there are {len(listed)} dates for {count} days; give one for each")
    for number, each in enumerate(listed):
        if not isinstance(each, date) or each != each:  # pandas's NaT passes for a datetime
            raise InputError(f"date {number} is {each!r}; give a datetime.date or a datetime.datetime")
        if _kind_of(each) != _kind_of(listed[0]):
            raise InputError(f"date {number} is {_kind_of(each)}, but date 0 is {_kind_of(listed[0])}; give all alike")
    return listed


def _as_date(given: date | np.datetime64) -> date:
    # In finer units than microseconds, `item` gives a number.
    return cast(date, given.astype("datetime64[us]").item()) if isinstance(given, np.datetime64) else given


def _kind_of(moment: date) -> str:
    """Different kinds cannot be compared."""
    if not isinstance(moment, datetime):
        return "a date without a time"
    return "a time without a zone" if moment.tzinfo is None else "a time with a zone"


def _check_day(problem: Problem, day: Problem, which: str) -> None:
    try:
        check_same_shapes(problem, day)
        if _resources(day) != _resources(problem):
            raise InputError(
                f"the plan is for the resources {_resources(problem)}, but this problem has {_resources(day)}"
            )
    except InputError as error:
        raise InputError(f"{which} other shapes: {error}") from None


def _resources(problem: Problem) -> str:
    return ", ".join(
        f"{resource.name!r} (a budget)" if resource.cumulative else repr(resource.name)
        for resource in problem.resources
    )
