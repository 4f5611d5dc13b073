"""Which rows of a sheet are steps. Those that are not are given by line, each with the reason."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.column_roles import STEPS, ColumnRoles
from mmdp_gym.files.sheets.moments import parse_moment
from mmdp_gym.files.sheets.numerals import is_figure, is_missing, is_quantity, numbers_in
from mmdp_gym.files.sheets.sheet import COMMENT_MARKS, Row, Sheet, plain, sample, without_unit
from mmdp_gym.files.source import shown

_MISSING_STEP = 1.5  # times the usual gap, which leaves room for rounded step numbers such as 0.33, 0.67, 1
_IN_TIMES = "0123456789+-:./ TZAPM"
_TOTAL = r"(?:sub|grand )?totals?|sum|summe|gesamt|totaal|somme"
_SUMMARY = re.compile(
    rf"\b(?:{_TOTAL}|average|avg|mean|median|(?<!\d )min|minimum|max|maximum|std|stdev"
    r"|mittelwert|durchschnitt|gemiddelde?|moyenne|promedio)\b"
)


def notes_and_summaries(rows: list[Row], roles: ColumnRoles, horizon: int) -> dict[int, str]:
    """A row of units above the table, notes below it, and totals and averages anywhere."""
    # The columns in which a step has a time, not just a label.
    some = sample(rows)
    timed = [column for column in roles.times if 2 * sum(_is_time(row.cell(column)) for row in some) >= len(some)]
    rows_of = Counter(plain(row.cell(roles.scenario)) for row in rows) if roles.scenario is not None else Counter()

    def is_summary(row: Row) -> bool:
        if timed:
            return bool(_SUMMARY.search(plain(row.text(timed) or " ".join(row.cells))))
        return is_summary_word(row.text(roles.times))

    def is_note(row: Row) -> bool:
        if any(_is_time(row.cell(column)) for column in timed) or any(map(is_figure, row.cells)):
            return False
        return not any(is_quantity(cell) or is_missing(cell) for cell in map(row.cell, roles.limits.values()))

    def lacks_time(row: Row) -> bool:
        return not any(_is_time(cell) or any(map(str.isdigit, cell)) for cell in map(row.cell, timed))

    def is_closing_summary(row: Row) -> bool:
        notes = (cell for column, cell in enumerate(row.cells) if column != roles.scenario)
        return bool(_SUMMARY.search(plain(row.text(roles.times)))) or any(map(is_summary_word, notes))

    # Most rows of a long series need no closer look.
    suspects = [row for row in rows if not (text := row.text(timed))[:1].isdigit() or text.strip(_IN_TIMES)]
    skipped = {row.line: "a summary" for row in suspects if is_summary(row)}
    if roles.scenario is not None:  # a scenario may well be called "mean" or "max", and then it has all its steps
        is_merged = "" in rows_of
        totals = {name for name in rows_of if re.fullmatch(_TOTAL, name.rstrip(":."))}
        totals |= {name for name, n in rows_of.items() if n == 1 < horizon and not is_merged and _SUMMARY.search(name)}
        skipped |= {row.line: "a summary" for row in rows if plain(row.cell(roles.scenario)) in totals}
    for edge in (rows[:1], reversed(rows)):
        for row in takewhile(lambda row: row.line in skipped or is_note(row), edge):
            skipped.setdefault(row.line, "text")
    rest = [row for row in rows if row.line not in skipped]
    if not timed:
        return skipped | {row.line: "a summary" for row in takewhile(is_closing_summary, reversed(rest))}
    # Whatever a summary is called, it has no time, and the rows above it all have one.
    untimed = [row for row in suspects if row.line not in skipped and lacks_time(row)]
    if untimed == rest[len(rest) - len(untimed) :]:
        skipped |= {row.line: "no time" for row in untimed}
    return skipped


def check_none_is_commented_out(sheet: Sheet, roles: ColumnRoles) -> None:
    """Where the first column holds times or numbers, a `#` before data may have been meant to strike the row out."""
    marked = next((row for row in sheet.rows if row.cell(0).startswith(COMMENT_MARKS)), None)
    if not marked or roles.scenario == 0:
        return
    unmarked = [cell for row in sample(sheet.rows) if not (cell := row.cell(0)).startswith(COMMENT_MARKS)]
    if unmarked and 2 * sum(map(_is_time, unmarked)) > len(unmarked):
        marked.refuse(
            f"{shown(marked.cell(0))} could start a comment or a row of data; delete the row, or write its first cell "
            "as the others are"
        )


def check_no_pattern_of_holes(sheet: Sheet, rows: list[Row], columns: Iterable[int]) -> None:
    """Figures in every second row, say, may be those of longer periods. They may also be readings with holes."""
    for column in columns:
        filled = [index for index, row in enumerate(rows) if row.cell(column)]
        gaps = np.diff(filled)
        if len(gaps) and (usual := int(np.median(gaps))) > 1 and 10 * np.count_nonzero(gaps != usual) <= len(gaps):
            hole = rows[filled[int(np.argmax(gaps > 1))] + 1]
            pattern = "every second row is empty" if usual == 2 else f"only one row in {usual} has a figure"
            raise InputError(
                f"{sheet.place(hole, column)}: the cell is empty, and {pattern}. Either a figure holds until the next, "
                "or those between are missing; fill in the empty cells, or delete their rows"
            )


def is_remark(row: Row, times: list[int], amounts: list[int]) -> bool:
    """Whether a row that has none of its times is a total, or has no amount either."""
    is_untimed = not any(_is_time(row.cell(column)) for column in times)
    return is_untimed and (not has_figures(row, amounts) or bool(_SUMMARY.search(plain(" ".join(row.cells)))))


def by_step_number(header: Row, rows: list[Row], columns: list[int]) -> list[Row] | None:
    """The rows in the order of the column that numbers the steps, if there is one."""
    for column in (column for column in columns if without_unit(header.cell(column)) in STEPS):
        if (numbers := numbers_in([row.cell(column) for row in rows])) is not None:
            ordered = [rows[index] for index in np.argsort(numbers, kind="stable")]
            gaps = np.diff(np.sort(numbers))
            for index in np.flatnonzero((gaps == 0) | (gaps >= _MISSING_STEP * gaps[gaps > 0].min(initial=np.inf))):
                above, row = ordered[index : index + 2]
                steps = f"step {shown(row.cell(column))} follows {shown(above.cell(column))}"
                row.refuse(f"{steps}; a step is missing or repeated")
            return ordered
    return None


def has_figures(row: Row, columns: Iterable[int]) -> bool:
    return any(is_figure(row.cell(column)) for column in columns)


def _is_time(cell: str) -> bool:
    return bool(parse_moment(cell)) or is_figure(cell)


def is_summary_word(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(plain(cell).rstrip(":.")))
