"""The order of an episode's rows. Its time columns show rows that run backwards, are repeated or are missing."""

from itertools import pairwise
from typing import NoReturn

from mmdp_gym.files.sheets.column_roles import CALENDAR_TITLES, STEP_TITLES
from mmdp_gym.files.sheets.moments import DAY
from mmdp_gym.files.sheets.sheet import Row, without_unit
from mmdp_gym.files.sheets.timeline import Timeline, numbers_in
from mmdp_gym.files.source import shown

_MISSING_STEP = 1.5  # times the usual gap, which leaves room for rounded step numbers such as 0.33, 0.67, 1


def step_column(header: Row, rows: list[Row], columns: list[int]) -> int | None:
    """The column that numbers the steps, if there is one."""
    titled = (column for column in columns if without_unit(header.cell(column)) in STEP_TITLES)
    return next((column for column in titled if numbers_in(rows, column)), None)


def by_step_number(rows: list[Row], column: int) -> list[Row]:
    steps = numbers_in(rows, column) or []
    ordered = [row for _, row in sorted(zip(steps, rows, strict=True))]
    gaps = [after - before for before, after in pairwise(sorted(steps))]
    usual = min(filter(None, gaps), default=0)
    for gap, (above, row) in zip(gaps, pairwise(ordered), strict=True):
        if not 0 < gap < _MISSING_STEP * usual:
            numbers = f"step {shown(row.cell(column))} follows {shown(above.cell(column))}"
            row.refuse(f"{numbers}; a step is missing or repeated")
    return ordered


def check_counts_do_not_fall(rows: list[Row], columns: list[int]) -> None:
    """One of several columns of numbers, such as the day beside the hour, may repeat and start again, but no more."""
    for column in columns:
        steps = [after - before for before, after in pairwise(numbers_in(rows, column) or [])]
        falls = [index for index, step in enumerate(steps) if step < 0]
        if len(falls) > 1 and max(steps) <= 0:
            above, row = rows[falls[0] : falls[0] + 2]
            row.refuse(f"the time {shown(row.cell(column))} follows {shown(above.cell(column))}; sort the rows by time")


def check_labels_differ(rows: list[Row], columns: list[int]) -> None:
    """For times that are only labels, such as `18-19`. One that most rows share with the row above is a heading."""
    repeats = [(above, row) for above, row in pairwise(rows) if above.text(columns) == row.text(columns)]
    if repeats and 2 * len(repeats) < len(rows) and all(any(map(str.isdigit, row.text(columns))) for row in rows):
        above, row = repeats[0]
        refuse_repeated(row, row.text(columns), above)


def refuse_repeated(row: Row, time: str, earlier: Row) -> NoReturn:
    row.refuse(f"the time {shown(time)} is repeated from line {earlier.line}; correct it, or remove one of the rows")


def day_columns(timeline: Timeline, header: Row, columns: list[int]) -> list[int]:
    """The columns that tell days apart without giving dates, such as a day's number."""
    others = (column for column in columns if column not in timeline.columns)
    return [column for column in others if without_unit(header.cell(column)) in CALENDAR_TITLES]


def check_times_rise(timeline: Timeline, part: range, header: Row, columns: list[int]) -> None:
    """Each row in `part` is later than the one above, unless clocks go back."""
    others = [column for column in columns if column not in timeline.columns]
    days = day_columns(timeline, header, columns)
    last_change = None
    for index in part[:-1]:
        above, row, step = timeline.rows[index], timeline.rows[index + 1], timeline.steps[index]
        if step > 0 or (timeline.has_clock and above.text(days) != row.text(days)):
            continue
        if (
            step == 0
            and not timeline.has_clock
            and (timeline.dates_are_headings or above.text(others) != row.text(others))
        ):
            continue
        if timeline.clocks_go_back(index) and (
            last_change is None or (index - last_change) * timeline.usual_step > DAY
        ):
            last_change = index
            continue
        time = timeline.label(index + 1)
        if step == 0:
            refuse_repeated(row, time, above)
        row.refuse(
            f"the time {shown(time)} follows {shown(timeline.label(index))}; sort the rows by time or, if their order "
            "is right, number them in a column named step"
        )


def check_none_missing(timeline: Timeline, parts: list[range]) -> None:
    """In a part of a long series, a missing row would shift all later ones. Hours that no day has are not missing."""
    usual = timeline.usual_step
    if not timeline.has_clock or usual >= DAY:
        return
    clocks = {time % DAY for time in timeline.wall}
    for part in parts:
        for index in part[:-1]:
            is_late = timeline.steps[index] > _MISSING_STEP * usual and not timeline.clocks_go_forward(index)
            skips_known_time = (timeline.wall[index] + usual) % DAY in clocks
            if is_late and (skips_known_time or timeline.steps.count(timeline.steps[index]) == 1):
                refuse_gap(timeline, index)


def refuse_gap(timeline: Timeline, index: int) -> NoReturn:
    times = f"the time {shown(timeline.label(index + 1))} follows {shown(timeline.label(index))}"
    timeline.rows[index + 1].refuse(f"{times}, so rows are missing; add them")
