"""What a result earns, what it promised about the limits, and whether it kept that."""

from enum import StrEnum
from typing import Any

from mmdp_gym.plans.guarantee import Guarantee
from mmdp_gym.plans.guarantee import Promise as Promise
from mmdp_gym.rollouts.report import TAIL, clopper_pearson

Row = dict[str, Any]

RISK_ROUNDING = 1e-9
"""Relative. A planner spends alpha to its last digits, and adds up the same probabilities in another order."""


class Verdict(StrEnum):
    """Whether a result keeps to an alpha."""

    WITHIN = "within alpha"
    OVER = "over alpha"
    UNPROVEN = "unproven"


def promise_of(policy: object, alpha: float | None) -> Promise | None:
    """`alpha` is that of its planner. A learner has one too, but gives its plan none."""
    guarantee = getattr(policy, "guarantee", None)
    if isinstance(guarantee, Guarantee) and (guarantee.alpha is not None or alpha is None):
        return Promise(guarantee.promise)
    return None if alpha is None else Promise.AIM


def computed(row: Row, field: str) -> float | None:
    """A figure that was computed from a plan, unless an env's wrappers made the episodes differ from the problem's."""
    return None if row["altered_by_wrappers"] else row[field]


def value_of(row: Row) -> float | None:
    """The expected return: computed if possible, and otherwise measured."""
    value = computed(row, "expected_value")
    return row["mean_return"] if value is None else value


def judge_risk(row: Row) -> tuple[Verdict, float | None]:
    """The verdict on a result by the row's `alpha` and `joint`, and the risk that decided it.

    A plan's computed risk decides where it can. Otherwise the rollouts must put their whole interval on one side of
    alpha, and each of those two verdicts is wrong with probability at most `TAIL`.
    """
    allowed = row["alpha"] * (1 + RISK_ROUNDING)
    worst, bound = computed(row, "max_violation_probability"), computed(row, "any_violation_bound")
    if (cap := bound if row["joint"] else worst) is not None and cap <= allowed:
        return Verdict.WITHIN, cap
    measured = row["any_violation_frequency" if row["joint"] else "max_violation_estimate"]
    if worst is not None and worst > allowed and row["probability_is_exact"]:
        return Verdict.OVER, max(worst, measured or 0) if row["joint"] else worst
    if measured is None:
        return Verdict.UNPROVEN, cap
    low, high = row["max_violation_low"], row["max_violation_high"]
    if row["joint"]:
        low, high = clopper_pearson(round(measured * row["episodes"]), row["episodes"], TAIL)
    return Verdict.WITHIN if high <= allowed else Verdict.OVER if low > allowed else Verdict.UNPROVEN, measured


def keeps_risk(row: Row, days: int) -> bool | None:
    """Whether a promise about the risk was kept on this many days; None if the figures cannot tell."""
    if row["promise"] != Promise.NEVER:
        verdict, risk = judge_risk(row)
        if verdict is Verdict.OVER and row["promise"] == Promise.NEW_DAYS and risk:
            # The days are a sample, and a few bad ones do not refute a promise about all new days.
            return False if clopper_pearson(risk * days, days, TAIL)[0] > row["alpha"] else None
        return {Verdict.WITHIN: True, Verdict.OVER: False}.get(verdict)
    worst = computed(row, "max_violation_probability")
    if row["any_violation_frequency"] or (worst and row["probability_is_exact"]):
        return False
    return True if row["episodes"] or worst == 0 else None
