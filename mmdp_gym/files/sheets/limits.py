"""Limits from a spreadsheet: a row for each step, and a column for each resource."""

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date, time

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.column_roles import ColumnChoice, ColumnRoles, WantedTitles, find_roles
from mmdp_gym.files.sheets.cutting import Cut, Episode, EpisodeFinder
from mmdp_gym.files.sheets.numerals import read_figures
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.row_numbers import emptied
from mmdp_gym.files.sheets.sheet import MissingHeaderError, Row, Sheet, TitleFinder, check_cells, refuse_without_header
from mmdp_gym.files.sheets.steps import check_no_pattern_of_holes, check_none_is_commented_out
from mmdp_gym.files.sheets.time_search import time_text
from mmdp_gym.files.sheets.wide import WIDE_TITLES, lengthened
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import FilePath, shown
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Uncertain

_OTHER_TITLES = "to read a column of another title, give --column RESOURCE=TITLE (columns= in Python)"
_SKIP = "to leave out what is incomplete, give --skip-incomplete (skip_incomplete=True in Python)"


@dataclass(frozen=True)
class SheetReading:
    """A problem under a sheet's limits, and how the sheet was read."""

    problem: Problem
    sheet: Sheet
    roles: ColumnRoles
    episodes: list[Episode]
    incomplete: list[Episode]
    """Those that were left out for a fault."""
    skipped: dict[int, str]
    """Lines that are no steps, each with the reason."""
    decimal_mark: str
    date_order: str
    notes: list[str]


def read_limits(
    path: FilePath | object,
    problem: Problem,
    *,
    columns: ColumnChoice = None,
    start: str | int | date | time | None = None,
    end: str | int | date | time | None = None,
    every: int | str | None = None,
    worksheet: str | None = None,
    skip_incomplete: bool = False,
) -> Problem:
    """Put a problem under the limits in a table: a CSV, .xlsx or Parquet file, or a data frame.

    A header names the resources, and a row follows for each step; `inf` means no limit. A budget's column holds one
    number, in one row or in all. With a `scenario` column, and perhaps a `weight` column, the limits are `Uncertain`.

    Args:
        path: the file, or a pandas, Polars or Arrow table.
        problem: gives the resources and the steps. If it has a `step_length`, rows of another length are converted.
        columns: the resources to read, or a mapping from each to the title of its column. Other columns are then
            ignored. The keys "time", "scenario" and "weight" give the titles of those columns.
        start: when the first step starts, written as in the sheet or as `2026-01-20 18:00`, perhaps with a zone.
        end: the time of the last row to read. A date stands for its last row.
        every: cut a long series into episodes, which become equally likely scenarios. One starts every "day", every
            "week", or every so many rows. One that runs past the end is left out.
        worksheet: which one of a workbook to read, if several hold limits.
        skip_incomplete: leave out the scenarios in which a row or a value is missing, repeated or out of place.

    Returns:
        The same team under the new limits. A resource that has no column keeps its limit.

    Raises:
        InputError: if the sheet is wrong or ambiguous. It names the line and the cause.

    Warns:
        UserWarning: of days that were left out, rows that were converted, and times that were not used.
    """
    cut = Cut(time_text(start), time_text(end), every, skip_incomplete)
    reading = read_sheet(path, problem, columns, cut, worksheet)
    for note in reading.notes:
        warnings.warn(note, stacklevel=2)
    return reading.problem


def read_sheet(
    source: object, problem: Problem, columns: ColumnChoice, cut: Cut, worksheet: str | None
) -> SheetReading:
    """As `read_limits`, with all that was decided on the way."""
    resources = {resource.name: resource for resource in problem.resources}
    wanted = WantedTitles(list(resources), columns)
    with opened(source) as content:
        sheet = _sheet_of_limits(content, wanted, problem, worksheet)
        roles = find_roles(sheet, wanted, dates_matter=bool(problem.step_length) or isinstance(cut.every, str))
        sheet = emptied(sheet, roles.row_numbers)
        check_none_is_commented_out(sheet, roles)
        per_step = {name: column for name, column in roles.limits.items() if not resources[name].cumulative}
        finder = EpisodeFinder(sheet, roles, cut, problem, list(per_step.values()))
        used = [*roles.limits.values(), *roles.times, *(at for at in (roles.scenario, roles.weight) if at is not None)]
        check_cells(sheet, (row for row in sheet.rows if finder.skipped.get(row.line) in (None, "no time")), used)
        episodes, mark = _figures(sheet, roles, finder.episodes(), finder.rows)
        if all(np.isnan([one.values[column] for column in per_step.values()]).any() for one in episodes):
            check_no_pattern_of_holes(sheet, finder.rows, per_step.values())
        episodes, incomplete = _split_by_faults(sheet, episodes, per_step.values(), cut, finder.notes)
        check_size("limits in all scenarios", len(episodes) * len(problem.limits))
        weights = None if roles.weight is None else _weights(sheet, episodes, roles.weight)
        for name, column in roles.limits.items():
            if name not in per_step:
                rule = "a budget is one number for the whole episode"
                resources[name] = Budget(name, _one_value(sheet, episodes, column, rule))
            else:
                table = [_by_step(episode.values[column], episode.edges) for episode in episodes]
                resources[name] = Uncertain(name, table, weights) if len(table) > 1 else Instantaneous(name, table[0])
        _check_scenario_counts(problem, per_step, len(episodes))
        limited = problem.with_resources(resources.values())
    notes = list(dict.fromkeys(finder.notes))
    return SheetReading(limited, sheet, roles, episodes, incomplete, finder.skipped, mark, finder.date_order, notes)


def _sheet_of_limits(content: object, wanted: WantedTitles, problem: Problem, worksheet: str | None) -> Sheet:
    """Figures without a resource's title, as in a series or in a row for each day, are of the only one possible."""
    titles = list(wanted.of_resource.values())
    try:
        sheet = find_sheet(content, titles, worksheet)
        if not any(map(TitleFinder(titles), sheet.header.cells)):
            refuse_without_header([sheet.header], titles)
        return sheet
    except MissingHeaderError as error:
        refusal = f"{error}; {_OTHER_TITLES}"
    try:
        sheet = find_sheet(content, [*WIDE_TITLES, *wanted.of_role.values()], worksheet)
    except InputError:
        raise InputError(refusal) from None
    budgets = {resource.name for resource in problem.resources if resource.cumulative}
    possible = [title for name, title in wanted.of_resource.items() if name not in budgets] or titles
    is_series = not sheet.is_from_file and sheet.header.cells[-1:] == [""]
    named = replace(sheet, header=sheet.header._replace(cells=[*sheet.header.cells[:-1], possible[0]]))
    if not (found := named if is_series else lengthened(sheet, possible[0])):
        raise InputError(refusal)
    if len(set(possible)) > 1:
        sheet.header.refuse(f"say of which of {shown(possible)} these are limits, with --column (columns= in Python)")
    return found


def _figures(sheet: Sheet, roles: ColumnRoles, episodes: list[Episode], steps: list[Row]) -> tuple[list[Episode], str]:
    """The episodes with the numbers in their rows, and the decimal mark, which any of the other `steps` may show."""
    rows, columns = [row for episode in episodes for row in episode.rows], list(roles.limits.values())
    cells = [row.cell(column) for column in columns for row in rows]
    others = (row.cell(column) for row in steps for column in roles.limits.values())
    if roles.weight is not None:
        weights = [row.cell(roles.weight) for row in rows]
        # Weights are scaled to sum to 1, so percent signs can go if all have one.
        in_percent = all(cell.endswith("%") for cell in weights if cell)
        cells += [cell[:-1].strip() for cell in weights] if in_percent else weights
        columns.append(roles.weight)
    values, mark = read_figures(
        cells, lambda index: sheet.place(rows[index % len(rows)], columns[index // len(rows)]), sheet.delimiter, others
    )
    parts = np.split(
        values.reshape(len(columns), -1), np.cumsum([len(episode.rows) for episode in episodes[:-1]], dtype=int), axis=1
    )
    return [
        one._replace(values=dict(zip(columns, part, strict=True))) for one, part in zip(episodes, parts, strict=True)
    ], mark


def _split_by_faults(
    sheet: Sheet, episodes: list[Episode], columns: Collection[int], cut: Cut, notes: list[str]
) -> tuple[list[Episode], list[Episode]]:
    """The episodes without a fault, and those with one. That is an error, unless the user asked to leave them out."""
    complete = []
    incomplete = []
    for episode in episodes:
        holes = ((episode.rows[index], at) for at in columns for index in np.flatnonzero(np.isnan(episode.values[at])))
        if fault := episode.fault or next((_no_number(sheet, *hole) for hole in holes), ""):
            incomplete.append(episode._replace(fault=fault))
        else:
            complete.append(episode)
    if incomplete and not (cut.skip_incomplete and complete):
        raise InputError(f"{incomplete[0].fault}; {_SKIP}" if complete else incomplete[0].fault)
    if incomplete:
        names = "; ".join(episode.name for episode in incomplete)
        notes.append(f"left out {len(incomplete):,} of {len(episodes):,} scenarios as incomplete: {names}")
    return complete, incomplete


def _no_number(sheet: Sheet, row: Row, column: int) -> str:
    found = f"{shown(row.cell(column))} is not a number" if row.cell(column) else "the cell is empty"
    return f"{sheet.place(row, column)}: {found}"


def _by_step(values: Floats, edges: Floats) -> Floats:
    """The lowest value of the rows that each step overlaps."""
    firsts, lasts = np.floor(edges[:-1]).astype(int), np.ceil(edges[1:]).astype(int) - 1
    return np.asarray(np.minimum(np.minimum.reduceat(values, firsts), values[lasts]))


def _check_scenario_counts(problem: Problem, read: Collection[str], count: int) -> None:
    for resource in problem.resources if read and count > 1 else ():
        if isinstance(resource, Uncertain) and resource.name not in read and len(resource.weights) != count:
            raise InputError(
                f"the sheet has {count:,} scenarios, but resource {resource.name!r} keeps its {len(resource.weights):,}"
                "; all uncertain resources share one draw, so give it a column too, with inf for no limit"
            )


def _one_value(sheet: Sheet, episodes: list[Episode], column: int, rule: str) -> float:
    """It may stand in one row only."""
    cells = [cell for episode in episodes for cell in zip(episode.rows, episode.values[column].tolist(), strict=True)]
    cells = [(row, value) for row, value in cells if row.cell(column)] or cells
    for row, value in cells:
        if math.isnan(value):
            raise InputError(_no_number(sheet, row, column))
        if value != cells[0][1]:
            raise InputError(f"{sheet.place(row, column)}: {rule}, but {cells[0][0].place} has another")
    return float(cells[0][1])


def _weights(sheet: Sheet, episodes: list[Episode], column: int) -> list[float]:
    weights = []
    for episode in episodes:
        if not (row := next((row for row in episode.rows if row.cell(column)), None)):
            raise InputError(f"{sheet.place(episode.rows[0], column)}: scenario {shown(episode.name)} has no weight")
        weights.append(_one_value(sheet, [episode], column, "a scenario has one weight"))
        if not 0 <= weights[-1] < math.inf:
            weight = shown(row.cell(column))
            raise InputError(f"{sheet.place(row, column)}: the weight {weight} must be finite and not negative")
    if not any(weights):
        sheet.header.refuse("all weights are 0")
    return weights
