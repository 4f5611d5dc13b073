"""A sheet with a row for each day, and a column for each time of day."""

from statistics import median_high

from mmdp_gym.files.sheets.moments import NUMBERED, parse_moment
from mmdp_gym.files.sheets.sheet import Sheet

WIDE_TITLES = (
    *("date", "day", "datum", "scenario", "settlement date", "delivery date"),
    *(f"{hour:0{digits}}:00{seconds}" for hour in range(24) for digits in (1, 2) for seconds in ("", ":00")),
)
"""One of these marks the header."""


def lengthened(sheet: Sheet, title: str) -> Sheet | None:
    """The same with a row for each time, and the figures under `title`. None if no titles are times of day."""
    slots = sheet.header.cells
    clocks = [at for at, cell in enumerate(slots) if (moment := parse_moment(cell)) and not moment.date]
    columns = clocks or [at for at, cell in enumerate(slots) if NUMBERED.fullmatch(cell)]
    if len(columns) < 2 or not sheet.rows:
        return None
    # A day on which the clocks change has fewer periods than there are columns, or is the only one to fill them.
    widths = [max((n for n, at in enumerate(columns, 1) if row.cell(at)), default=0) for row in sheet.rows]
    usual, rows = median_high(widths), []
    for row, width in zip(sheet.rows, widths, strict=True):
        labels = [row.cell(at) for at in range(columns[0])]
        own = columns[: width if width >= usual - usual // 24 and row is not sheet.rows[-1] else max(width, usual)]
        rows += [row._replace(cells=[*labels, slots[at], row.cell(at), *row.cells[len(slots) :]]) for at in own]
    header = sheet.header._replace(cells=[*slots[: columns[0]], "hour" if usual == 24 else "period", title])
    return Sheet(f"{sheet.form}, with a column for each time", sheet.delimiter, header, rows)
