"""Which days may shape the ladder of plans, and which are held out to test it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.calibration.risk_control import RiskControl
from mmdp_gym.plans.days import Days, DaysLike, have_same_agents, with_scenarios
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import risks_and_variances

# A few days show what varies. Limits that vary need more, as they become the scenarios to plan for.
_MIN_PREVIEW_DAYS, _MAX_PREVIEW_DAYS, _PREVIEW_SHARE = 3, 10, 0.2
# So many days that are also scenarios of the problem are no coincidence, beyond some for each day that repeats.
_SUSPICIOUS_MATCHES, _MATCHES_PER_REPEAT = 3, 3


class Split(NamedTuple):
    """The ladder is made from `model` and `seen` alone."""

    model: Problem
    seen: Sequence[Problem]
    held_out: Sequence[Problem]


def split_days(problem: Problem, days: DaysLike | None, control: RiskControl, rng: np.random.Generator) -> Split:
    """Without days, half of the problem's own scenarios are held out, or as many as the test needs."""
    if days is None or (isinstance(days, Problem) and days == problem):
        own = _as_sample(Days(problem))
        _check_count(len(own), control, is_own=True)
        order, n_held_out = rng.permutation(len(own)), max(len(own) // 2, control.min_days)
        model = with_scenarios(problem, problem.constraints.scenarios[np.sort(order[n_held_out:])])
        return Split(model, [], [own[index] for index in order[:n_held_out]])

    listed = _as_sample(Days.of(days, problem))
    _check_count(len(listed), control, is_own=False)
    _check_unseen(listed, problem)
    listed = [listed[index] for index in rng.permutation(len(listed))]
    spare = len(listed) - control.min_days
    n_seen = min(spare, _MAX_PREVIEW_DAYS, round(_PREVIEW_SHARE * len(listed)))
    # The test allows one more overload for every 1 / alpha days, so the days beyond the last multiple cost least.
    if (beyond := (len(listed) + 1) % round(1 / control.alpha)) >= _MIN_PREVIEW_DAYS:
        n_seen = min(n_seen, beyond)
    if any(day.resources != problem.resources for day in listed[:n_seen]):
        n_seen = max(n_seen, min(spare, (len(listed) - len(problem.constraints.weights)) // 2))
    return Split(problem, listed[:n_seen], listed[n_seen:])


class HeldOutDays:
    """They tell the losses of plans, and nothing else."""

    def __init__(self, days: Sequence[Problem]) -> None:
        self._count, self._problems = len(days), [part.problem for part in Days(days).pooled()]

    def __len__(self) -> int:
        return self._count

    def losses(self, policies: Policies) -> tuple[Floats, Floats]:
        """For each day, a cap on the chance of any violation; and for each constraint, its mean chance."""
        losses, by_constraint = [], []
        for problem in self._problems:
            risks, constraints = risks_and_variances(policies.on(problem))[0], problem.constraints
            scenarios_are_days = len(self._problems) < self._count
            losses += list(np.minimum(risks.sum(axis=1), 1)) if scenarios_are_days else [constraints.joint_bound(risks)]
            by_constraint.append(constraints.weights @ risks)
        return np.array(losses), np.mean(by_constraint, axis=0)


def _as_sample(days: Days) -> list[Problem]:
    if not days.are_equally_likely:
        raise InputError(
            "the scenarios have unequal weights, so they are a forecast and not a sample of days; "
            "calibrate on past days, each of which counts once"
        )
    return list(days)


def _check_count(count: int, control: RiskControl, *, is_own: bool) -> None:
    needed = control.min_days + is_own
    if count >= needed:
        return
    promise = f"alpha {control.alpha:g}" + (f" with confidence {control.confidence:g}" if control.confidence else "")
    if is_own:
        found = f"has only {count} scenarios" if count > 1 else "has no uncertain limits, and no days were given"
        detail = f"{control.min_days} to hold out and one to plan on, but the problem {found}"
    else:
        detail = f"none of them planned on, but there are only {count}"
    raise InputError(f"too few days: {promise} needs at least {needed} days, {detail}")


def _check_unseen(days: Sequence[Problem], problem: Problem) -> None:
    if not problem.constraints.is_uncertain:
        return
    given = Counter(day.limits.tobytes() for day in days)
    own = Counter(scenario.tobytes() for scenario in problem.constraints.scenarios)
    matches, repeats = len(given.keys() & own.keys()), sum(count > 1 for count in [*given.values(), *own.values()])
    if matches >= _SUSPICIOUS_MATCHES + _MATCHES_PER_REPEAT * repeats and have_same_agents(days[0], problem):
        raise InputError(
            f"{matches} of the days are also scenarios of the problem, and a day that was planned on proves nothing; "
            "give other days, or put all days in the problem and leave the days out, so that some are held back"
        )
