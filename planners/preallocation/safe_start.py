"""A preallocation for another planner to start from. It never violates a limit, so it is within any alpha."""

from contextlib import suppress

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.planners.preallocation.branching import branch
from mmdp_gym.planners.preallocation.first_allocation import FirstAllocation
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.mip_backend import InProcess
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP


class SafeStart:
    """The search of LDD+GAPS, for a caller that decides how much time it gets. It reports no progress."""

    def __init__(self, model: AllocationModel, allocation: Floats, clock: Clock) -> None:
        self._incumbent = Incumbent(model, allocation)
        self._policies: tuple[float, Policies] | None = None
        with progress.listening(None):
            self._search = PriceSearch(self._incumbent, CLOSED_GAP, clock)

    @property
    def value(self) -> float:
        """The expected return of the best preallocation so far."""
        return self._incumbent.value

    @property
    def bound(self) -> float:
        """No preallocation earns more."""
        return self._incumbent.bound

    @property
    def done(self) -> bool:
        """Whether `improve` has nothing left to try."""
        return self._search.done

    @property
    def stage(self) -> int:
        """Of the search. During stage 0 the value can still double."""
        return self._search.stage

    def policies(self) -> Policies:
        """Those of the best preallocation so far: one deterministic table for each cohort."""
        if self._policies is None or self._policies[0] != self.value:
            self._policies = self.value, self._incumbent.model.policies(self._incumbent.allocation)[0]
        return self._policies[1]

    def improve(self, clock: Clock) -> None:
        """Take one step of the search, which ends early if the clock stops."""
        if not (self.done or clock.stop):
            with progress.listening(None):
                self._search.step(clock)

    def conclude(self, clock: Clock) -> None:
        """Make the most of the best preallocation so far, by exchanges between its agents."""
        self._search.anneal(clock)

    def solve_exactly(self, clock: Clock) -> None:
        """Solve a tiny problem as MILP would, but in this process."""
        if not self._incumbent.within(CLOSED_GAP):
            with progress.listening(None):
                branch(self._incumbent, CLOSED_GAP, InProcess(clock), clock)


def safe_start(problem: Problem, clock: Clock, *, ask_highs: bool) -> SafeStart | None:
    """A first preallocation, by a greedy packing or from HiGHS. None if that finds none in time."""
    model = AllocationModel(problem)
    first = FirstAllocation("direct", InProcess(clock), clock)
    allocation = None
    with suppress(NoPlanError):
        allocation = first.solve(model) if ask_highs else first.pack(model)
    return None if allocation is None else SafeStart(model, allocation, clock)
