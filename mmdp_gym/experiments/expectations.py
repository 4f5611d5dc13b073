"""What a plan earns and uses on average, computed without sampling."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan

# Relative. A linear program meets its limits only to the solver's tolerance.
_MEAN_TOLERANCE = 1e-6


class Expectations(NamedTuple):
    """A plan's value, and for each constraint its use and the mean limit."""

    value: float
    use: Floats
    limits: Floats

    @property
    def keeps_limits_on_average(self) -> bool:
        """Whether the mean use is within each mean limit."""
        return bool(np.all(self.use <= self.limits + _MEAN_TOLERANCE * np.abs(self.use).max()))


def expectations_of(plan: Plan, days: Days | None) -> Expectations:
    """On average over the days, or else on the plan's own problem."""
    if days is None:
        return Expectations(plan.expected_value, plan.expected_use, plan.problem.limits)
    parts = days.pooled()
    weights = [part.weight for part in parts]
    on_days = [plan.policies.on(part.problem) for part in parts]
    return Expectations(
        value=float(np.average([policies.expected_value for policies in on_days], weights=weights)),
        use=np.average([policies.expected_use for policies in on_days], axis=0, weights=weights),
        limits=np.average([part.problem.limits for part in parts], axis=0, weights=weights),
    )
