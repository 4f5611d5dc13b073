"""From SOURCE to its problem and, for a table of charging sessions, its recorded days and its account."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mmdp_gym.cli import session_tables
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days

if TYPE_CHECKING:
    from mmdp_gym.envs.sessions.account import Account
    from mmdp_gym.experiments.sources import Source


@dataclass(frozen=True)
class Loaded:
    """`problem` has the limits of SOURCE, and not yet those of a sheet."""

    problem: Problem
    recorded: Sequence[Problem] = ()
    account: "Account | None" = None

    def days_under(self, problem: Problem) -> Days | None:
        """The recorded days, under the limits of `problem`; None if there are none."""
        return Days([day.with_resources(problem.resources) for day in self.recorded]) if self.recorded else None


def load(source: "Source", sheet: LimitSheet, **defaults: object) -> Loaded:
    """`defaults` are arguments of `fit_sessions`. A table needs no limit of its own if the sheet is to give one."""
    from mmdp_gym.experiments.session_source import SessionSource
    from mmdp_gym.experiments.sources import built

    if not isinstance(source, SessionSource):
        return Loaded(built(source))
    if sheet.path:
        defaults.setdefault("limit", math.inf)
    fit = session_tables.fitted(source, **defaults)
    return Loaded(*fit, fit.account)
