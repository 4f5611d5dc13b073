"""Limits from a spreadsheet: a row for each step, and a column for each resource."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, time

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.column_roles import ColumnChoice, ColumnRoles, WantedTitles, find_roles
from mmdp_gym.files.sheets.cutting import Cut, Episode, EpisodeFinder
from mmdp_gym.files.sheets.numerals import SheetCell, decimal_mark, parse_figure
from mmdp_gym.files.sheets.opening import open_sheet
from mmdp_gym.files.sheets.sheet import Row, Sheet
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import FilePath, reading, shown
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource, Uncertain

_OTHER_TITLES = "to read a column of another title, give --column RESOURCE=TITLE (columns= in Python)"


@dataclass(frozen=True)
class SheetReading:
    """A problem under a sheet's limits, and how the sheet was read."""

    problem: Problem
    sheet: Sheet
    roles: ColumnRoles
    episodes: list[Episode]
    skipped: dict[int, str]
    """Lines that are no steps, each with the reason."""
    decimal_mark: str
    date_order: str


def read_limits(
    path: FilePath,
    problem: Problem,
    *,
    columns: ColumnChoice = None,
    start: str | int | date | time | None = None,
    end: str | int | date | time | None = None,
    every: int | str | None = None,
    worksheet: str | None = None,
) -> Problem:
    """Put a problem under the limits in a CSV file or an .xlsx workbook.

    A header names the resources, and a row follows for each step; `inf` means no limit. A budget's column holds one
    number, in one row or in all. With a `scenario` column, and perhaps a `weight` column, the limits are `Uncertain`.

    Args:
        path: the sheet.
        problem: gives the resources and the number of steps.
        columns: the resources to read, or a mapping from each to the title of its column. Other columns are then
            ignored. The keys "time", "scenario" and "weight" give the titles of those columns.
        start: the time of the first row to read, written as in the sheet or as `2026-01-20 18:00`.
        end: the time of the last row to read. A date stands for its last row.
        every: cut a long series into episodes, which become equally likely scenarios. One starts every "day", every
            "week", or every so many rows. An incomplete one at the end is left out.
        worksheet: which one of a workbook to read, if several hold limits.

    Returns:
        The same team under the new limits. A resource that has no column keeps its limit.

    Raises:
        InputError: if the sheet is wrong or ambiguous. It names the line and the cause.
    """
    cut = Cut(None if start is None else str(start), None if end is None else str(end), every)
    return read_sheet(path, problem, columns, cut, worksheet).problem


def read_sheet(
    path: FilePath, problem: Problem, columns: ColumnChoice, cut: Cut, worksheet: str | None
) -> SheetReading:
    """As `read_limits`, with all that was decided on the way."""
    resources = {resource.name: resource for resource in problem.resources}
    wanted = WantedTitles(list(resources), columns)
    with reading(path) as file:
        sheet = open_sheet(file, list(wanted.of_resource.values()), _OTHER_TITLES, worksheet)
        roles = find_roles(sheet, wanted)
        per_step = {name: column for name, column in roles.limits.items() if not resources[name].cumulative}
        finder = EpisodeFinder(sheet, roles, cut, problem.horizon, list(per_step.values()))
        episodes = finder.episodes()
        check_size("limits in all scenarios", len(episodes) * len(problem.limits))
        rows = [row for episode in episodes for row in episode.rows]
        _check_widths(sheet, rows)

        cells = {
            name: _cells(sheet, rows, column, sparse=name not in per_step) for name, column in roles.limits.items()
        }
        weight_cells = _weight_cells(sheet, roles, episodes)
        read = [cell for column in (*cells.values(), *weight_cells) for cell in column]
        others = (row.cell(column) for row in finder.rows for column in roles.limits.values())
        mark = decimal_mark(read, others, sheet.delimiter)
        weights = _weights(weight_cells, mark)
        for name, column in cells.items():
            if name in per_step:
                resources[name] = _per_step_resource(name, _values(column, mark), problem.horizon, weights)
            else:
                resources[name] = Budget(name, _one_value(column, mark, "a budget is one number for the whole episode"))
        _check_scenario_counts(problem, per_step, len(episodes))
        limited = problem.with_resources(resources.values())
    return SheetReading(limited, sheet, roles, episodes, finder.skipped, mark, finder.date_order)


def _check_scenario_counts(problem: Problem, read: Collection[str], count: int) -> None:
    for resource in problem.resources if read and count > 1 else ():
        if isinstance(resource, Uncertain) and resource.name not in read and len(resource.weights) != count:
            raise InputError(
                f"the sheet has {count:,} scenarios, but resource {resource.name!r} keeps its {len(resource.weights):,}"
                "; all uncertain resources share one draw, so give it a column too, with inf for no limit"
            )


def _check_widths(sheet: Sheet, rows: list[Row]) -> None:
    """A cell past the header shows that a number was split at its decimal comma. That cannot happen in a workbook."""
    for row in rows if sheet.delimiter is not None else ():
        if any(row.cells[len(sheet.header.cells) :]):
            hint = "; with decimal commas, separate the columns by semicolons" * (sheet.delimiter == ",")
            row.refuse(f"this row has more cells than the header{hint}")


def _cells(sheet: Sheet, rows: list[Row], column: int, *, sparse: bool) -> list[SheetCell]:
    """A `sparse` column needs only one cell that is not empty."""
    cells = [SheetCell(row.cell(column), row.line, sheet.header.cell(column)) for row in rows]
    return [cell for cell in cells if cell.text or not sparse] or cells


def _weight_cells(sheet: Sheet, roles: ColumnRoles, episodes: list[Episode]) -> list[list[SheetCell]]:
    """For each scenario. Weights are scaled to sum to 1, so percent signs can go if all have one."""
    if roles.weight is None:
        return []
    scenarios = [_cells(sheet, episode.rows, roles.weight, sparse=True) for episode in episodes]
    for episode, cells in zip(episodes, scenarios, strict=True):
        if not cells[0].text:
            raise InputError(f"{cells[0].place}: scenario {shown(episode.name)} has no weight")
    if all(cell.text.endswith("%") for cells in scenarios for cell in cells):
        return [[cell._replace(text=cell.text[:-1].strip()) for cell in cells] for cells in scenarios]
    return scenarios


def _weights(scenarios: list[list[SheetCell]], mark: str) -> list[float] | None:
    weights = [_one_value(cells, mark, "a scenario has one weight") for cells in scenarios]
    for weight, cells in zip(weights, scenarios, strict=True):
        if not 0 <= weight < math.inf:
            raise InputError(f"{cells[0].place}: the weight {shown(cells[0].text)} must be finite and not negative")
    if weights and not any(weights):
        raise InputError(f"{scenarios[0][0].place}: all weights are 0")
    return weights or None


def _values(cells: list[SheetCell], mark: str) -> list[float]:
    return [value for cell in cells if (value := parse_figure(cell.text, mark)) is not None]


def _one_value(cells: list[SheetCell], mark: str, rule: str) -> float:
    values = _values(cells, mark)
    for cell, value in zip(cells, values, strict=True):
        if value != values[0]:
            raise InputError(f"{cell.place}: {rule}, but line {cells[0].line} has another")
    return values[0]


def _per_step_resource(name: str, limits: list[float], horizon: int, weights: list[float] | None) -> Resource:
    if len(limits) == horizon:
        return Instantaneous(name, limits)
    return Uncertain(name, [limits[first : first + horizon] for first in range(0, len(limits), horizon)], weights)
