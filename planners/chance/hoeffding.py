"""Plan in expectation under limits that Hoeffding's inequality has made safe (de Nijs et al. 2017, Theorem 1).

    L* = L - sqrt(-ln(alpha) * sum_i range_i^2 / 2)

`range_i` is the spread between the least and the most that agent i can use: in that step or, for a budget, over its
whole episode. The paper's equation 8 lacks the square.
"""

from dataclasses import dataclass, field

import numpy as np

from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.promise import ChancePlanner
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.expectation.solver import ExpectationPlanner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.team_use import team_use
from mmdp_gym.runtime.clock import Clock


@dataclass(frozen=True)
class ReducedLimitPlanner(ChancePlanner):
    """Keeps its promise by giving an inner planner lower limits than the true ones."""

    inner: ExpectationPlanner = field(default_factory=ColumnGeneration)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.inner, ExpectationPlanner):
            raise InputError(f"inner must be ColumnGeneration() or CMDP(), not {self.inner!r}")


@dataclass(frozen=True)
class Hoeffding(ReducedLimitPlanner):
    """Within alpha by a bound that holds for any distribution: one solve, and usually far too cautious.

    Args:
        alpha: the most that each constraint's violation probability may be; one number, or one per constraint.
        inner: the planner that solves for the reduced limits, `ColumnGeneration()` or `CMDP()`.
        joint: let alpha bound the probability of any violation in an episode instead.
    """

    name = "hoeffding"
    description = "Risk within alpha, by Hoeffding's inequality"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        promise, solver = self._promise(problem), self.inner._solver(problem)
        try:
            solution = solver.solve(promise.hoeffding_limits(), clock.within(self.inner.time_limit))
        except InfeasibleError as error:
            solver.feasibility.within(problem.limits, clock)  # if the true limits fail too, that is the better message
            raise InfeasibleError(f"after Hoeffding's reduction, {error}; Dynamic may still find a plan") from None
        policies = solution.policies
        risk = promise.hoeffding_bound(policies.expected_use)
        if promise.load(risk) > 1:  # use is forced, or the solver's rounding matters
            risk = np.minimum(risk, [use.probability for use in team_use(policies)])
        if promise.load(risk) > 1:
            name = problem.constraint_names[np.argmax(risk / promise.shares)]
            raise NoPlanError(f"alpha is below the solver's accuracy on {name}, so the plan could not be verified")
        return promise.plan(policies, self.name, solution.status, solution.bound, solution.history)
