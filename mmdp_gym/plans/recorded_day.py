"""A day that is built from records whenever it is needed, so that a year of days takes no more memory than a few."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from weakref import WeakKeyDictionary

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent import AgentModel, AgentSequence
from mmdp_gym.model.constraints import Constraints
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Resource
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.tables import Tables, pack

_packed: WeakKeyDictionary[Roster, Tables] = WeakKeyDictionary()


class RecordedDay(Problem):
    """What a model's agents really met on one date. Saved to a file, it is an ordinary problem.

    Args:
        model: gives the steps and the limits. Each of its agents is a type of its own.
        build: returns that day's types, with the shapes, the use and the allowed actions of the model's. It may keep
            the latest days, and the day itself keeps nothing.
        date: on which the episode starts.
        has_own_limits: False if the records say nothing about limits, so that the day only borrows the model's.
    """

    date: datetime.date
    has_own_limits: bool
    _model: Problem
    _build: Callable[[], Roster]

    def __init__(
        self, model: Problem, build: Callable[[], Roster], date: datetime.date, *, has_own_limits: bool = False
    ) -> None:
        vars(self).update(
            horizon=model.horizon,
            resources=model.resources,
            type_of=model.type_of,
            step_length=model.step_length,
            date=date,
            has_own_limits=has_own_limits,
            _model=model,
            _build=build,
        )

    @property
    def roster(self) -> Roster:
        """The types as flat arrays."""
        return self._build()

    @property
    def types(self) -> Sequence[AgentModel]:
        """A model for each agent."""
        return AgentSequence(self.roster, self.type_of)

    @property
    def agents(self) -> Sequence[AgentModel]:
        """Every agent's model, in order."""
        return self.types

    @property
    def tables(self) -> Tables:
        """All types in the form that the compiled kernels read."""
        roster = self.roster
        if roster not in _packed:
            _packed[roster] = pack(roster)
        return _packed[roster]

    @property
    def constraints(self) -> Constraints:
        """The limits as one vector, with their scenarios and thresholds."""
        return self._model.constraints

    @property
    def type_shapes(self) -> Ints:
        """`(types, 2)`: the numbers of states and of actions."""
        return self._model.type_shapes

    @property
    def use_extremes(self) -> tuple[Floats, Floats]:
        """`(types, k)` twice: the least and the most that any allowed action uses."""
        return self._model.use_extremes

    def with_resources(self, resources: Iterable[Resource]) -> "RecordedDay":
        """The same day under `resources`, which are then its own."""
        return RecordedDay(self._model.with_resources(resources), self._build, self.date, has_own_limits=True)

    def __repr__(self) -> str:
        return f"RecordedDay({self.date}, {self.n_agents} agents, horizon {self.horizon})"

    def __reduce__(self) -> tuple[Callable[..., Problem], tuple[object, ...]]:
        assemble, parts = super().__reduce__()
        return _restored, (assemble(*parts), self.date, self.has_own_limits)


def _restored(day: Problem, date: datetime.date, has_own_limits: bool) -> RecordedDay:
    return RecordedDay(day, lambda: day.roster, date, has_own_limits=has_own_limits)
