"""What the planners with a guarantee share: the chance constraints, and what it takes to meet them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Bools, Floats, frozen
from mmdp_gym.checks import float_array, number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.chance.background import Background
from mmdp_gym.plans.policies import Policies
from mmdp_gym.plans.ranges import team_ranges
from mmdp_gym.risk.team_use import risks_and_variances

# Enough to halve an interval down to rounding error.
_BISECTIONS = 52


@dataclass(frozen=True)
class ChancePlanner(Planner):
    keeps_limits = True
    alpha: float | Sequence[float] = 0.05
    joint: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {self.joint!r}")
        if isinstance(self.alpha, list | tuple | np.ndarray) and (alphas := float_array("alpha", self.alpha)).ndim == 1:
            if self.joint:
                raise InputError("with joint=True, alpha is one number: the probability of any violation")
            vars(self)["alpha"] = tuple(
                number(f"alpha[{c}]", a, 0, 1, strict=True) for c, a in enumerate(alphas.tolist())
            )
        else:
            vars(self)["alpha"] = number("alpha", self.alpha, 0, 1, strict=True)

    def _chance(self, problem: Problem) -> "ChanceConstraints":
        alpha = self.alpha if isinstance(self.alpha, float) else frozen(np.array(self.alpha))
        if np.shape(alpha) not in ((), problem.limits.shape):
            raise InputError(
                f"alpha has {np.size(alpha)} entries, but the problem has {len(problem.limits)} constraints"
            )
        return ChanceConstraints(problem, alpha, bool(self.joint))


class ChanceConstraints:
    """Each constraint's violation probability is at most its alpha; or, if `joint`, that of any violation is.

    A plan's risks are a `(scenarios, constraints)` array of violation probabilities.

    Attributes:
        team, choosers: the ranges of all agents, and of those who have a choice.
        at_risk: the constraints that can be violated at all.
    """

    def __init__(self, problem: Problem, alpha: Floats | float, joint: bool) -> None:
        self.problem = problem
        self.alpha = alpha
        self.joint = joint
        self.background = Background(problem)
        constraints = problem.constraints
        self.team = self.choosers = team_ranges(problem, problem.type_counts)
        if self.background.is_fixed.any():
            self.choosers = team_ranges(problem, problem.type_counts * ~self.background.is_fixed)
        self.at_risk: Bools = self.team.most > constraints.threshold_of(constraints.lowest)

    @cached_property
    def shares(self) -> Floats:
        """An alpha for each constraint. A joint alpha is split equally among those that can be violated at all."""
        return np.full(len(self.at_risk), self.alpha / (max(1, self.at_risk.sum()) if self.joint else 1))

    def per_constraint(self, risks: Floats) -> Floats:
        """Each constraint's probability, over all scenarios."""
        return self.problem.constraints.weights @ risks

    def risk(self, risks: Floats) -> float:
        """The one figure to show in a history."""
        return self.problem.constraints.joint_bound(risks) if self.joint else float(self.per_constraint(risks).max())

    def risk_ratio(self, risks: Floats) -> float:
        """Risk over alpha, at its highest. The chance constraints hold up to 1."""
        if self.joint:
            return self.risk(risks) / float(self.alpha)
        return float(np.max(self.per_constraint(risks) / self.alpha))

    def hoeffding_limits(self) -> Floats:
        """`L - sqrt(-ln(alpha) * sum_i range_i^2 / 2)`, but no less than the least use: that is then certain.

        For an uncertain limit, the mean at which the same bound is alpha on average over the scenarios.
        """
        constraints = self.problem.constraints
        margin = np.sqrt(-np.log(self.shares) * self.team.squared_ranges / 2)
        low = constraints.lowest - margin
        if constraints.is_uncertain:
            high = np.maximum(np.minimum(constraints.highest, self.team.most), np.minimum(low, self.team.most))
            low = np.minimum(low, high)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                safe = self.per_constraint(self._hoeffding_tails(middle, constraints.scenarios)) <= self.shares
                low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        reduced = np.maximum(low, np.minimum(self.team.least, constraints.highest))
        return np.where(self.at_risk, reduced, constraints.lowest)

    def hoeffding_risks(self, expected_use: Floats) -> Floats:
        """The most that each violation probability can be, whatever the distribution around this mean."""
        thresholds = self.problem.constraints.thresholds
        unused = (expected_use == 0) & (self.team.least == 0) & (thresholds >= 0)
        return np.where(unused, 0.0, self._hoeffding_tails(expected_use, thresholds))

    def _hoeffding_tails(self, mean: Floats, limits: Floats) -> Floats:
        margin = np.clip(limits - mean, 0, self.team.most - self.team.least)
        squares = self.team.squared_ranges
        tails = np.exp(-2 * margin**2 / np.where(squares > 0, squares, np.inf))
        return np.where(self.team.most > self.problem.constraints.thresholds, tails, 0.0)

    def risks_of(self, policies: Policies) -> Floats:
        """As `exact_risk` finds them."""
        return risks_and_variances(policies)[0]
