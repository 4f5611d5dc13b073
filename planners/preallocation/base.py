"""The options and the first steps that MILP and LDDGAPS have in common."""

from abc import abstractmethod
from dataclasses import dataclass, field

from mmdp_gym.checks import number
from mmdp_gym.plan import Plan
from mmdp_gym.planners.base import Clock, Planner
from mmdp_gym.planners.preallocation.feasibility import FirstAllocation
from mmdp_gym.planners.preallocation.record import OPTIMAL_GAP, Record
from mmdp_gym.planners.preallocation.team import Team
from mmdp_gym.planners.preallocation.worker import Worker
from mmdp_gym.problem import Problem


@dataclass(frozen=True)
class Preallocator(Planner):
    gap: float = field(default=OPTIMAL_GAP, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gap", self.gap, 0, 1)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        team = Team(problem)
        with Worker() as worker:
            record = Record(team, FirstAllocation(self.name, worker, clock).find(team))
            note = self._improve(record, worker, clock)
        if record.within(self.gap):
            return record.plan(self.name, None)
        return record.plan(self.name, clock.stop, note)

    @abstractmethod
    def _improve(self, record: Record, worker: Worker, clock: Clock) -> str:
        """Narrow the record's gap. Returns a note if anything but the gap or the clock ends that."""
