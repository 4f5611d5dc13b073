"""Which rows of a sheet are steps. Those that are not are given by line, each with the reason."""

import re
from collections.abc import Iterable
from itertools import groupby, takewhile

from mmdp_gym.files.sheets.column_roles import ColumnRoles
from mmdp_gym.files.sheets.moments import HOUR, is_moment
from mmdp_gym.files.sheets.numerals import is_figure, is_quantity
from mmdp_gym.files.sheets.sheet import Row, plain
from mmdp_gym.files.sheets.timeline import Timeline

_MISSING = re.compile(r"nan|n/?a|null|#\S+", re.IGNORECASE)
_SUMMARY = re.compile(
    r"\b(?:(?:sub)?totals?|sum|average|avg|mean|median|(?<!\d )min|minimum|max|maximum|std|stdev"
    r"|summe|gesamt|mittelwert|durchschnitt|totaal|gemiddelde?|somme|moyenne|promedio)\b"
)


def notes_and_summaries(rows: list[Row], roles: ColumnRoles) -> dict[int, str]:
    """A row of units above the table, notes below it, and totals and averages anywhere."""
    # The columns in which a step has a time, not just a label.
    timed = [column for column in roles.times if 2 * sum(_is_time(row.cell(column)) for row in rows) >= len(rows)]

    def is_summary(row: Row) -> bool:
        if timed:
            return bool(_SUMMARY.search(plain(row.text(timed) or " ".join(row.cells))))
        return _is_summary_word(row.text(roles.times))

    def is_note(row: Row) -> bool:
        if any(_is_time(row.cell(column)) for column in timed) or any(map(is_figure, row.cells)):
            return False
        return not any(is_quantity(cell) or _MISSING.fullmatch(cell) for cell in map(row.cell, roles.limits.values()))

    def lacks_time(row: Row) -> bool:
        return not any(_is_time(cell) or any(map(str.isdigit, cell)) for cell in map(row.cell, timed))

    def is_closing_summary(row: Row) -> bool:
        notes = (cell for column, cell in enumerate(row.cells) if column != roles.scenario)
        return bool(_SUMMARY.search(plain(row.text(roles.times)))) or any(map(_is_summary_word, notes))

    skipped = {row.line: "a summary" for row in rows if is_summary(row)}
    for edge in (rows[:1], reversed(rows)):
        for row in takewhile(lambda row: row.line in skipped or is_note(row), edge):
            skipped.setdefault(row.line, "text")
    rest = [row for row in rows if row.line not in skipped]
    if not timed:
        return skipped | {row.line: "a summary" for row in takewhile(is_closing_summary, reversed(rest))}
    # Whatever a summary is called, it has no time, and the rows above it all have one.
    untimed = list(filter(lacks_time, rest))
    if untimed == rest[len(rest) - len(untimed) :]:
        skipped |= {row.line: "no time" for row in untimed}
    return skipped


def hour_that_clocks_skip(timeline: Timeline, limit_columns: list[int]) -> dict[int, str]:
    """Some grid operators list the hour that spring skips, without figures."""

    def is_empty(index: int) -> bool:
        return not has_figures(timeline.rows[index], limit_columns)

    skipped: dict[int, str] = {}
    for empty, indices in groupby(range(len(timeline.rows)), is_empty):
        run = list(indices)
        if empty and len(run) * timeline.usual_step == HOUR and timeline.starts_skipped_hour(run[0]):
            skipped |= {timeline.rows[index].line: "the hour that clocks skip" for index in run}
    return skipped


def has_figures(row: Row, columns: Iterable[int]) -> bool:
    return any(is_figure(row.cell(column)) for column in columns)


def _is_time(cell: str) -> bool:
    return is_moment(cell) or is_figure(cell)


def _is_summary_word(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(plain(cell).rstrip(":.")))
