"""What the planners with a guarantee share: the promise `alpha`, and the bounds that hold for any plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Bools, Floats, frozen
from mmdp_gym.checks import float_array, number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import violation_threshold
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.status import Iteration, Status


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

    def _promise(self, problem: Problem) -> "Promise":
        alpha = self.alpha if isinstance(self.alpha, float) else frozen(np.array(self.alpha))
        if np.shape(alpha) not in ((), problem.limits.shape):
            raise InputError(
                f"alpha has {np.size(alpha)} entries, but the problem has {len(problem.limits)} constraints"
            )
        return Promise(problem, alpha, bool(self.joint))


class Promise:
    """Each constraint's violation probability is at most its alpha; or, if `joint`, their sum is (the union bound)."""

    def __init__(self, problem: Problem, alpha: Floats | float, joint: bool) -> None:
        self.problem, self.alpha, self.joint = problem, alpha, joint
        least, most = Policies.uniform(problem).use_range
        self.least, self.most = problem.type_counts @ least, problem.type_counts @ most
        self._squared_ranges = problem.type_counts @ (most - least) ** 2
        self.at_risk: Bools = self.most > violation_threshold(problem.limits)

    @cached_property
    def shares(self) -> Floats:
        """An alpha for each constraint. A joint alpha is split equally among those that can be violated at all."""
        return np.full(len(self.at_risk), self.alpha / (max(1, self.at_risk.sum()) if self.joint else 1))

    def load(self, probability: Floats) -> float:
        """How much of the permitted risk is taken; the promise holds up to 1."""
        return float(np.sum(probability / self.alpha) if self.joint else np.max(probability / self.alpha))

    def risk(self, probability: Floats) -> float:
        """The one figure to show in a history."""
        return min(1.0, float(probability.sum() if self.joint else probability.max()))

    def hoeffding_limits(self) -> Floats:
        """`L - sqrt(-ln(alpha) * sum_i range_i^2 / 2)`, but no less than the least use: that is then certain."""
        limits = self.problem.limits
        reduced = limits - np.sqrt(-np.log(self.shares) * self._squared_ranges / 2)
        return np.where(self.at_risk, np.maximum(reduced, np.minimum(self.least, limits)), limits)

    def hoeffding_bound(self, expected_use: Floats) -> Floats:
        """The most that each violation probability can be, whatever the distribution around this mean."""
        margin = np.where(self.at_risk, np.maximum(violation_threshold(self.problem.limits) - expected_use, 0), 0)
        bound = np.exp(-2 * margin**2 / np.where(self._squared_ranges > 0, self._squared_ranges, np.inf))
        return np.where(self.at_risk & ((expected_use > 0) | (self.least > 0)), bound, 0.0)

    def highest_mean(self) -> Floats:
        """No plan that keeps the promise has more expected use: it is above the limit at most alpha of the time."""
        limits = np.minimum(violation_threshold(self.problem.limits), self.most)
        return limits + self.alpha * (self.most - limits)

    def plan(
        self, policies: Policies, name: str, status: Status, bound: float, history: list[Iteration], note: str = ""
    ) -> Plan:
        """A plan that states this promise. The caller has verified it."""
        bound = max(bound, policies.expected_value)
        return Plan(policies, name, status, bound, tuple(history), alpha=self.alpha, joint=self.joint, note=note)
