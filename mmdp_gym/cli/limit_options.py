"""`--limits`, and the options that say how to read its sheet."""

from dataclasses import astuple, dataclass
from datetime import date
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from mmdp_gym.cli import sheet_report, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.cutting import Cut
from mmdp_gym.files.sheets.limits import SheetReading, read_sheet
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days


class PastDays(NamedTuple):
    """`incomplete` has the dates of the days that a sheet holds with holes, and that were left out."""

    problem: Problem
    days: Days
    incomplete: frozenset[date] = frozenset()


@dataclass(frozen=True)
class LimitSheet:
    path: Annotated[
        str | None,
        Option("--limits", metavar="SHEET", help="Other limits, as CSV, .xlsx or Parquet: a column per resource."),
    ] = None
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="RESOURCE[=TITLE]", help="Read only such columns of the sheet. Repeatable."),
    ] = None
    start: Annotated[str | None, Option(metavar="TIME", help="When the first step starts, in the sheet.")] = None
    end: Annotated[str | None, Option(metavar="TIME", help="The time of the sheet's last row to read.")] = None
    every: Annotated[
        str | None, Option(metavar="day|week|ROWS", help="Cut the sheet into episodes, as scenarios of the limits.")
    ] = None
    worksheet: Annotated[str | None, Option(metavar="NAME", help="Which one of a workbook to read.")] = None
    skip_incomplete: Annotated[
        bool, Option("--skip-incomplete", help="Leave out the sheet's scenarios that lack a row or a value.")
    ] = False

    def apply(self, problem: Problem) -> Problem:
        """`problem` under the sheet's limits, or as it is without `--limits`."""
        reading = self._read_and_tell(problem)
        return reading.problem if reading else problem

    def days(self, problem: Problem) -> PastDays:
        """As `apply`, and that problem's scenarios as days, with their dates if the sheet has them."""
        reading = self._read_and_tell(problem)
        if reading is None:
            return PastDays(problem, Days(problem))
        for earlier, later in pairwise(reading.episodes):
            if later.rows[0].line < earlier.rows[0].line:
                raise InputError(
                    f"{self.path}: {later.rows[0].place}: the days are out of order: {later.name} stands above "
                    f"{earlier.name}; give the oldest first"
                )
        starts = [episode.start for episode in reading.episodes if episode.start]
        has_dates = len(starts) == len(reading.problem.constraints.weights)
        # Times without any figure may have been filled in ahead.
        incomplete = frozenset(
            episode.start.date()
            for episode in reading.incomplete
            if episode.start and not np.isnan(list(episode.values.values())).all()
        )
        return PastDays(reading.problem, Days(reading.problem, dates=starts if has_dates else None), incomplete)

    def _read_and_tell(self, problem: Problem) -> SheetReading | None:
        reading = self.read(problem)
        # A problem may not know how long a step is, so only the user can see that the rows cover the wrong span.
        if reading and (self.start or self.end or self.every):
            terminal.tell(f"{self.path}: {sheet_report.span_read(reading)}")
        return reading

    def read(self, problem: Problem) -> SheetReading | None:
        if self.path is None:
            options = "--column", "--start", "--end", "--every", "--worksheet", "--skip-incomplete"
            for option, value in zip(options, astuple(self)[1:], strict=True):
                if value not in (None, [], False):
                    raise InputError(f"{option} says how to read the sheet that --limits names, so give --limits too")
            return None
        every = int(self.every) if self.every and self.every.isdecimal() else self.every
        cut = Cut(self.start, self.end, every, self.skip_incomplete)
        reading = read_sheet(self.path, problem, self._titles(problem), cut, self.worksheet)
        for note in reading.notes:
            terminal.tell(f"{self.path}: {note}")
        return reading

    def _titles(self, problem: Problem) -> dict[str, str]:
        names = {resource.name for resource in problem.resources}
        titles = {}
        for text in self.columns or ():
            name, _, title = (text, "", "") if text in names else text.partition("=")
            if name.strip() in titles:
                raise InputError(f"--column names {name.strip()!r} twice")
            titles[name.strip()] = title.strip() or name.strip()
        return titles
