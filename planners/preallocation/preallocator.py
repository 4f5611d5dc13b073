"""The options and the first steps that MILP and LDDGAPS have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field

from mmdp_gym.checks import number
from mmdp_gym.errors import NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.planners.preallocation.first_allocation import FirstAllocation
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.mip_backend import Worker
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP

# About 5 GB.
_MAX_GRANTS = 20_000_000


@dataclass(frozen=True)
class Preallocator(Planner):
    keeps_limits = True
    anytime = True
    suggested_time_limit = 60
    gap: float = field(default=CLOSED_GAP, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gap", self.gap, 0, 1)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        if (grants := problem.n_agents * problem.constraint_of.size) > _MAX_GRANTS:
            raise NotApplicableError(
                f"{self.name} would hold {grants:,} grants, one per agent, step and resource, and its limit is "
                f"{_MAX_GRANTS:,}; Dynamic (dynamic) scales to such teams, with an alpha as small as you like"
            )
        model = AllocationModel(problem)
        with Worker() as worker:
            incumbent = Incumbent(model, FirstAllocation(self.name, worker, clock).find(model))
            note = self._improve(incumbent, worker, clock)
        if incumbent.within(self.gap):
            return incumbent.plan(self.name, None)
        return incumbent.plan(self.name, clock.stop, note)

    @abstractmethod
    def _improve(self, incumbent: Incumbent, worker: Worker, clock: Clock) -> str:
        """Narrow the incumbent's gap. Returns a note if anything but the gap or the clock ends that."""
