"""A problem with the terms on which it is judged."""

import math
from dataclasses import dataclass

from mmdp_gym.checks import number
from mmdp_gym.errors import InputError
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days, DaysLike


@dataclass(frozen=True, init=False)
class Instance:
    """A problem with the terms on which `benchmark` judges it. `load_suite` gives ours, and you can make your own.

    Args:
        problem: the model that planners are given.
        alpha: the accepted probability of violation.
        joint: whether alpha is for any violation in an episode, rather than for each limit on its own.
        days: the training days, which go to `calibrate`, to the learners and to any planner with a field `days`.
        test_days: what all entrants are judged on, and none is given; by default the problem itself.
        reference: the value that scores 100. By default it is the mean, over the test days or the problem's scenarios,
            of the best plan that knows the day and keeps its limits on average.

    Attributes:
        problem, alpha, joint, reference: as given.
        days, test_days: as `Days`, or None.
    """

    problem: Problem
    alpha: float
    joint: bool
    days: Days | None
    test_days: Days | None
    reference: float | None

    def __init__(
        self,
        problem: Problem,
        *,
        alpha: float = 0.05,
        joint: bool = False,
        days: DaysLike | None = None,
        test_days: DaysLike | None = None,
        reference: float | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, such as domain.build(), not a {type(problem).__name__}")
        if not isinstance(joint, bool):
            raise InputError(f"joint must be True or False, not {joint!r}")
        if reference is not None and not math.isfinite(number("reference", reference, -math.inf)):
            raise InputError(f"reference must be finite, not {reference}")
        vars(self).update(
            problem=problem,
            alpha=number("alpha", alpha, 0, 1, strict=True),
            joint=joint,
            days=_checked("days", days, problem),
            test_days=_checked("test_days", test_days, problem),
            reference=None if reference is None else float(reference),
        )


def _checked(name: str, days: DaysLike | None, problem: Problem) -> Days | None:
    with within(name):
        return None if days is None else Days.of(days, problem)
