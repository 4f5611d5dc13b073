"""LDD+GAPS: preallocation by Lagrangian dual decomposition (Agrawal, Varakantham and Yeoh, IJCAI 2016).

With a price on each limit, every agent asks for the grant that maximises its value less the price. The sum of these
profits plus `prices @ limits` bounds the optimum. GAPS turns the requests into an allocation, and the prices follow
the excess demand `g`:

    prices = max(0, prices + g * (upper - lower) / |g|^2)

The step is halved whenever the bound stops falling. The search ends at the gap, or when halving no longer helps.
"""

from dataclasses import dataclass, field

from mmdp_gym.checks import number
from mmdp_gym.plan import Plan
from mmdp_gym.planners.base import Clock, Planner
from mmdp_gym.planners.preallocation.feasibility import FirstAllocation
from mmdp_gym.planners.preallocation.prices import PriceSearch
from mmdp_gym.planners.preallocation.record import OPTIMAL_GAP, Record
from mmdp_gym.planners.preallocation.team import Team
from mmdp_gym.planners.preallocation.worker import Worker
from mmdp_gym.problem import Problem


@dataclass(frozen=True)
class LDDGAPS(Planner):
    """A good preallocation and a bound on the best one, for teams of any size. No execution breaks a limit.

    Args:
        gap: stop once the bound is within this fraction of the value.
    """

    name = "ldd-gaps"
    gap: float = field(default=OPTIMAL_GAP, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gap", self.gap, 0, 1)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        team = Team(problem)
        with Worker() as worker:
            record = Record(team, FirstAllocation(self.name, worker, clock).find(team))
        search = PriceSearch(record, self.gap, clock)
        while not search.done and not clock.stop:
            search.step()
        if record.within(self.gap):
            return record.plan(self.name, None)
        return record.plan(self.name, clock.stop, "" if clock.stop else "the prices stalled; MILP can close the gap")
