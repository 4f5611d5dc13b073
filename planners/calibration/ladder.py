"""The plans to test, from the most careful to the boldest. Nothing here sees the held-out days.

The careful plans keep a reserve below the limits. That suits limits that vary. Where the agents vary together instead,
a plan is safer the less it counts on their averaging out, so the ladder also lowers the planner's alpha.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.days import have_same_agents, with_scenarios
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import risks_and_variances

# In standard deviations of the room that a day leaves under a limit.
_RESERVES = (np.inf, 6, 3, 2, 1.4, 1, 0.75, 0.55, 0.4, 0.28, 0.18, 0.09, 0)
_RESERVES_AT_LOW_ALPHA = (2, 1, 0.5, 0.25)
_ALPHA_FACTORS = (1e-5, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
# Where nothing is seen to vary, this share of a limit stands in for its deviation.
_DEVIATION_UNSEEN = 0.1
# Past days show only some of the times at which a peak can come. Copies shifted by up to this share of the horizon
# fill the gaps between them.
_SHIFT_SHARE, _MAX_SHIFT, _MAX_SCENARIOS = 1 / 32, 3, 1500


class Rung(NamedTuple):
    """A reserve, in standard deviations, and the alpha to plan with. An alpha of 0 stands for a preallocation."""

    reserve: float
    alpha: float


class Ladder:
    """`pilot` is any fair plan for the model. It shows how the team's use varies from day to day."""

    def __init__(self, model: Problem, seen: Sequence[Problem], pilot: Policies, alpha: float) -> None:
        self._model, self._alpha, constraints = model, alpha, model.constraints
        self._scenarios, self._weights = _limits_of(model, seen)
        mean, of_limits = _mean_and_variance(self._scenarios, self._weights)
        others = [day for day in seen if not have_same_agents(day, model)]
        shifts = [pilot.on(day).expected_use - pilot.expected_use for day in others]
        of_dynamics = np.square(shifts).sum(axis=0) / max(len(seen), 1) + np.zeros(len(constraints))
        variance = of_limits + of_dynamics + risks_and_variances(pilot)[1]

        self._deviation, shares_of_limits = np.empty(len(constraints)), [0.0]
        for part in constraints.of_resource:
            busy = np.abs(pilot.expected_use[part]) + np.finfo(np.float64).tiny ** 0.5
            total = np.average(variance[part], weights=busy)
            self._deviation[part] = np.sqrt(total) or _DEVIATION_UNSEEN * np.abs(mean[part]).mean()
            shares_of_limits.append(np.average(of_limits[part] - of_dynamics[part], weights=busy) / (total or 1.0))

        self._shift = 0
        if sum(shares_of_limits) > 0:
            affordable = (_MAX_SCENARIOS // len(self._weights) - 1) // 2
            self._shift = max(min(round(_SHIFT_SHARE * model.horizon), _MAX_SHIFT, affordable), 0)
            self.rungs = [Rung(reserve, alpha) for reserve in _RESERVES]
        else:
            self.rungs = [Rung(np.inf, 0), Rung(0, 0)] if seen else [Rung(reserve, 0) for reserve in (np.inf, 4, 2, 0)]
            self.rungs += [Rung(reserve, alpha * _ALPHA_FACTORS[0]) for reserve in _RESERVES_AT_LOW_ALPHA]
            self.rungs += [Rung(0, alpha * factor) for factor in _ALPHA_FACTORS]
        self._add_shifted_copies(mean)
        pricer = Pricer(model)
        thriftiest = pricer.policies_at(1 / pricer.use_scale, reward_weight=0.0)
        self._unavoidable = thriftiest.cohort_sizes @ thriftiest.use_range[1]

    def problem_at(self, rung: Rung) -> Problem:
        """The model under that reserve. A limit that the thriftiest plan keeps is lowered no further than its use."""
        floor = np.where(self._scenarios >= self._unavoidable, self._unavoidable, -np.inf)
        if np.isinf(rung.reserve):
            lowered = np.where(np.isinf(self._scenarios), np.inf, np.minimum(self._scenarios, self._unavoidable))
        else:
            lowered = np.maximum(self._scenarios - rung.reserve * self._deviation, floor)
        return with_scenarios(self._model, lowered, self._weights)

    def margin_at(self, rung: Rung) -> str:
        """In words."""
        if np.isinf(rung.reserve):
            return "all that can be spared is in reserve"
        parts = zip(self._model.resources, self._model.constraints.of_resource, strict=True)
        reserves = [f"{rung.reserve * self._deviation[part][0]:.3g} of {resource.name}" for resource, part in parts]
        margins = {
            "a preallocation": rung.alpha == 0,
            f"planned with alpha {rung.alpha:.2g}": 0 < rung.alpha < self._alpha,
            f"a reserve of {', '.join(reserves)}": rung.reserve > 0,
            f"scenarios shifted by up to {self._shift} step{'s' * (self._shift > 1)}": self._shift > 0,
        }
        return " and ".join(margin for margin, applies in margins.items() if applies) or "none"

    def _add_shifted_copies(self, mean: Floats) -> None:
        """Only a day's departure from the mean moves, so that what happens at the same time every day stays put."""
        constraints, steps = self._model.constraints, np.arange(self._model.horizon)
        departures = np.where(np.isfinite(self._scenarios), self._scenarios - mean, 0)
        varies, copies = departures.any(axis=0), []
        for shift in range(-self._shift, self._shift + 1):
            source = np.empty(len(constraints), np.int64)
            source[constraints.index] = constraints.index[np.clip(steps + shift, 0, steps[-1])]
            copies.append(self._scenarios + varies * (departures[:, source] - departures))
        self._scenarios, self._weights = np.concatenate(copies), np.tile(self._weights, len(copies))


def _limits_of(model: Problem, seen: Sequence[Problem]) -> tuple[Floats, Floats]:
    """The model's scenarios and those of the days with other limits, which never exceed the model's highest."""
    own = model.constraints
    if all(day.resources == model.resources for day in seen):
        return own.scenarios, own.weights
    scenarios = np.concatenate([own.scenarios, *(np.minimum(day.constraints.scenarios, own.highest) for day in seen)])
    return scenarios, np.concatenate([own.weights * len(own.weights), *(day.constraints.weights for day in seen)])


def _mean_and_variance(scenarios: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Of each limit, over the scenarios in which it is finite."""
    finite = np.ma.masked_invalid(scenarios)
    mean = np.ma.average(finite, axis=0, weights=weights)
    return np.ma.filled(mean, 0), np.ma.filled(np.ma.average((finite - mean) ** 2, axis=0, weights=weights), 0)
