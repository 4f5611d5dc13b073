"""Planning with the limits in expectation: what CMDP and ColumnGeneration share, and what others build on.

max sum_i E[return_i]   s.t.   sum_i E[use_i] <= limits
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.expectation.columns import ColumnSource, Round
from mmdp_gym.planners.expectation.feasibility import Feasibility
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status


class Solution(NamedTuple):
    """Policies within the limits in expectation, whatever the status."""

    policies: Policies
    status: Status
    bound: float
    certificate: Round
    """The prices behind `bound`. They bound the optimum under any other limits as well."""
    history: list[Iteration]

    def checked(self, pricer: Pricer, gap: float = 0.0) -> "Solution":
        """No longer optimal if the solver's rounding has left the bounds apart, as with wildly mixed rewards."""
        value = self.policies.expected_value
        close = self.bound - value <= max(2 * gap, 1e-6) * max(abs(value), abs(self.bound)) + 100 * pricer.negligible
        return self if close or self.status is not Status.OPTIMAL else self._replace(status=Status.CONVERGED)


class ExpectationSolver(ABC):
    """Solves one problem under changing limits, each time starting from what it has learned."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.source = ColumnSource(problem)
        self.feasibility = Feasibility(self.source)

    @abstractmethod
    def solve(self, limits: Floats, clock: Clock, gap: float = 0.0) -> Solution:
        """`gap` permits a rougher answer than the planner's own settings do. Raises InfeasibleError."""


@dataclass(frozen=True)
class ExpectationPlanner(Planner):
    keeps_limits = True

    @abstractmethod
    def _solver(self, problem: Problem) -> ExpectationSolver: ...

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        solution = self._solver(problem).solve(problem.limits, clock)
        return Plan(solution.policies, self.name, solution.status, solution.bound, tuple(solution.history))
