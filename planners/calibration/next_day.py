"""`plan_next_day`: fit the ladder to the latest days, and take the rung that the risk budget allows."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import NamedTuple

import numpy as np

from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError, NotApplicableError
from mmdp_gym.labels import counted
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import ColumnGeneration, Planner
from mmdp_gym.planners.baselines import least_use
from mmdp_gym.planners.calibration.ladder import (
    CAREFUL_PREALLOCATIONS,
    DEFAULT_PLANNER,
    PREALLOCATION,
    Ladder,
    Rung,
    Scenarios,
    ladder_planner,
    precompile_ladder,
)
from mmdp_gym.planners.calibration.past_days import past_days, under_planned_limits
from mmdp_gym.planners.calibration.risk_budget import RiskBudget, is_beyond_saving
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.plans.days import Days, DaysLike, with_scenarios
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status

LATEST_DAYS = 42
"""A plan is fitted to this many days."""

_NO_PLAN = (InfeasibleError, NoPlanError, NotApplicableError)
_CUT_SHORT = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
# Any plan within the limits shows that there is one.
_ANY_GAP = 0.95


def plan_next_day(
    problem: Problem,
    days: DaysLike | None = None,
    *,
    violations: Iterable[bool] = (),
    alpha: float = 0.05,
    seed: int | None = 0,
    planner: Planner | None = None,
) -> Plan:
    """Plan tomorrow so that, day after day, any T days in a row have at most `alpha * T + 5` with a violation.

    That needs no assumption about the days. The plan is fitted to the latest 42, and is more careful after each
    violation. Once the risk budget is spent, the most careful plan runs until it has recovered. A violation under that
    fallback, or one that no plan could have avoided, is counted apart.

    Example:
        ```python
        nights = read_limits("load.csv", problem, every="day", start="16:00")
        plan = plan_next_day(nights, violations=[False, False, True, False])
        print(plan.guarantee)
        ```

    Args:
        problem: the model to plan with. Its limits count only where the latest days all have the same, higher ones.
        days: the past days, oldest first: `Days`, a list of problems, or one problem whose scenarios are the days. They
            may differ in limits, in dynamics or in both. By default they are the problem's own scenarios.
        violations: for each of the latest days on which such plans have run, oldest first, whether any limit was
            violated. Give the whole record each time, since it is the only state.
        alpha: the accepted share of days with a violation. Keep it the same from day to day.
        seed: of the planner's search, unless you give a planner. The same arguments give the same plan.
        planner: Direct, Dynamic or Hoeffding; by default Direct without restarts. Its alpha is replaced.

    Returns:
        A plan for `problem`. Its `guarantee` has the promise and the risk budget that is left, and its `note` the
        margin that it keeps.

    Raises:
        InputError: if the days are out of order or do not fit the problem, or the record does not fit the days.

    Warns:
        UserWarning: if the plan is the fallback or was cut short, or one of the latest days had a violation that is
            counted apart.
    """
    past = days_in_order(problem, days)
    record = _checked_record(violations, len(past))
    budget = RiskBudget(number("alpha", alpha, 0, 1, strict=True))
    for violated, day in zip(record, list(past)[len(past) - len(record) :], strict=True):
        budget = budget.after(violated, day)
    plan = NextDay(past, budget, daily_planner(planner, seed, "plan_next_day")).plan(problem)
    for alarm in alarms(plan, budget):
        warnings.warn(alarm, stacklevel=2)
    return plan


class _Choice(NamedTuple):
    plan: Plan
    is_fallback: bool
    detail: str = ""
    """For the note: how the plan was made, or why there is no bolder one."""


@dataclass(frozen=True)
class NextDay(Planner):
    """`plan_next_day` as a planner, which gives it the handling of Ctrl-C that all planners have."""

    name = "next-day"
    keeps_limits = True
    days: Days = field(repr=False)
    budget: RiskBudget
    planner: ChancePlanner
    known: dict[Rung, Plan] = field(default_factory=dict, repr=False)
    """The last plan of each rung. Where only dynamics vary, a backtest asks for the same ones again and again."""

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        precompile_ladder(self.planner)
        plan, is_fallback, detail = self._boldest_allowed(problem, clock)
        guarantee = self.budget.guarantee
        note = "; ".join(filter(None, [str(guarantee), *_remarks(self.budget, is_fallback), detail]))
        return Plan(
            plan.policies.on(problem),
            self.name,
            plan.status if plan.status in _CUT_SHORT else Status.CONVERGED,
            note=note,
            guarantee=replace(guarantee, is_fallback=is_fallback),
        )

    def _boldest_allowed(self, problem: Problem, clock: Clock) -> _Choice:
        least = self._least_use(problem)
        # A day that no plan could have saved says nothing about which plan to take.
        latest = [day for day in self.days[-LATEST_DAYS:] if not _is_lost(day, least, clock)]
        if not latest:
            return _Choice(least, is_fallback=True)
        fitted = under_planned_limits(Days(latest), problem)
        scenarios = _scenarios_of(fitted)
        model = with_scenarios(problem, *scenarios)
        try:
            ladder = Ladder(model, fitted, scenarios, self.budget.alpha, clock)
        except InfeasibleError as error:
            return _Choice(least, is_fallback=True, detail=str(error))

        if self.budget.is_spent:
            return _Choice(self._safe_preallocation(model, ladder, clock) or least, is_fallback=True)
        rungs = _rungs_worth_taking(ladder, fitted, model)
        position = min(int(self.budget.boldness * len(rungs)), len(rungs) - 1)
        failure = ""
        # A careful rung may ask for less risk than the agents' own least use has. The next ones ask for less care.
        for rung in rungs[position:]:
            try:
                plan = self._plan_at(rung, ladder, clock)
            except _NO_PLAN as error:
                failure = str(error)
                continue
            detail = f"fitted to the latest {counted(len(latest), 'day')}; margin: {ladder.margin_at(rung)}"
            # A reserve that takes all the room gives the fallback in all but name.
            return _Choice(plan, is_fallback=rung.reserve > 0 and ladder.is_like_least_use(plan), detail=detail)
        return _Choice(self._safe_preallocation(model, ladder, clock) or least, is_fallback=True, detail=failure)

    def _safe_preallocation(self, model: Problem, ladder: Ladder, clock: Clock) -> Plan | None:
        """The fallback, unless the plan of least use is safer.

        Where only dynamics vary, it can use the limits in full. Elsewhere it is for teams whose least use is not safe,
        as when sparing one resource takes more of another.
        """
        rungs: Sequence[Rung] = CAREFUL_PREALLOCATIONS
        if _only_dynamics_vary(self.days, model) and not self.budget.on_fallback:
            rungs = [PREALLOCATION]
        elif ladder.least_use_is_safe:
            return None
        for rung in rungs:
            with suppress(*_NO_PLAN):
                return self._plan_at(rung, ladder, clock)
        return None

    def _plan_at(self, rung: Rung, ladder: Ladder, clock: Clock) -> Plan:
        plan = self.known.get(rung)  # read once, since a backtest's threads share these
        if plan is None or plan.problem != ladder.problem_at(rung):
            plan = ladder.plan_at(rung, self.planner, clock.within(self.planner.time_limit))
            self.known[rung] = plan
        return plan

    def _least_use(self, problem: Problem) -> Plan:
        # The problem's own scenarios may be days that are still to come, and limits set the scale of the prices.
        return Plan(least_use(problem.with_resources(self.days[-1].resources)), self.name, Status.CONVERGED)


def days_in_order(problem: Problem, days: DaysLike | None) -> Days:
    """The past days. Those with dates are checked to be oldest first."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
    past = past_days(problem, days)
    for position, (earlier, later) in enumerate(pairwise(past.dates or ()), 1):
        if later <= earlier:
            raise InputError(
                f"the days are out of order: day {position} is {later}, after {earlier}; give oldest first"
            )
    return past


def daily_planner(planner: Planner | None, seed: int | None, caller: str) -> ChancePlanner:
    """What makes each day's plan."""
    if seed is not None:
        whole_number("seed", seed, least=0)
    return replace(DEFAULT_PLANNER, seed=seed) if planner is None else ladder_planner(planner, caller)


def alarms(plan: Plan, budget: RiskBudget) -> list[str]:
    """What an operator must not miss: the fallback, a plan that was cut short, and the latest days counted apart."""
    recent = budget.days - LATEST_DAYS
    latest = replace(
        budget,
        unavoidable=tuple(day for day in budget.unavoidable if day >= recent),
        on_fallback=tuple(day for day in budget.on_fallback if day >= recent),
    )
    remarks = _remarks(latest, is_fallback=plan.guarantee is not None and plan.guarantee.is_fallback)
    if plan.status in _CUT_SHORT:
        remarks.append(f"the planner stopped at its {plan.status}, so the plan may earn far less than it could")
    return remarks


def _remarks(budget: RiskBudget, is_fallback: bool) -> list[str]:
    remarks = []
    if is_fallback and budget.is_spent:
        wait = math.ceil(round((1 - budget.left) / budget.alpha, 6))
        remarks.append(
            "this is the fallback, the most careful plan: the risk budget is spent, and allows a bolder one after "
            f"{counted(wait, 'more day')}"
        )
    elif is_fallback:
        remarks.append("this is the fallback, the most careful plan: no bolder one fits the latest days and budget")
    if budget.unavoidable:
        remarks.append(f"no plan could have kept the limits {_on(budget.unavoidable, budget)}, which is not charged")
    if budget.on_fallback:
        remarks.append(f"even the fallback violated a limit {_on(budget.on_fallback, budget)}, which is not charged")
    return remarks


def _on(days: Sequence[int], budget: RiskBudget) -> str:
    ago = f"{counted(budget.days - days[-1], 'day')} ago"
    return ago if len(days) == 1 else f"on {len(days)} days, last {ago}"


def _is_lost(day: Problem, least: Plan, clock: Clock) -> bool:
    """Whether no plan can keep the day's limits at all, or the model's agents cannot even on average."""
    if is_beyond_saving(day):
        return True
    if (least.expected_use <= day.limits).all():
        return False
    try:
        with progress.listening(None):
            ColumnGeneration(gap=_ANY_GAP).plan_within(least.problem.with_resources(day.resources), clock)
    except _NO_PLAN as error:
        return isinstance(error, InfeasibleError)
    return False


def _rungs_worth_taking(ladder: Ladder, days: Days, model: Problem) -> list[Rung]:
    """Where a preallocation is safe, a reserve would only cost value."""
    rungs = [rung for rung in ladder.rungs if rung.share > 0]
    if PREALLOCATION in rungs and _only_dynamics_vary(days, model):
        return [rung for rung in rungs if rung.share == 1 and rung.reserve == 0]
    return rungs


def _only_dynamics_vary(days: Days, model: Problem) -> bool:
    """Whether all days have the same limits, and on none an agent could use more than in the model."""
    most_used = model.use_extremes[1][model.type_of]
    return all(
        day.resources == days[0].resources and (day.use_extremes[1][day.type_of] <= most_used).all() for day in days
    )


def _scenarios_of(days: Days) -> Scenarios:
    distinct = days[:1] if all(day.resources == days[0].resources for day in days) else days
    limits = np.concatenate([day.constraints.scenarios for day in distinct])
    return Scenarios(limits, np.concatenate([day.constraints.weights for day in distinct]))


def _checked_record(violations: Iterable[bool], n_days: int) -> list[bool]:
    is_flat = getattr(violations, "ndim", 1) == 1  # a data frame would give its titles
    if isinstance(violations, str | bytes | Mapping | Set) or not isinstance(violations, Iterable) or not is_flat:
        kind = type(violations).__name__
        raise InputError(f"violations must be a list with a true or false for each of the latest days, not a {kind}")
    record = list(violations)
    for position, entry in enumerate(record):
        if not isinstance(entry, Real | np.bool_) or entry not in (0, 1):
            raise InputError(f"violations[{position}] is {entry!r}; give true or false for each of the latest days")
    if len(record) > n_days:
        raise InputError(
            f"the record does not match the days: violations has {len(record):,} entries, but there are only "
            f"{counted(n_days, 'day')}; each entry is for one of the latest days, so give those days too"
        )
    return [bool(entry) for entry in record]
