"""The distribution of use, and the probability of violation, for every constraint of a plan."""

from collections.abc import Sequence

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.team_use import TeamUse, UseDistribution, scenario_probabilities, team_use


class Risk:
    """The result of `exact_risk`. Its arrays have one entry per constraint.

    Attributes:
        problem: the problem that the plan was judged on.
        probability: of use above the limit; for an uncertain limit, over all scenarios.
        scenario_probability: `(scenarios, constraints)`, the same given each scenario. Known limits are one scenario.
        any_violation_bound: a cap on the probability that an episode violates any constraint, which is what a joint
            alpha limits: `sum_k w_k min(1, sum_c P(c is violated | scenario k))`.
        expected_excess: of use over the limit, counting 0 where the limit holds.
        exact: False where use had to be rounded up to a grid, which makes the other figures upper bounds.
    """

    def __init__(self, problem: Problem, team_use: Sequence[TeamUse]) -> None:
        self.problem = problem
        self._team_use = team_use
        self.probability: Floats = np.array([use.probability for use in team_use])
        self.scenario_probability: Floats = scenario_probabilities(team_use)
        self.any_violation_bound: float = problem.constraints.joint_bound(self.scenario_probability)
        self.expected_excess: Floats = np.array([use.expected_excess for use in team_use])
        self.exact: Bools = np.array([use.exact for use in team_use])

    def distribution(self, constraint: int) -> UseDistribution:
        """The team's use towards one constraint, which is the same in every scenario.

        Args:
            constraint: its position in `problem.constraint_names`.

        Returns:
            The amounts that the team may use, and the probability of each.
        """
        if whole_number("constraint", constraint, least=0) >= len(self._team_use):
            raise InputError(f"there is no constraint {constraint}: they are 0 to {len(self._team_use) - 1}")
        return self._team_use[constraint].distribution

    def __repr__(self) -> str:
        worst = int(self.probability.argmax())
        kind = "exact" if self.exact.all() else "upper bounds"
        return (
            f"Risk({kind}: {self.probability[worst]:.6g} at {self.problem.constraint_names[worst]}, "
            f"at most {self.any_violation_bound:.6g} of any violation)"
        )


def exact_risk(plan: Plan, problem: Problem | None = None) -> Risk:
    """Each constraint's probability of violation, computed without sampling.

    Args:
        plan: the plan to judge.
        problem: other limits or dynamics to judge it under, such as days that it was not planned for.

    Returns:
        The probabilities, the expected excess and the distributions of use.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"exact_risk takes a Plan, not a {type(plan).__name__}; evaluate measures other policies")
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem must be a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
    policies = plan.policies if problem is None else plan.policies.on(problem)
    return Risk(policies.problem, team_use(policies))
