"""Planning with the limits in expectation: what CMDP and ColumnGeneration share, and what others build on.

max sum_i E[return_i]   s.t.   sum_i E[use_i] <= limits

Of an uncertain limit, the mean counts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.expectation.columns import ColumnSource, ConvexCombination, PricingResult
from mmdp_gym.planners.expectation.feasibility import Feasibility
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status, relative_gap


class Solution(NamedTuple):
    """Policies within the limits in expectation, whatever the status."""

    policies: Policies
    status: Status
    bound: float
    certificate: PricingResult
    """The prices behind `bound`. They bound the optimum under any other limits as well."""
    history: list[Iteration]
    note: str = ""
    """What went wrong, if anything but the clock kept the solver from its gap."""


class ExpectationSolver(ABC):
    """Solves one problem under changing limits, each time starting from what it has learned."""

    def __init__(self, source: ColumnSource, feasibility: Feasibility | None = None) -> None:
        self.problem = source.problem
        self.source = source
        self.feasibility = feasibility or Feasibility(source)

    def solve(self, limits: Floats, clock: Clock, gap: float = 0.0) -> Solution:
        """`gap` permits a rougher answer than the planner's own settings do.

        It raises what `Feasibility.within` does, and nothing once it has any plan within the limits.
        """
        start, limits = self.feasibility.within(self.source.pricer.finite(limits), clock)
        return self.improve(start, limits, clock, gap)

    @abstractmethod
    def improve(self, start: ConvexCombination, limits: Floats, clock: Clock, gap: float) -> Solution:
        """As `solve`, from a plan that is within the finite `limits`."""

    def _is_within_gap(self, value: float, bound: float, gap: float) -> bool:
        noise = self.source.pricer.negligible + self.source.pricer.token_cost
        return bound - value <= noise or relative_gap(value, bound) <= gap


@dataclass(frozen=True)
class ExpectationPlanner(Planner):
    """A planner that keeps the limits in expectation, and that Hoeffding and Dynamic can have as their `inner`."""

    keeps_limits = True

    @abstractmethod
    def solver_for(self, problem: Problem) -> ExpectationSolver:
        """For the built-in planners, which solve one problem under many limits."""

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        solver = self.solver_for(problem)
        policies, status, bound, _, history, note = solver.solve(problem.limits, clock)
        bound = min(bound, max(solver.source.pricer.free_value, policies.expected_value))
        return Plan(policies, self.name, status, bound, tuple(history), note=note, guarantee=Guarantee(Promise.MEAN))
