"""The plans to test, from the most careful to the boldest. Nothing here sees the held-out days.

The careful plans keep a reserve below the limits. That suits limits that vary. Where the agents vary together instead,
a plan is safer the less it counts on their averaging out, so the ladder also lowers the planner's alpha. The days that
were seen may lack the worst kind, so the first plans take only a share of each limit.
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
_RESERVES = (6, 3, 2, 1.4, 1, 0.75, 0.55, 0.4, 0.28, 0.18, 0.09, 0)
_RESERVES_AT_LOW_ALPHA = (2, 1, 0.5, 0.25)
_ALPHA_FACTORS = (1e-5, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
# Of the room that a limit leaves above the thriftiest plan's use.
_SHARES = (0.25, 0.5, 0.65, 0.8, 0.9)
# The thriftiest plan looks at its rewards only to break ties.
_TIE_WEIGHT = 1e-6
# Where nothing is seen to vary, this share of a limit stands in for its deviation.
_DEVIATION_UNSEEN = 0.1
# Past days show only some of the times at which a peak can come. Copies shifted by up to this share of the horizon
# fill the gaps between them.
_SHIFT_SHARE, _MAX_SHIFT, _MAX_SCENARIOS = 1 / 32, 3, 1500


class Rung(NamedTuple):
    """The reserve is in standard deviations. An alpha of 0 is a preallocation, and a share of 0 the thriftiest plan."""

    reserve: float
    alpha: float
    share: float = 1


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

        pricer = Pricer(model)
        self.thriftiest = pricer.policies_at(1 / pricer.use_scale, reward_weight=_TIE_WEIGHT / pricer.value_scale)
        self._unavoidable = self.thriftiest.cohort_sizes @ self.thriftiest.use_range[1]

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
            self.rungs = [Rung(0, 0), *(Rung(reserve, alpha * _ALPHA_FACTORS[0]) for reserve in _RESERVES_AT_LOW_ALPHA)]
            self.rungs += [Rung(0, alpha * factor) for factor in _ALPHA_FACTORS]
        self.rungs = self._rungs_before(self.rungs[0], mean, pilot) + self.rungs
        self._add_shifted_copies(mean)

    def problem_at(self, rung: Rung) -> Problem:
        """The model under that reserve. A limit that the thriftiest plan keeps is lowered no further than its use."""
        floor = np.where(self._scenarios >= self._unavoidable, self._unavoidable, -np.inf)
        lowered, least = self._scenarios - rung.reserve * self._deviation, self.thriftiest.expected_use
        if rung.share < 1:
            lowered = np.minimum(lowered, least + rung.share * (self._scenarios - least))
        return with_scenarios(self._model, np.maximum(lowered, floor), self._weights)

    def margin_at(self, rung: Rung) -> str:
        """In words."""
        if rung.share == 0:
            return "all that can be spared is in reserve"
        parts = zip(self._model.resources, self._model.constraints.of_resource, strict=True)
        reserves = [f"{rung.reserve * self._deviation[part][0]:.3g} of {resource.name}" for resource, part in parts]
        margins = {
            "a preallocation": rung.alpha == 0,
            f"planned with alpha {rung.alpha:.2g}": 0 < rung.alpha < self._alpha,
            f"at most {rung.share:.0%} of the room under each limit": rung.share < 1,
            f"a reserve of {', '.join(reserves)}": rung.reserve > 0,
            f"scenarios shifted by up to {self._shift} step{'s' * (self._shift > 1)}": self._shift > 0,
        }
        return " and ".join(margin for margin, applies in margins.items() if applies) or "none"

    def _rungs_before(self, first: Rung, mean: Floats, pilot: Policies) -> list[Rung]:
        """The thriftiest plan, unless the limits ask for more than thrift; and the shares that `first` exceeds."""
        risk = self._model.constraints.joint_bound(risks_and_variances(self.thriftiest)[0])
        room, busy = mean - self.thriftiest.expected_use, np.abs(pilot.expected_use)
        kept = np.divide(first.reserve * self._deviation, room, out=np.zeros(len(room)), where=room > 0).clip(0, 1)
        shares = [share for share in _SHARES if busy @ kept < (1 - share) * busy.sum()]
        return [first._replace(share=share) for share in [0] * (risk <= self._alpha) + shares]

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
    finite = np.ma.fix_invalid(scenarios, fill_value=0)
    # Rounding must not make a constant limit seem to vary.
    mean = np.ma.clip(np.ma.average(finite, axis=0, weights=weights), finite.min(axis=0), finite.max(axis=0))
    return np.ma.filled(mean, 0), np.ma.filled(np.ma.average((finite - mean) ** 2, axis=0, weights=weights), 0)
