"""Whether a result keeps to an alpha, and whether it kept its promise."""

from typing import NamedTuple

from mmdp_gym.experiments.result import Result, Verdict
from mmdp_gym.plans.guarantee import Promise
from mmdp_gym.rollouts.report import TAIL, clopper_pearson

RISK_ROUNDING = 1e-9
"""Relative. A planner spends alpha to its last digits, and adds up the same probabilities in another order."""


class Judgement(NamedTuple):
    """A verdict, and the risk that decided it."""

    verdict: Verdict
    risk: float | None


def judge_risk(result: Result, alpha: float, joint: bool) -> Judgement:
    """A plan's computed risk decides where it can.

    Otherwise the rollouts must put their whole interval on one side of alpha, and each of those two verdicts is wrong
    with probability at most `TAIL`.
    """
    judgement = judge_without_sampling(result, alpha, joint)
    if judgement.verdict is not Verdict.UNPROVEN or judgement.risk is None or not result.episodes:
        return judgement
    if joint:
        low, high = clopper_pearson(round(judgement.risk * result.episodes), result.episodes, TAIL)
    else:
        low = result.max_violation_low
        high = result.max_violation_high
    if not exceeds(high, alpha):
        return Judgement(Verdict.WITHIN, judgement.risk)
    return Judgement(Verdict.OVER if exceeds(low, alpha) else Verdict.UNPROVEN, judgement.risk)


def judge_without_sampling(result: Result, alpha: float, joint: bool) -> Judgement:
    """What a plan's computed risk proves. If that is nothing, the risk is the measured one, where there is one."""
    worst = result.computed_worst_risk
    cap = result.computed_any_risk if joint else worst
    if cap is not None and not exceeds(cap, alpha):
        return Judgement(Verdict.WITHIN, cap)
    measured = result.any_violation_frequency if joint else result.max_violation_estimate
    if worst is not None and exceeds(worst, alpha) and result.probability_is_exact:
        return Judgement(Verdict.OVER, max(worst, measured or 0) if joint else worst)
    return Judgement(Verdict.UNPROVEN, cap if measured is None else measured)


def exceeds(risk: float, alpha: float) -> bool:
    """Whether a risk is over alpha by more than rounding."""
    return bool(risk > alpha * (1 + RISK_ROUNDING))


def keeps_risk(result: Result, days: int) -> bool | None:
    """Whether a promise about the risk was kept on this many days; None if the figures cannot tell."""
    if result.promise == Promise.NEVER or result.alpha is None:
        return _never_violates(result)
    verdict, risk = judge_risk(result, result.alpha, bool(result.joint))
    if verdict is Verdict.OVER and result.promise == Promise.NEW_DAYS and risk:
        # The days are a sample, and a few bad ones do not refute a promise about all new days.
        lowest_risk = clopper_pearson(risk * days, days, TAIL)[0]
        return False if lowest_risk > result.alpha else None
    return None if verdict is Verdict.UNPROVEN else verdict is Verdict.WITHIN


def _never_violates(result: Result) -> bool | None:
    worst = result.computed_worst_risk
    if result.any_violation_frequency or (worst and result.probability_is_exact):
        return False
    return True if result.episodes or worst == 0 else None
