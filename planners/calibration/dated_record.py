"""For a job that runs every day: checks by the calendar that its days and its record are whole and up to date."""

from collections.abc import Mapping, Sequence, Set
from datetime import date, timedelta
from itertools import pairwise

from mmdp_gym.errors import InputError
from mmdp_gym.planners.calibration.next_day import LATEST_DAYS
from mmdp_gym.planners.calibration.risk_budget import RiskBudget
from mmdp_gym.plans.days import Days

_DAY = timedelta(days=1)
_WEEK = timedelta(weeks=1)


def dates_of(days: Days) -> list[date]:
    """The date on which each day starts. No two share one."""
    assert days.dates is not None
    dates = [date(start.year, start.month, start.day) for start in days.dates]
    for earlier, later in pairwise(dates):
        if earlier == later:
            raise InputError(f"several episodes start on {later}, but a record by date needs one a day: --every day")
    return dates


def days_before(days: Days, incomplete: Set[date], wanted: date | None, today: date) -> tuple[Days, date]:
    """The days that the plan for a date may see, and that date: by default today, or the day after the last.

    The `incomplete` days cannot be planned on, but they show that the days are still growing.
    """
    dates = dates_of(days)
    planned = wanted or max(today, dates[-1] + _DAY)
    earlier = [each for each in dates if each < planned]
    if not earlier:
        raise InputError(f"there is no whole day before {planned}; the first is {dates[0]}")
    known = sorted(each for each in {*dates, *incomplete} if each < planned)
    if _has_stopped(known, planned):
        raise InputError(
            f"the days have stopped growing: the last whole one is {earlier[-1]}, but the plan is for {planned}; "
            f"add the days since then, or give --date {known[-1] + _DAY} to plan for that day"
        )
    return (days if len(earlier) == len(days) else days[: len(earlier)]), planned


def _has_stopped(dates: Sequence[date], planned: date) -> bool:
    """Whether a day is missing after the last. A site that closes at weekends has no Sunday to show on Monday."""
    pauses = sorted(later - former for former, later in pairwise(dates[-LATEST_DAYS:]))
    usual_pause = pauses[-2] if len(pauses) > 1 else _DAY  # the longest that came more than once
    pause = planned - dates[-1]
    if pause > usual_pause:
        return True
    skipped = (dates[-1] + ahead * _DAY for ahead in range(1, pause.days))
    return any(each - _WEEK in dates and each - 2 * _WEEK in dates for each in skipped)


def budget_after(
    record: Mapping[date, bool], days: Days, incomplete: Set[date], alpha: float, *, allows_gaps: bool
) -> RiskBudget:
    """The record must cover each day from its first on. With `allows_gaps`, it may have dates that the days skip."""
    day_on = dict(zip(dates_of(days), days, strict=True))
    known = sorted({*day_on, *incomplete})
    last = known[-1]
    mismatch = "the record does not match the days"
    for each in record:
        if each > last:
            raise InputError(f"{mismatch}: it has {each}, but they end with {last}; have they stopped growing?")
        if each not in day_on and not allows_gaps:
            raise InputError(
                f"{mismatch}: it has {each}, which is not among them; add that day, or give --skip-incomplete to count "
                "its record all the same"
            )
    first = min(record, default=date.max)
    if missing := [each for each in known if each >= first and each not in record]:
        more = f" and {len(missing) - 1:,} more" if len(missing) > 1 else ""
        raise InputError(f"{mismatch}: it has no row for {missing[0]}{more}; give one for each day since {first}")
    budget = RiskBudget(alpha)
    for each, violated in record.items():
        budget = budget.after(violated, day_on.get(each))
    return budget
