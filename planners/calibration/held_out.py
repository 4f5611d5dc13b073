"""Which days may shape the ladder of plans, and which are held out to test it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.calibration.ladder import Scenarios
from mmdp_gym.planners.calibration.past_days import past_days, under_planned_limits
from mmdp_gym.planners.calibration.risk_control import RiskControl
from mmdp_gym.plans.days import Days, DaysLike, have_same_agents, with_scenarios
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import risks_and_variances

# A few days show what varies. Limits that vary need more, as they become the scenarios to plan for.
_MIN_PREVIEW_DAYS = 3
_MAX_PREVIEW_DAYS = 10
_PREVIEW_SHARE = 0.2
# So many days that are also scenarios of the problem are no coincidence, beyond some for each day that repeats.
_SUSPICIOUS_MATCHES = 3
_MATCHES_PER_REPEAT = 3


class Split(NamedTuple):
    """The ladder is made from `model` and `seen` alone."""

    model: Problem
    seen: Sequence[Problem]
    held_out: Days

    @property
    def scenarios(self) -> Scenarios:
        """The model's scenarios and those of the days with other limits, which never exceed the model's highest."""
        own = self.model.constraints
        if all(day.resources == self.model.resources for day in self.seen):
            return Scenarios(own.scenarios, own.weights)
        limits = [own.scenarios, *(np.minimum(day.constraints.scenarios, own.highest) for day in self.seen)]
        weights = [own.weights * len(own.weights), *(day.constraints.weights for day in self.seen)]
        return Scenarios(np.concatenate(limits), np.concatenate(weights))


def split_days(problem: Problem, days: DaysLike | None, control: RiskControl, rng: np.random.Generator) -> Split:
    """Without days, half of the problem's own scenarios are held out, or as many as the test needs."""
    past = past_days(problem, days)
    order = rng.permutation(len(past))
    are_own = past.are_scenarios_of(problem)
    _check_count(len(past), control, are_own=are_own)
    if are_own:
        n_held_out = max(len(past) // 2, _fewest_held_out(len(past), control))
        model = with_scenarios(problem, problem.constraints.scenarios[np.sort(order[n_held_out:])])
        return Split(model, [], past[order[:n_held_out]])

    _check_unseen(past, problem)
    shuffled = list(under_planned_limits(past, problem)[order])
    n_seen = _count_seen(shuffled, problem, control)
    return Split(problem, shuffled[:n_seen], Days(shuffled[n_seen:]))


def losses_on(days: Days, policies: Policies) -> tuple[Floats, Floats]:
    """For each day, a cap on the chance of any violation; and for each constraint, its mean chance."""
    parts = days.pooled()
    losses: list[float] = []
    by_constraint = []
    for problem, _ in parts:
        risks, _ = risks_and_variances(policies.on(problem))
        if len(parts) < len(days):  # the scenarios are the days
            losses.extend(np.minimum(risks.sum(axis=1), 1))
        else:
            losses.append(problem.constraints.joint_bound(risks))
        by_constraint.append(problem.constraints.weights @ risks)
    return np.array(losses), np.mean(by_constraint, axis=0)


def _fewest_held_out(count: int, control: RiskControl) -> int:
    """With the very fewest, the least chance of a violation fails a plan. So one more is held out, if it can be."""
    can_spare_one = count > control.min_days + _MIN_PREVIEW_DAYS
    return control.min_days + 1 if can_spare_one else control.min_days


def _count_seen(days: Sequence[Problem], problem: Problem, control: RiskControl) -> int:
    spare = len(days) - _fewest_held_out(len(days), control)
    count = min(spare, _MAX_PREVIEW_DAYS, round(_PREVIEW_SHARE * len(days)))
    # The test allows one more overload for every 1 / alpha days, so the days beyond the last multiple cost least.
    beyond = (len(days) + 1) % round(1 / control.alpha)
    if beyond >= _MIN_PREVIEW_DAYS:
        count = min(count, beyond)
    if any(day.resources != problem.resources for day in days[:count]):
        half = (len(days) - len(problem.constraints.weights)) // 2
        count = max(count, min(spare, half))
    return count


def _check_count(count: int, control: RiskControl, *, are_own: bool) -> None:
    needed = control.min_days + 1 if are_own else control.min_days
    if count >= needed:
        return
    promise = f"alpha {control.alpha:g}"
    if control.confidence:
        promise += f" with confidence {control.confidence:g}"
    if are_own:
        found = f"has only {count} scenarios" if count > 1 else "has no uncertain limits, and no days were given"
        detail = f"{control.min_days} to hold out and one to plan on, but the problem {found}"
    else:
        detail = f"none of them planned on, but there are only {count}"
    raise InputError(f"too few days: {promise} needs at least {needed} days, {detail}")


def _check_unseen(days: Days, problem: Problem) -> None:
    if not problem.constraints.is_uncertain:
        return
    given = Counter(day.limits.tobytes() for day in days)
    own = Counter(scenario.tobytes() for scenario in problem.constraints.scenarios)
    matches = len(given.keys() & own.keys())
    repeats = sum(count > 1 for count in [*given.values(), *own.values()])
    if matches >= _SUSPICIOUS_MATCHES + _MATCHES_PER_REPEAT * repeats and have_same_agents(days[0], problem):
        raise InputError(
            f"{matches} of the days are also scenarios of the problem, and a day that was planned on proves nothing; "
            "give other days, or put all days in the problem and leave the days out, so that some are held back"
        )
