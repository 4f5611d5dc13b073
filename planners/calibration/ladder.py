"""Plans from the most careful to the boldest. `calibrate` tests them in turn, and `plan_next_day` picks one.

The careful plans keep a reserve below the limits. That suits limits that vary. Where the agents vary together instead,
a plan is safer the less it counts on their averaging out, so the ladder also lowers the planner's alpha. The days that
were seen may lack the worst kind, so the first plans take only a share of each limit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Direct, Planner
from mmdp_gym.planners.baselines import least_use
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.planners.precompile import MEASURING, precompile
from mmdp_gym.plans.days import have_same_agents, with_scenarios
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import risks_and_variances
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status

DEFAULT_PLANNER = Direct(restarts=0)

# In standard deviations of the room that a day leaves under a limit.
_RESERVES = (6, 3, 2, 1.4, 1, 0.75, 0.55, 0.4, 0.28, 0.18, 0.09, 0)
# A plan that spends all of alpha on many days exceeds it on other days half the time, however small its reserve. So the
# plans with a reserve spend the first of these shares of alpha, and the last plans the others.
_ALPHA_FACTORS_UNDER_LIMITS = (0.5, 0.7, 0.85, 1)
_RESERVES_AT_LOW_ALPHA = (2, 1, 0.5, 0.25)
_ALPHA_FACTORS = (1e-5, 1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
# Of the room that a limit leaves above the least use.
_SHARES = (0.25, 0.5, 0.65, 0.8, 0.9)
# Where nothing is seen to vary, this share of a limit stands in for its deviation.
_DEVIATION_UNSEEN = 0.1
# Past days show only some of the times at which a peak can come. Copies shifted by up to this share of the horizon
# fill the gaps between them.
_SHIFT_SHARE = 1 / 32
_MAX_SHIFT = 3
_MAX_SCENARIOS = 1500
# A limit that lies this many times further above the median than the lowest lies below it stands for no limit.
_OUTLIER_FACTOR = 10
# A plan that gains less than this share of what the pilot gains over the least use is no better than that.
_NEGLIGIBLE_GAIN = 0.01

_PILOT_GAP = 0.01
# A preallocation is only a careful plan here, and narrowing its loose bound takes long, the more so under low limits.
_PREALLOCATION_GAP = 0.5
_GAP_UNDER_A_SHARE = 0.95


class Rung(NamedTuple):
    """The reserve is in standard deviations. An alpha of 0 is a preallocation, and a share of 0 the least use."""

    reserve: float
    alpha: float
    share: float = 1


PREALLOCATION = Rung(reserve=0, alpha=0)
CAREFUL_PREALLOCATIONS = tuple(Rung(reserve, alpha=0) for reserve in (4, 2, 1, 0))


class Scenarios(NamedTuple):
    """`(scenarios, constraints)` limits and their weights. Unlike a problem's, they may differ in their budgets."""

    limits: Floats
    weights: Floats


class Ladder:
    """The rungs for a model's agents under these scenarios. The days that were `seen` show how its dynamics vary.

    Raises:
        InfeasibleError: if the model's limits cannot be kept even in expectation.
    """

    def __init__(
        self, model: Problem, seen: Sequence[Problem], scenarios: Scenarios, alpha: float, clock: Clock
    ) -> None:
        self._model = model
        self._scenarios = scenarios
        self._alpha = alpha
        self._least_use = least_use(model)
        self._unavoidable = self._least_use.cohort_sizes @ self._least_use.use_range[1]
        with progress.listening(None):  # any fair plan shows how the team's use varies from day to day
            pilot = ColumnGeneration(gap=_PILOT_GAP).plan_within(model, clock).policies
        self._pilot_value = pilot.expected_value
        mean, _ = _mean_and_variance(scenarios)
        self._deviation, is_due_to_limits = _variation(pilot, seen, scenarios)

        self._shift = 0
        if is_due_to_limits:
            affordable = (_MAX_SCENARIOS // len(scenarios.weights) - 1) // 2
            self._shift = max(min(round(_SHIFT_SHARE * model.horizon), _MAX_SHIFT, affordable), 0)
            self._scenarios = self._with_shifted_copies(mean)
            lowest, *higher = _ALPHA_FACTORS_UNDER_LIMITS
            rungs = [Rung(reserve, alpha * lowest) for reserve in _RESERVES]
            rungs += [Rung(0, alpha * factor) for factor in higher]
        else:
            rungs = [PREALLOCATION]
            rungs += [Rung(reserve, alpha * _ALPHA_FACTORS[0]) for reserve in _RESERVES_AT_LOW_ALPHA]
            rungs += [Rung(0, alpha * factor) for factor in _ALPHA_FACTORS]
        self.rungs = self._rungs_before(rungs[0], mean, pilot) + rungs

    def plan_at(self, rung: Rung, planner: ChancePlanner, clock: Clock) -> Plan:
        """The plan of one rung, for the model under that rung's lowered limits."""
        if rung.share == 0:
            return Plan(self._least_use, planner.name, Status.CONVERGED)
        chosen: Planner
        if rung.alpha:
            chosen = replace(planner, alpha=rung.alpha, joint=True)
        else:
            chosen = LDDGAPS(gap=_PREALLOCATION_GAP if rung.share == 1 else _GAP_UNDER_A_SHARE)
        with progress.listening(None):
            return chosen.plan_within(self.problem_at(rung), clock)

    def problem_at(self, rung: Rung) -> Problem:
        """The model under that reserve. A limit that the least use keeps is lowered no further than that use."""
        limits, weights = self._scenarios
        limits = self._without_lowest_budgets(limits, rung.alpha)
        floor = np.where(limits >= self._unavoidable, self._unavoidable, -np.inf)
        lowered = limits - rung.reserve * self._deviation
        if rung.share < 1:
            least = self._least_use.expected_use
            lowered = np.minimum(lowered, least + rung.share * (limits - least))
        return with_scenarios(self._model, np.maximum(lowered, floor), weights)

    @property
    def least_use_is_safe(self) -> bool:
        """Whether the plan of least use can never violate a limit of these scenarios."""
        return bool((self._unavoidable <= self._model.constraints.threshold_of(self._scenarios.limits)).all())

    def is_like_least_use(self, plan: Plan) -> bool:
        """Whether it earns about the same, as a plan does whose reserve leaves no room."""
        least = self._least_use.expected_value
        return abs(plan.expected_value - least) < _NEGLIGIBLE_GAIN * abs(self._pilot_value - least)

    def margin_at(self, rung: Rung) -> str:
        """In words."""
        if rung.share == 0:
            return "all that can be spared is in reserve"
        margins = []
        if rung.alpha == 0:
            margins.append("a preallocation")
        elif rung.alpha < self._alpha:
            margins.append(f"planned with alpha {rung.alpha:.2g}")
        if rung.share < 1:
            margins.append(f"at most {rung.share:.0%} of the room under each limit")
        if rung.reserve > 0:
            parts = zip(self._model.resources, self._model.constraints.of_resource, strict=True)
            amounts = [f"{rung.reserve * self._deviation[part][0]:.3g} of {resource.name}" for resource, part in parts]
            margins.append(f"a reserve of {', '.join(amounts)}")
        if self._shift > 0:
            steps = "1 step" if self._shift == 1 else f"{self._shift} steps"
            margins.append(f"scenarios shifted by up to {steps}")
        return " and ".join(margins) or "none"

    def _without_lowest_budgets(self, limits: Floats, alpha: float) -> Floats:
        """A problem has one number for a budget. It gives up as many of the lowest as a plan may of limits per step."""
        constraints = self._model.constraints
        budgets = constraints.index[0, constraints.cumulative]
        varying = [budget for budget in budgets if limits[:, budget].min() < limits[:, budget].max()]
        raised = limits.copy()
        for budget in varying:
            share = alpha / len(varying)
            kept = np.quantile(limits[:, budget], share, weights=self._scenarios.weights, method="inverted_cdf")
            raised[:, budget] = kept
        return raised

    def _rungs_before(self, first: Rung, mean: Floats, pilot: Policies) -> list[Rung]:
        """The plan of least use, unless the limits ask for more than that; and the shares that `first` exceeds."""
        room = mean - self._least_use.expected_use
        busy = np.abs(pilot.expected_use)
        kept = np.divide(first.reserve * self._deviation, room, out=np.zeros(len(room)), where=room > 0).clip(0, 1)
        shares: list[float] = [share for share in _SHARES if busy @ kept < (1 - share) * busy.sum()]
        if self._model.constraints.joint_bound(risks_and_variances(self._least_use)[0]) <= self._alpha:
            shares.insert(0, 0)
        return [first._replace(share=share) for share in shares]

    def _with_shifted_copies(self, mean: Floats) -> Scenarios:
        """Only a day's departure from the mean moves, so that what happens at the same time every day stays put."""
        limits, weights = self._scenarios
        constraints = self._model.constraints
        steps = np.arange(self._model.horizon)
        departures = np.ma.filled(_usual(limits) - mean, 0)
        varies = departures.any(axis=0)
        # A dip from a step with much room must not make up a day that no plan could save at a step with little.
        floor = np.minimum(limits, self._unavoidable)
        copies = []
        for shift in range(-self._shift, self._shift + 1):
            source = np.empty(len(constraints), np.int64)
            source[constraints.index] = constraints.index[np.clip(steps + shift, 0, steps[-1])]
            copies.append(np.maximum(limits + varies * (departures[:, source] - departures), floor))
        return Scenarios(np.concatenate(copies), np.tile(weights, len(copies)))


def ladder_planner(planner: object, caller: str) -> ChancePlanner:
    """What makes a ladder's plans: the user's planner, if it has an alpha to vary, or by default a quick Direct."""
    if planner is None:
        return DEFAULT_PLANNER
    if not isinstance(planner, ChancePlanner):
        given = planner.name if isinstance(planner, Planner) else repr(planner)
        raise InputError(f"{caller} needs a planner with an alpha, such as Direct() or Dynamic(), not {given}")
    return planner


def precompile_ladder(planner: Planner) -> None:
    """Compile at once, and so on all cores, all that a ladder with this planner may run."""
    precompile([planner.name, ColumnGeneration.name, LDDGAPS.name, MEASURING])


def _variation(pilot: Policies, seen: Sequence[Problem], scenarios: Scenarios) -> tuple[Floats, bool]:
    """The deviation of the room under each limit, alike for a resource; and whether limits add more than dynamics."""
    model = pilot.problem
    mean, of_limits = _mean_and_variance(scenarios)
    of_dynamics = np.zeros(len(mean))
    for day in seen:
        if not have_same_agents(day, model):
            of_dynamics += (pilot.on(day).expected_use - pilot.expected_use) ** 2 / len(seen)
    variance = of_limits + of_dynamics + risks_and_variances(pilot)[1]

    deviation = np.empty(len(mean))
    lead_of_limits = 0.0
    for part in model.constraints.of_resource:
        busy = np.abs(pilot.expected_use[part]) + np.finfo(np.float64).tiny ** 0.5
        total = np.average(variance[part], weights=busy)
        deviation[part] = np.sqrt(total) or _DEVIATION_UNSEEN * np.abs(mean[part]).mean()
        lead_of_limits += np.average(of_limits[part] - of_dynamics[part], weights=busy) / (total or 1.0)
    return deviation, bool(lead_of_limits > 0)


def _mean_and_variance(scenarios: Scenarios) -> tuple[Floats, Floats]:
    """Of each limit, over the scenarios in which it is usual."""
    usual = _usual(scenarios.limits)
    # Rounding must not make a constant limit seem to vary.
    mean = np.ma.average(usual, axis=0, weights=scenarios.weights)
    mean = np.ma.clip(mean, usual.min(axis=0), usual.max(axis=0))
    variance = np.ma.average((usual - mean) ** 2, axis=0, weights=scenarios.weights)
    return np.ma.filled(mean, 0), np.ma.filled(variance, 0)


def _usual(limits: Floats) -> np.ma.MaskedArray:
    """Without those that are infinite or far above the rest, such as 9999. They call for no reserve."""
    finite = np.ma.fix_invalid(limits, fill_value=0)
    median = np.ma.median(finite, axis=0)  # type: ignore[no-untyped-call]
    highest = median + _OUTLIER_FACTOR * (median - finite.min(axis=0))
    is_usual = np.ma.filled(finite <= highest, False)
    return np.ma.array(np.where(is_usual, limits, 0), mask=~is_usual)
