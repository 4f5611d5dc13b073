"""Limits from a spreadsheet: a row for each step, and a column for each resource."""

from mmdp_gym.errors import InputError
from mmdp_gym.files.numerals import is_figure, read_figures
from mmdp_gym.files.sheet import Row, Sheet, plain, read_sheet
from mmdp_gym.files.source import FilePath, reading, shown
from mmdp_gym.files.text import read_bytes
from mmdp_gym.files.time_columns import in_step_order, is_time_name
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource

_SPARE_ROWS = 100_000


def read_limits(path: FilePath, problem: Problem) -> Problem:
    """`problem` under the limits in a CSV file. A resource that has no column keeps its limit.

    A budget's column holds one number, in one row or in all. `inf` means no limit.
    """
    resources: dict[str, Resource] = {resource.name: resource for resource in problem.resources}
    with reading(path) as file:
        sheet = read_sheet(read_bytes(file, "bytes of text"), list(resources), problem.horizon + _SPARE_ROWS)
        rows = _table_rows(sheet, problem.horizon)
        budgets = {column for column, name in sheet.name_of.items() if isinstance(resources[name], Budget)}
        if len(rows) != problem.horizon and not (rows and budgets == set(sheet.name_of)):
            raise InputError(
                f"line {sheet.header.line}: {'at least ' * (len(rows) >= _SPARE_ROWS)}{len(rows)} rows of limits "
                f"follow this header, but the problem has {problem.horizon} steps; give one row for each step"
            )
        rows = in_step_order(sheet, rows, _time_columns(sheet, rows, list(resources)))
        for column, limits in _limits(sheet, rows, budgets).items():
            name = sheet.name_of[column]
            resources[name] = Budget(name, limits[0]) if column in budgets else Instantaneous(name, limits)
    return problem.with_resources(resources.values())


def _table_rows(sheet: Sheet, horizon: int) -> list[Row]:
    """The rows without a row of units above them, and without a total and notes below."""

    def is_text(row: Row) -> bool:
        return not any(map(is_figure, row.cells))

    rows = list(sheet.rows)
    while len(rows) > horizon and is_text(rows[-1]):
        rows.pop()
    if rows and any(
        plain(cell).rstrip(":") in ("total", "totals", "sum", "grand total") for cell in rows[-1].cells[:1]
    ):
        rows.pop()
    if len(rows) > horizon and not any(map(str.isdigit, "".join(rows[0].cells))) and is_text(rows[0]):
        rows.pop(0)
    for row in rows:
        if any(row.cells[len(sheet.header.cells) :]):
            hint = "; with decimal commas, separate the columns by semicolons" * (sheet.delimiter == ",")
            raise InputError(f"line {row.line}: this row has more cells than the header{hint}")
    return rows


def _time_columns(sheet: Sheet, rows: list[Row], names: list[str]) -> list[int]:
    """Columns of text are notes. Any other column must be known, since it could be a misspelt resource."""
    times = []
    for column, title in enumerate(sheet.header.cells):
        cells = [row.cell(column) for row in rows]
        if column in sheet.name_of or not any(cells):
            continue
        # The first column may hold times under any title, as long as it cannot be a resource.
        leads = not any(sheet.header.cells[:column]) and column < min(sheet.name_of)
        has_figures = any(map(is_figure, cells))
        if is_time_name(title) or (leads and (not title or not has_figures or len(sheet.name_of) == len(names))):
            times.append(column)
        elif has_figures:
            raise InputError(
                f"line {sheet.header.line}: column {column + 1}, {shown(title)}, has numbers but is neither a time nor "
                f"one of the resources {shown(names)}; rename it or remove it"
            )
    return times


def _limits(sheet: Sheet, rows: list[Row], budgets: set[int]) -> dict[int, list[float]]:
    places: dict[int, dict[str, str]] = {}
    for column in sheet.name_of:
        filled = [row for row in rows if row.cell(column)] or rows if column in budgets else rows
        label = shown(sheet.header.cell(column))
        places[column] = {f"line {row.line}, column {label}": row.cell(column) for row in filled}
    cells = {place: cell for column in places.values() for place, cell in column.items()}
    values = dict(zip(cells, read_figures(cells, sheet.delimiter), strict=True))
    limits = {column: [values[place] for place in places[column]] for column in places}
    for column in places:
        for place in places[column]:
            if values[place] < 0:
                raise InputError(f"{place}: the limit {shown(cells[place])} is negative")
            if column in budgets and values[place] != limits[column][0]:
                raise InputError(f"{place}: a budget is one number for the whole episode, but this row has another")
    return limits
