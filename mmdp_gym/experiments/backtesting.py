"""`backtest`: replay past days in order, each under the plan that `plan_next_day` would have given the day before."""

import math
import warnings
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import partial

import numpy as np

from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InputError, MMDPGymError
from mmdp_gym.experiments.backtest_result import Backtest, Baseline, Outcome, ReplayedDay
from mmdp_gym.experiments.evaluation import evaluate
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import Planner, Unconstrained
from mmdp_gym.planners.calibration.ladder import Rung
from mmdp_gym.planners.calibration.next_day import NextDay, daily_planner, days_in_order
from mmdp_gym.planners.calibration.planner import Calibrator
from mmdp_gym.planners.calibration.risk_budget import RiskBudget
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.plans.days import Days, DaysLike, have_same_agents
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime import progress, progress_display
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt
from mmdp_gym.runtime.cores import side_by_side, thread_count
from mmdp_gym.runtime.status import Status

_CALIBRATED = "calibrated once"
_UNLIMITED = "without limits"
# Further ahead, a violation has most likely come between.
_MOST_PLANS_AHEAD = 4


class BacktestWarning(UserWarning):
    """Something that the table of a backtest says too."""


def backtest(
    problem: Problem,
    days: DaysLike | None = None,
    *,
    alpha: float = 0.05,
    warm_up: int = 28,
    replan_every: int = 7,
    seed: int | None = 0,
    planner: Planner | None = None,
    show_progress: bool = True,
) -> Backtest:
    """Replay past days in order under the plans of `plan_next_day`. No decision sees a later day.

    A day's violation is that of one seeded episode, and its value is the plan's expected value on that day. The same
    episodes judge a plan that is calibrated once, on the warm-up, and a plan without limits. Ctrl-C returns the days
    so far.

    Example:
        ```python
        year = backtest(read_limits("year.csv", problem, every="day", start="16:00"))
        print(year)
        year.plot("year.png")
        ```

    Args:
        problem: the model to plan with. If it was fitted to data, those should end before the days that are judged.
        days: the past days, oldest first, as for `plan_next_day`. By default they are the problem's own scenarios.
        alpha: the accepted share of days with a violation.
        warm_up: how many of the first days only serve to plan on. With 0, the first plan is for the problem alone.
        replan_every: a plan runs for at most this many days. A new one also follows each violation that is charged,
            and the end of a fallback.
        seed: of the episodes, and of the planner's search unless you give a planner.
        planner: Direct, Dynamic or Hoeffding; by default Direct without restarts. Its alpha is replaced.
        show_progress: on standard error, as a bar in a terminal and otherwise as a line every few seconds.

    Returns:
        The violations and values of the days after the warm-up. It prints as a table.

    Raises:
        InputError: if the days are too few or out of order, overlap, or do not fit the problem.

    Warns:
        UserWarning: if the fallback had to run, or a violation was counted apart.
    """
    alpha = number("alpha", alpha, 0, 1, strict=True)
    past = days_in_order(problem, days)
    warm_up = whole_number("warm_up", warm_up, least=0)
    if len(past) <= warm_up:
        found = f"there are only {len(past)}"
        if len(past) == 1 and past.are_scenarios_of(problem):
            found = "the problem has no uncertain limits, and no days were given"
        raise InputError(f"too few days: a backtest needs more than the {warm_up} of its warm-up, but {found}")
    if warm_up == 0 and _holds_limits_of(problem, past):
        raise InputError(
            "warm_up must be at least 1 here: the first plan would see the days in the problem's scenarios"
        )
    replay = _Replay(problem, past, alpha, warm_up, daily_planner(planner, seed, "backtest"), seed)
    whole_number("replan_every", replan_every)

    replayed: list[ReplayedDay] = []
    calibrated = Baseline(_CALIBRATED, note="interrupted")
    status = Status.INTERRUPTED
    clock = Clock()
    display = progress_display.showing() if show_progress and not progress.is_heard() else nullcontext()
    with display, suppress(KeyboardInterrupt), stopping_on_interrupt(clock):
        replayed.extend(replay.with_feedback(replan_every, clock))
        calibrated = replay.calibrated_once(clock)
        status = clock.stop or replay.cut_short or Status.CONVERGED
    unlimited = Baseline(_UNLIMITED, [day.unlimited for day in replayed])
    dates = past.dates[warm_up : warm_up + len(replayed)] if past.dates else None
    result = Backtest(alpha, replayed, [calibrated, unlimited], status, warm_up, dates)
    for alarm in result.alarms:
        warnings.warn(alarm, BacktestWarning, stacklevel=2)
    return result


def _holds_limits_of(problem: Problem, days: Days) -> bool:
    """Whether each day's limits are a scenario of their own in the problem, which then knows of days yet to come."""
    scenarios = problem.constraints.scenarios
    if not problem.constraints.is_uncertain or len(scenarios) < len(days):
        return False
    return {day.limits.tobytes() for day in days} <= {scenario.tobytes() for scenario in scenarios}


class _Replay:
    """Each method raises `KeyboardInterrupt` once its clock has been stopped."""

    def __init__(
        self, problem: Problem, days: Days, alpha: float, warm_up: int, planner: ChancePlanner, seed: int | None
    ) -> None:
        self._problem = problem
        self._days = days
        self._alpha = alpha
        self._warm_up = warm_up
        self._planner = planner
        self._seed = seed
        # Drawn one after the other, so that a day's episode does not depend on how many days follow it.
        self._episode_seeds = np.random.default_rng(seed).integers(2**62, size=len(days)).tolist()
        self._known: dict[Rung, Plan] = {}
        self.cut_short: Status | None = None

    def with_feedback(self, replan_every: int, clock: Clock) -> Iterator[ReplayedDay]:
        unlimited = Unconstrained().plan_within(self._problem, clock)
        budget = RiskBudget(self._alpha)
        ahead: dict[RiskBudget, Plan] = {}
        plan: Plan | None = None
        due = self._warm_up
        for today in range(self._warm_up, len(self._days)):
            total = len(self._days) - self._warm_up
            progress.report(f"day {budget.days + 1} of {total}, {budget.charged} violated", budget.days / total)
            if plan is None or today >= due:
                if budget not in ahead:
                    ahead = self._plans_from(budget, replan_every, clock)
                plan = ahead[budget]
                due = today + replan_every
                if plan.status is not Status.CONVERGED:
                    self.cut_short = plan.status
            outcome = self._play(plan, today, clock)
            after = budget.after(outcome.violated, self._days[today])
            is_fallback = plan.guarantee is not None and plan.guarantee.is_fallback
            yield ReplayedDay(outcome, self._play(unlimited, today, clock), is_fallback, after)
            # The bound needs only the switch to the fallback. The others keep the plan as bold as the record allows.
            has_failed = after.charged > budget.charged or after.on_fallback != budget.on_fallback
            if has_failed or after.is_spent != budget.is_spent:
                due = today + 1
            budget = after

    def _plans_from(self, budget: RiskBudget, replan_every: int, clock: Clock) -> dict[RiskBudget, Plan]:
        """The plan that follows this record; and, on spare cores, the next ones that are due if nothing is violated."""
        days_left = len(self._days) - self._warm_up - budget.days
        count = min(thread_count(), _MOST_PLANS_AHEAD, math.ceil(days_left / replan_every))
        records = [budget]
        while len(records) < count:
            for _ in range(replan_every):
                budget = budget.after(violated=False, day=None)
            records.append(budget)
        plans = side_by_side([partial(self._plan_after, record, clock) for record in records])
        return dict(zip(records, plans, strict=True))

    def _plan_after(self, record: RiskBudget, clock: Clock) -> Plan:
        today = self._warm_up + record.days
        past = self._days[:today] if today else Days([self._problem])
        return NextDay(past, record, self._planner, self._known).plan_within(self._problem, clock)

    def calibrated_once(self, clock: Clock) -> Baseline:
        if not self._warm_up:
            return Baseline(_CALIBRATED, note="there is no warm-up to calibrate on")
        progress.report("calibrating once, for comparison")
        first = self._days[: self._warm_up]
        pool, *others = first.pooled()
        are_scenarios = not others and have_same_agents(pool.problem, self._problem)
        model = self._problem
        if are_scenarios:
            model = pool.problem
        elif _holds_limits_of(model, self._days[self._warm_up :]):
            highest = np.max([day.constraints.highest for day in first], axis=0)
            model = model.with_resources(model.constraints.resources_at(highest))
        calibrator = Calibrator(None if are_scenarios else first, self._alpha, None, self._seed, self._planner)
        try:
            with progress.listening(None):
                plan = calibrator.plan_within(model, clock)
        except MMDPGymError as error:
            return Baseline(_CALIBRATED, note=str(error))
        return Baseline(_CALIBRATED, [self._play(plan, day, clock) for day in range(self._warm_up, len(self._days))])

    def _play(self, plan: Plan, position: int, clock: Clock) -> Outcome:
        if clock.stop:  # the plan may be one that was cut short
            raise KeyboardInterrupt
        day = self._days[position]
        with progress.listening(None):
            report = evaluate(plan, day, 1, self._episode_seeds[position])
        policies = plan.policies if have_same_agents(day, plan.problem) else plan.policies.on(day)
        return Outcome(report.any_violation_frequency > 0, policies.expected_value)
