"""What a search is, and what the searches know of each other."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from mmdp_gym.planners.chance.direct.annealing import Outcome
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.settings import Settings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.limit_search import offer_rest
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.planners.preallocation.allocation_model import induction_work
from mmdp_gym.runtime.clock import Clock

Result = TypeVar("Result")
Step = Callable[[Incumbent, Clock], Result]
"""It runs beside other steps, offers its plans to that incumbent, and ends early if that clock stops."""


class Shared:
    """What the searches have in common. Making it offers the first two plans: without limits, and at rest.

    Steps may read it. Only the portfolio's own thread changes it, in `Search.next_steps` and `Search.take`.

    Attributes:
        type_work, team_work: of one backward induction for each type, and for each agent.
        starts: the plans that wait to be mixed.
        annealed, mixed: the merit of each run of annealing, and the value of each run of mixing.
        unfinished_mixes: how many runs of mixing are under way.
        mixing_gain: the most that mixing has added to a plan without mixtures.
        graph: the team's graphs and their fine grid, once they are built.
    """

    def __init__(self, incumbent: Incumbent, settings: Settings, restarts: int | None) -> None:
        self.settings = settings
        self.is_timed = math.isfinite(incumbent.clock.remaining)
        self.effort = settings.timed if self.is_timed else settings.untimed
        if restarts == 0:
            self.effort = settings.quick
        self.chance = incumbent.chance
        self.problem = incumbent.chance.problem
        self.solver = ColumnGeneration().solver_for(self.problem)
        work = induction_work(self.problem)
        self.type_work = float(work.sum())
        self.team_work = float(self.problem.type_counts @ work)
        self.starts: list[Outcome] = []
        self.annealed: list[float] = []
        self.mixed: list[float] = []
        self.unfinished_mixes = 0
        self.mixing_gain = 0.0
        self.graph: tuple[TimeExpandedGraph, Discretisation] | None = None

        source = self.solver.source
        self.free = source.free
        incumbent.bound_without_limits(source)
        self.rest = offer_rest(incumbent, source.pricer)
        if incumbent.may_hold(self.free.use):
            incumbent.offer(source.pricer.policies_at(self.free.origin.prices))

    def scales(self) -> Pricer:
        """A pricer whose scales stay as they are now, while relaxing goes on changing its own."""
        return copy.copy(self.solver.source.pricer)

    def margin(self, incumbent: Incumbent) -> float:
        """A search that trails by less than this may yet win by chance."""
        of_gap = self.settings.margin_of_gap * (incumbent.bound - incumbent.value)
        return min(of_gap, self.settings.margin_of_value * abs(incumbent.value))


class Search(ABC, Generic[Result]):
    """It is asked for steps only while none of its own is running.

    Attributes:
        is_done: whether it has no step left.
        was_cut_short: whether it shortened a step for lack of time.
    """

    name: str

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._settings = shared.settings
        self._seconds = 0.0
        self.is_done = False
        self.was_cut_short = False

    @abstractmethod
    def potential(self, incumbent: Incumbent) -> float:
        """The value that it might reach, if all goes well."""

    @abstractmethod
    def next_steps(self, incumbent: Incumbent) -> list[Step[Result]]:
        """Steps that can run side by side. They may raise TooLargeError."""

    @abstractmethod
    def take(self, result: Result) -> None:
        """Pass on to the other searches what a step has returned."""

    @property
    def least_work(self) -> float:
        """With time to read fewer numbers than this, the next step is not worth beginning."""
        return 0.0

    @property
    def takes_much_memory(self) -> bool:
        """Whether the next step may come near its own bound on memory. Such steps never overlap."""
        return False

    @property
    def holds_the_gil(self) -> bool:
        """Whether its steps spend most of their time in Python."""
        return self._shared.team_work < self._settings.small_team_work

    @property
    def is_costly(self) -> bool:
        return self.least_work > self._settings.costly_work

    def is_promising(self, incumbent: Incumbent) -> bool:
        """Whether more steps might gain enough to be worth their work."""
        effort = self._shared.effort
        if self.is_done or (potential := self.potential(incumbent)) == -math.inf:
            return False
        if not incumbent.best:
            return True
        if self.is_costly and incumbent.gap < effort.costly_gap:
            return False
        return potential > incumbent.value + effort.least_gain * abs(incumbent.value)

    @contextmanager
    def _capped(self, clock: Clock, *, trails: bool) -> Iterator[Clock]:
        """For a search with no bound on its work: without a time limit, it may not trail for long."""
        is_capped = trails and not self._shared.is_timed
        capped = clock.within(self._settings.max_seconds - self._seconds if is_capped else None)
        yield capped
        self._seconds += capped.elapsed
        if capped.stop and not clock.stop:
            self.was_cut_short = True
            self.is_done = True
