"""Plan in expectation under limits that Hoeffding's inequality has made safe (de Nijs et al. 2017, Theorem 1).

    L* = L - sqrt(-ln(alpha) * sum_i range_i^2 / 2)

`range_i` is the spread between the least and the most that agent i can use: in that step or, for a budget, over its
whole episode. The paper's equation 8 lacks the square.
"""

from dataclasses import dataclass, field

import numpy as np

from mmdp_gym.errors import InfeasibleError, InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.constraints import ChanceConstraints, ChancePlanner
from mmdp_gym.planners.chance.incumbent import SearchFailedError
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.expectation.solver import ExpectationPlanner, ExpectationSolver, Solution
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock


@dataclass(frozen=True)
class ReducedLimitPlanner(ChancePlanner):
    """Stays within alpha by giving an inner planner lower limits than the true ones."""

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
        time_limit: in seconds; the best plan so far is then returned.
    """

    name = "hoeffding"
    description = "Risk within alpha, by Hoeffding's inequality"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        chance = self._chance(problem)
        solver = self.inner.solver_for(problem)
        solution = hoeffding_solution(chance, solver, clock.within(self.inner.time_limit))
        history = tuple(solution.history)
        note = solution.note
        bound = max(min(solution.bound, solver.source.pricer.free_value), solution.policies.expected_value)
        return Plan(
            solution.policies,
            self.name,
            solution.status,
            bound,
            history,
            alpha=chance.alpha,
            joint=chance.joint,
            note=note,
        )


def hoeffding_solution(chance: ChanceConstraints, solver: ExpectationSolver, clock: Clock) -> Solution:
    """The optimum under Hoeffding's limits, verified within alpha."""
    try:
        solution = solver.solve(chance.hoeffding_limits(), clock)
    except InfeasibleError as error:
        raise InfeasibleError(
            f"after Hoeffding's reduction, {error}; Direct or Dynamic may still find a plan"
        ) from None
    risks = chance.hoeffding_risks(solution.policies.expected_use)
    if chance.risk_ratio(risks) > 1:  # use is forced, or the solver's rounding matters
        risks = np.minimum(risks, chance.risks_of(solution.policies))
    if chance.risk_ratio(risks) > 1:
        worst = int(np.argmax(chance.per_constraint(risks) / chance.shares))
        raise SearchFailedError(
            f"Hoeffding's reduction leaves too little room on {chance.problem.constraint_names[worst]}, so its plan "
            "could not be verified within alpha; Direct or Dynamic may still find a plan"
        )
    return solution
