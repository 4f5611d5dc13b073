"""A sheet with a row for each day, and a column for each time of day."""

from statistics import median_high

from mmdp_gym.files.sheets.moments import NUMBERED, parse_moment
from mmdp_gym.files.sheets.row_numbers import row_number_columns
from mmdp_gym.files.sheets.sheet import Sheet
from mmdp_gym.files.sheets.steps import is_remark, is_summary_word

WIDE_TITLES = (
    *("date", "day", "datum", "scenario", "settlement date", "delivery date"),
    *(f"{hour:0{digits}}:00{seconds}" for hour in range(24) for digits in (1, 2) for seconds in ("", ":00")),
)
"""One of these marks the header."""


def lengthened(sheet: Sheet, title: str) -> Sheet | None:
    """The same with a row for each time, and the figures under `title`. None if no titles are times of day."""
    slots = sheet.header.cells
    numbered = row_number_columns(sheet)
    titled = {at: cell for at, cell in enumerate(slots) if at not in numbered}
    clocks = [at for at, cell in titled.items() if (moment := parse_moment(cell)) and not moment.date]
    columns = clocks or [at for at, cell in titled.items() if NUMBERED.fullmatch(cell)]
    # Row numbers label the days only if nothing else does.
    others = [at for at, cell in titled.items() if at not in columns and not is_summary_word(cell)] or numbered[-1:]
    days = [row for row in sheet.rows if not is_remark(row, others, columns)]
    if len(columns) < 2 or not days:
        return None
    # A day on which the clocks change has fewer periods than there are columns, or is the only one to fill them.
    widths = [max((n for n, at in enumerate(columns, 1) if row.cell(at)), default=0) for row in days]
    usual = median_high(widths)
    rows = []
    for row, width in zip(days, widths, strict=True):
        labels = list(map(row.cell, others))
        is_whole = width >= usual - usual // 24 and row is not days[-1]
        for at in columns[: width if is_whole else max(width, usual)]:
            rows.append(row._replace(cells=[*labels, slots[at], row.cell(at), *row.cells[len(slots) :]]))
    header = sheet.header._replace(cells=[*(slots[at] for at in others), "period", title])
    return Sheet(f"{sheet.form}, with a column for each time", sheet.delimiter, header, rows)
