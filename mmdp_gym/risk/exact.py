"""The distribution of use, and the probability of violation, for every constraint of a plan."""

from collections.abc import Iterable, Sequence

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.constraints import union_bound
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days, DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.team_use import TeamUse, UseDistribution, scenario_probabilities, team_use


class Risk:
    """The result of `exact_risk`. Its arrays have one entry per constraint.

    Attributes:
        problem: the problem that the plan was judged on; for a list of days, the plan's own.
        probability: of use above the limit; for an uncertain limit, over all scenarios.
        scenario_probability: `(scenarios, constraints)`, the same given each scenario. Known limits are one
            scenario, and a list of days has those of each day in turn.
        any_violation_bound: a cap on the probability that an episode violates any constraint, which is what a joint
            alpha limits: `sum_k w_k min(1, sum_c P(c is violated | scenario k))`.
        expected_excess: of use over the limit, counting 0 where the limit holds.
        exact: False where use had to be rounded up to a grid, which makes the other figures upper bounds.
    """

    def __init__(self, problem: Problem, *days: Sequence[TeamUse], weights: Floats | None = None) -> None:
        self.problem = problem
        self._days = days
        self._weights = np.full(len(days), 1 / len(days)) if weights is None else weights
        self.probability: Floats = self._mean([[use.probability for use in day] for day in days])
        self.scenario_probability: Floats = np.concatenate([scenario_probabilities(day) for day in days])
        chances = [weight * day[0].scenarios.weights for weight, day in zip(self._weights, days, strict=True)]
        self.any_violation_bound: float = union_bound(np.concatenate(chances), self.scenario_probability)
        self.expected_excess: Floats = self._mean([[use.expected_excess for use in day] for day in days])
        self.exact: Bools = np.all([[use.exact for use in day] for day in days], axis=0)

    def _mean(self, by_day: list[list[float]]) -> Floats:
        # Scaled so that equal weights are all 1, and a certain violation keeps a probability of exactly 1.
        mean: Floats = np.average(by_day, axis=0, weights=self._weights / self._weights.max())
        return mean

    def distribution(self, constraint: int) -> UseDistribution:
        """The team's use towards one constraint. It is the same in every scenario, and mixes days that differ.

        Args:
            constraint: its position in `problem.constraint_names`.

        Returns:
            The amounts that the team may use, and the probability of each.
        """
        if whole_number("constraint", constraint, least=0) >= len(self.probability):
            raise InputError(f"there is no constraint {constraint}: they are 0 to {len(self.probability) - 1}")
        by_day = [day[constraint].distribution for day in self._days]
        if len(by_day) == 1:
            return by_day[0]
        use, position = np.unique(np.concatenate([day.use for day in by_day]), return_inverse=True)
        chances = [weight * day.probability for weight, day in zip(self._weights, by_day, strict=True)]
        return UseDistribution(use, np.bincount(position, np.concatenate(chances)).astype(np.float64))

    def __repr__(self) -> str:
        worst = int(self.probability.argmax())
        kind = "exact" if self.exact.all() else "upper bounds"
        return (
            f"Risk({kind}: {self.probability[worst]:.6g} at {self.problem.constraint_names[worst]}, "
            f"at most {self.any_violation_bound:.6g} of any violation)"
        )


def exact_risk(plan: Plan, problem: DaysLike | None = None) -> Risk:
    """Each constraint's probability of violation, computed without sampling.

    Args:
        plan: the plan to judge.
        problem: other limits or dynamics to judge it under: a problem of the same shapes, `Days`, or a list of
            problems, which count as equally likely days.

    Returns:
        The probabilities, the expected excess and the distributions of use.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"exact_risk takes a Plan, not a {type(plan).__name__}; evaluate measures other policies")
    if isinstance(problem, Problem | None):
        policies = plan.policies if problem is None else plan.policies.on(problem)
        return Risk(policies.problem, team_use(policies))
    if not isinstance(problem, Iterable):
        raise InputError(f"problem must be a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
    parts = Days.of(problem, plan.problem).pooled()
    uses = [team_use(plan.policies.on(part.problem)) for part in parts]
    return Risk(plan.problem, *uses, weights=np.array([part.weight for part in parts]))
