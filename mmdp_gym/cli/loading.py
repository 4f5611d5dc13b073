"""From SOURCE to its problem and, for a table of charging sessions, its recorded days and its account."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

from mmdp_gym.cli import session_tables, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InputError
from mmdp_gym.labels import counted
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days

if TYPE_CHECKING:
    from mmdp_gym.envs.sessions.account import Account
    from mmdp_gym.experiments.sources import Source

_FIRST_DAYS = 28


@dataclass(frozen=True)
class Loaded:
    """`problem` has the limits of SOURCE, and not yet those of a sheet."""

    problem: Problem
    recorded: Sequence[Problem] = ()
    account: "Account | None" = None

    def days_under(self, problem: Problem) -> Days | None:
        """The recorded days, under the limits of `problem`; None if there are none."""
        return Days([day.with_resources(problem.resources) for day in self.recorded]) if self.recorded else None

    def days_by_date(self, limits: Days) -> Days:
        """The recorded days for which a sheet has `limits`, each under those of its own date."""
        dates = Days(self.recorded).dates or ()
        starts = (date(start.year, start.month, start.day) for start in limits.dates or ())
        limits_on = dict(zip(starts, limits, strict=True))
        days = [
            day.with_resources(limits_on[each].resources)
            for each, day in zip(dates, self.recorded, strict=True)
            if each in limits_on
        ]
        if len(limits_on) < len(limits) or not days:
            raise InputError(
                f"the sheet of limits needs one episode for each date of the sessions, from {dates[0]} to {dates[-1]}"
            )
        if len(days) < len(dates):
            terminal.tell(
                f"left out {counted(len(dates) - len(days), 'day')} of sessions that the sheet of limits lacks"
            )
        return Days(days)


def load(source: "Source", sheet: LimitSheet, **defaults: object) -> Loaded:
    """`defaults` are arguments of `fit_sessions`. A table needs no limit of its own if the sheet is to give one."""
    from mmdp_gym.experiments.session_source import SessionSource
    from mmdp_gym.experiments.sources import built

    if not isinstance(source, SessionSource):
        return Loaded(built(source))
    if sheet.path:
        defaults.setdefault("limit", math.inf)
    if sheet.every and not sheet.start and "start" in source.arguments:
        raise InputError(f"cut the sheet of limits where the episodes start, with --start {source.arguments['start']}")
    fit = session_tables.fitted(source, **defaults)
    return Loaded(*fit, fit.account)


def load_in_order(source: "Source", sheet: LimitSheet) -> Loaded:
    """A table of sessions is fitted on its first days, so that the model has seen none of those that follow."""
    from mmdp_gym.experiments.session_source import SessionSource

    if isinstance(source, SessionSource) and "held_out" in source.arguments:
        raise InputError("held_out would fit the model on later days too; give --set first_days=N in its place")
    loaded = load(source, sheet, first_days=_FIRST_DAYS)
    if loaded.account and not loaded.recorded:
        raise InputError("the model is fitted on all the table's days, and none is left; lower --set first_days=N")
    return loaded
