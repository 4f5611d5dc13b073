"""What each column of a sheet holds: a resource's limits, times, scenarios, weights, or nothing that is read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, TypeAlias

import numpy as np

from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import parse_moment
from mmdp_gym.files.sheets.numerals import is_figure, is_quantity, numbers_in
from mmdp_gym.files.sheets.row_numbers import could_number_rows, row_number_columns
from mmdp_gym.files.sheets.sheet import (
    Row,
    Sheet,
    TitleFinder,
    changes,
    column_positions,
    likely_title,
    plain,
    without_unit,
)
from mmdp_gym.files.sheets.stamps import holds_times, spelled_out
from mmdp_gym.files.source import shown

ColumnChoice: TypeAlias = str | Iterable[str] | Mapping[str, str] | None

STEPS = {"step", "time step", "timestep"}
COUNTS = {*STEPS, "index", "#"}
CALENDAR = {"year", "month", "week", "day", "weekday", "date", "datum"}
_HOURS = {"hour", "hours", "h", "he", "hr", "stunde", "uur"}
_TIME_TITLES = {
    *COUNTS,
    *_HOURS,
    *CALENDAR,
    *("t", "period", "slot", "interval", "hour ending", "minute", "minutes", "second", "seconds"),
    *("time", "timestamp", "datetime", "date/time", "start", "end", "from", "to", "zeit", "uhrzeit", "tijd"),
}
_ENDS = {"end", "ending", "endtime", "he", "to", "until", "bis", "ende", "tot"}
_STARTS = {"start", "from", "von", "van"}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_ROLE_TITLES = {"time": _TIME_TITLES, "scenario": {"scenario"}, "weight": {"weight", "probability"}}
_WAY_OUT = "rename it, or name the columns to read with --column (columns= in Python)"


class WantedTitles:
    """The titles to look for, given the problem's resources and the user's choice of columns."""

    def __init__(self, resources: Sequence[str], choice: ColumnChoice) -> None:
        if isinstance(choice, str):
            choice = [choice]
        if choice is not None and not isinstance(choice, Iterable):
            raise InputError(f"columns must list resources, or map them to titles, not be {shown(choice)}")
        chosen = dict(choice) if isinstance(choice, Mapping) else {name: name for name in choice or ()}
        find = TitleFinder(resources)
        self.of_resource: dict[str, str] = {}
        self.of_role: dict[str, str] = {}
        for name, title in chosen.items():
            if resource := find(str(name)):
                self.of_resource[resource] = str(title)
            elif name in _ROLE_TITLES:
                self.of_role[name] = str(title)
            else:
                one_of("resource", name, resources)
        self.are_chosen = bool(self.of_resource)
        self.of_resource = self.of_resource or {name: name for name in resources}


@dataclass(frozen=True)
class ColumnRoles:
    """Positions of columns."""

    limits: dict[str, int]
    """By resource."""
    times: list[int]
    scenario: int | None
    weight: int | None
    row_numbers: Sequence[int] = ()

    def role(self, column: int) -> str:
        if names := [name for name, position in self.limits.items() if position == column]:
            return f"limit of {', '.join(names)}"
        roles = {self.scenario: "scenario", self.weight: "weight"} | dict.fromkeys(self.times, "time")
        return roles.get(column, "row numbers" if column in self.row_numbers else "not read")


def find_roles(sheet: Sheet, wanted: WantedTitles, *, dates_matter: bool) -> ColumnRoles:
    """Row numbers count as times only where nothing else tells the rows apart, and then they only count them."""
    named = column_positions(sheet.header, [*wanted.of_resource.values(), *wanted.of_role.values()]).values()
    numbered = [column for column in row_number_columns(sheet) if column not in named]
    roles = _roles_beside(numbered, sheet, wanted)
    if roles.times and "time" not in wanted.of_role and _may_be_numbers_or_dates(sheet, roles.times[0]):
        doubtful, *others = roles.times
        labels = [row.text(others) for row in sheet.rows]
        if changes(labels) and any(map(str.isdigit, labels[0])):
            return replace(roles, times=others, row_numbers=[*numbered, doubtful])
        if dates_matter:
            _refuse_numbers_or_dates(sheet, doubtful)
    if not numbered or "time" in wanted.of_role:
        return roles
    # Numbers that start again, beside a date that does not change, are those of a day's periods.
    starts_again = len({row.cell(numbered[-1]) for row in sheet.rows}) < len(sheet.rows) / 2 + 1
    if not roles.times or (starts_again and not changes([row.text(roles.times) for row in sheet.rows])):
        return replace(roles, times=sorted([numbered[-1], *roles.times]), row_numbers=numbered[:-1])
    return roles


def _may_be_numbers_or_dates(sheet: Sheet, column: int) -> bool:
    """Spreadsheets write a date as a number near 46,000, and a title that we do not know leaves open which it is."""
    title = sheet.header.cell(column)
    cells = [cell for row in sheet.rows if (cell := row.cell(column))[:1].isdigit()]
    is_unknown = without_unit(title) not in _TIME_TITLES and _TIME_TITLES.isdisjoint(_words(title))
    return is_unknown and could_number_rows(cells) and spelled_out(cells) != cells


def _refuse_numbers_or_dates(sheet: Sheet, column: int) -> NoReturn:
    first = next(cell for row in sheet.rows if is_figure(cell := row.cell(column)))
    (as_time,) = spelled_out([first])
    sheet.header.refuse(
        f"column {column + 1}, {shown(sheet.header.cell(column))}, could hold row numbers from {first} or dates from "
        f"{as_time.partition('T')[0]}; title it 'index' or 'date'"
    )


def _roles_beside(row_numbers: list[int], sheet: Sheet, wanted: WantedTitles) -> ColumnRoles:
    header = sheet.header
    found = column_positions(header, wanted.of_resource.values(), required=wanted.are_chosen)
    limits = {name: found[title] for name, title in wanted.of_resource.items() if title in found}
    found = column_positions(header, wanted.of_role.values(), required=True)
    roles = {role: found[title] for role, title in wanted.of_role.items()}
    taken = {*limits.values(), *roles.values(), *row_numbers}
    free = [column for column in range(len(header.cells)) if column not in taken]

    def with_role(role: str) -> list[int]:
        if role in roles:
            return [roles[role]]
        return [column for column in free if without_unit(header.cell(column)) in _ROLE_TITLES[role]]

    scenario = next(iter(with_role("scenario")), None)
    weight = None if scenario is None else next(iter(with_role("weight")), None)
    times = [column for column in with_role("time") if any(row.cell(column) for row in sheet.rows)]
    missing = [name for name in wanted.of_resource if name not in limits]
    for column in (column for column in free if column not in (scenario, weight, *times)):
        if not (cells := [row.cell(column) for row in sheet.rows if row.cell(column)]):
            continue
        title = header.cell(column)
        is_time = _is_time_column(sheet, title, cells, times)
        titles_before = [header.cell(other) for other in range(column) if other not in row_numbers]
        if missing and not is_time and not holds_times(cells):
            _check_is_no_resource(header, column, cells, missing, is_first=not titles_before)
        has_figures = any(map(is_figure, cells))
        # The first column may hold times under any title, as long as it cannot be a limit.
        leads = not any(titles_before) and column < min(limits.values())
        cannot_be_limit = not title or not has_figures or not (missing or wanted.are_chosen)
        is_spare_time = bool(roles) and (is_time or without_unit(title) in _TIME_TITLES)
        if "time" not in roles and ((leads and cannot_be_limit) or is_time):
            times.append(column)
        elif has_figures and not wanted.are_chosen and not is_spare_time:
            header.refuse(
                f"column {column + 1}, {shown(title)}, has numbers but is neither a time nor one of the resources "
                f"{shown(list(wanted.of_resource))}; {_WAY_OUT}"
            )
    return ColumnRoles(limits, sorted(times), scenario, weight, row_numbers)


def _is_time_column(sheet: Sheet, title: str, cells: list[str], known_times: list[int]) -> bool:
    # A note may mention a date too, but on few rows or the same on all.
    is_dense = len(set(cells)) > 1 and 2 * len(cells) > len(sheet.rows)
    if not is_dense and CALENDAR.isdisjoint(_words(title)):
        return False
    second_row = sheet.rows[:2][-1]  # the first may hold units
    return holds_times(cells) or _counts_time(cells, [second_row.cell(column) for column in known_times])


def is_hour(title: str) -> bool:
    return not _HOURS.isdisjoint(_words(title)) and {"half", "quarter"}.isdisjoint(_words(title))


def is_end(title: str) -> bool:
    """Whether the times under this title are those at which rows end."""
    return not _ENDS.isdisjoint(_words(title)) and _STARTS.isdisjoint(_words(title))


def is_utc(title: str) -> bool:
    """As in `Time (UTC)`, `UTCPlugIn` and `starttimeutc`, but not in `UTC+1` or `outcome`."""
    words = plain(re.sub(r"UTC|GMT|Utc|Gmt", r" \g<0> ", title))
    return bool(re.search(r"\b(?:utc|gmt)(?! ?[+/-])|(?:utc|gmt)$", words))


def _words(title: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(title)]


def _check_is_no_resource(header: Row, column: int, cells: list[str], missing: list[str], *, is_first: bool) -> None:
    """Columns of text are notes, unless they look meant for one of the resources that have no column."""
    title = header.cell(column)
    label = f"column {column + 1}, {shown(title)},"
    has_amounts = any(is_figure(cell) or any(map(str.isdigit, cell)) for cell in cells)
    if has_amounts and (name := likely_title(title, missing)):
        header.refuse(f"{label} is no resource (did you mean {shown(name)}?); {_WAY_OUT}")
    if not is_first and all(map(is_quantity, cells)) and not any(map(is_figure, cells)):
        header.refuse(f"{label} has amounts such as {shown(cells[0])}, and {shown(missing[0])} has none; {_WAY_OUT}")


def _counts_time(cells: list[str], beside: list[str]) -> bool:
    """Whether these numbers rise evenly: as Unix times do or, beside a date, as the periods of a day do from 1."""
    if (numbers := numbers_in(cells := cells[:300])) is None or not (steps := np.diff(numbers)).any():
        return False
    is_even = 3 * np.isclose(steps, np.median(steps[steps != 0]), 0.01).sum() >= 2 * np.count_nonzero(steps)
    clocks = [moment.clock for moment in map(parse_moment, beside) if moment]
    is_period = clocks and not any(clocks) and numbers.min() <= 1 and numbers.max() >= 4
    return bool(is_even and (is_period or (len(cells) > 3 and holds_times(spelled_out(cells)) and numbers.min() > 1e8)))
