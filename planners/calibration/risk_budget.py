"""The feedback that bounds the violations on any sequence of days, even one that is chosen against us.

After each day, with x = 1 if it had a violation that is charged, and x = 0 otherwise:

    b <- min(ALLOWANCE, b + alpha - x)

The risk budget b starts at ALLOWANCE. While b < 1 the fallback runs, whose violations are counted apart, so b never
goes below 0. Over any T days in a row, b gains at most alpha T and falls by at most ALLOWANCE. So those days have at
most alpha T + ALLOWANCE charged violations. The idea is that of adaptive conformal inference (Gibbs and Candès, 2021).
"""

from dataclasses import dataclass, replace

from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.ranges import team_ranges

ALLOWANCE = 5
# So that twenty days of 0.05 make up for one violation.
_DECIMALS = 12


@dataclass(frozen=True)
class RiskBudget:
    """The record of some days in a row.

    Attributes:
        left: b.
        unavoidable: the days, counted from 0, with a violation that no plan could have avoided.
        on_fallback: those with another violation, although the fallback ran.
    """

    alpha: float
    left: float = ALLOWANCE
    days: int = 0
    charged: int = 0
    unavoidable: tuple[int, ...] = ()
    on_fallback: tuple[int, ...] = ()

    @property
    def counted_apart(self) -> int:
        """The number of violations that were not charged."""
        return len(self.unavoidable) + len(self.on_fallback)

    @property
    def is_spent(self) -> bool:
        """Whether the next day needs the fallback."""
        return self.left < 1

    @property
    def boldness(self) -> float:
        """From 0, where one more violation is all that is left, to 1."""
        return (self.left - 1) / (ALLOWANCE - 1)

    @property
    def guarantee(self) -> Guarantee:
        """What the plan for the next day promises."""
        return Guarantee(Promise.OVER_TIME, self.alpha, joint=True, allowance=ALLOWANCE, budget_left=self.left)

    def after(self, violated: bool, day: Problem | None) -> "RiskBudget":
        """The record with one more day, whose problem is None if it is not known."""
        gained = round(self.left + self.alpha, _DECIMALS)
        uncharged = replace(self, left=min(gained, ALLOWANCE), days=self.days + 1)
        if not violated:
            return uncharged
        if day is not None and is_beyond_saving(day):
            return replace(uncharged, unavoidable=(*self.unavoidable, self.days))
        if self.is_spent:
            return replace(uncharged, on_fallback=(*self.on_fallback, self.days))
        return replace(uncharged, left=round(gained - 1, _DECIMALS), charged=self.charged + 1)


def is_beyond_saving(day: Problem) -> bool:
    """Whether some limit is below the least that the team can ever use, in each scenario that can be drawn."""
    constraints = day.constraints
    is_violated = team_ranges(day, day.type_counts).least > constraints.thresholds[constraints.weights > 0]
    return bool(is_violated.any(axis=1).all())
