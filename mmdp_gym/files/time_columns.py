"""The optional time columns of a limits file. They show rows that are out of order, missing or repeated."""

import re
from datetime import datetime
from itertools import pairwise

from mmdp_gym.errors import InputError
from mmdp_gym.files.numerals import parse_figure
from mmdp_gym.files.sheet import Row, Sheet, without_unit
from mmdp_gym.files.source import shown

_STEP_NAMES = {"step", "time step", "timestep"}
_TIME_NAMES = _STEP_NAMES | {
    *("t", "index", "period", "slot", "interval", "#"),
    *("time", "timestamp", "datetime", "date", "date/time", "start", "end", "from", "to"),
    *("year", "month", "week", "day", "hour", "hours", "h", "minute", "minutes", "second", "seconds"),
}
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d))?\s*(?:([ap])\.?m)?", re.IGNORECASE)
_DAY = 86_400


def is_time_name(name: str) -> bool:
    return without_unit(name) in _TIME_NAMES


def in_step_order(sheet: Sheet, rows: list[Row], columns: list[int]) -> list[Row]:
    """The rows in the order of their step numbers if they have them, and else as they are, if their times rise."""
    for column in columns:
        if without_unit(sheet.header.cell(column)) in _STEP_NAMES and (steps := _numbers(rows, column)):
            return _by_step(rows, column, steps)
    for column in columns:
        # Beside other columns, such as the day, a number may well repeat.
        if len(columns) == 1 and (numbers := _numbers(rows, column)):
            _check_numbers(rows, column, numbers)
        else:
            _check_times(rows, column)
    return rows


def _numbers(rows: list[Row], column: int) -> list[float] | None:
    for mark in ".,":
        numbers = [number for row in rows if (number := parse_figure(row.cell(column), mark)) is not None]
        if len(numbers) == len(rows):
            return numbers
    return None


def _by_step(rows: list[Row], column: int, steps: list[float]) -> list[Row]:
    ordered = sorted(zip(steps, rows, strict=True))
    gaps = [after - before for before, after in pairwise(sorted(steps))]
    usual = min(filter(None, gaps), default=0)
    for gap, ((_, above), (_, row)) in zip(gaps, pairwise(ordered), strict=True):
        if not 0 < gap < 1.5 * usual:
            raise InputError(
                f"line {row.line}: step {shown(row.cell(column))} follows {shown(above.cell(column))}; "
                "a step is missing or repeated"
            )
    return [row for _, row in ordered]


def _check_numbers(rows: list[Row], column: int, numbers: list[float]) -> None:
    are_hours = all(0 <= number <= 24 for number in numbers)
    for index, (before, after) in enumerate(pairwise(numbers)):
        past_midnight = are_hours and before - after >= 18
        if after <= before and not past_midnight:
            raise _out_of_order(rows, column, index)


def _check_times(rows: list[Row], column: int) -> None:
    cells = [row.cell(column) for row in rows]
    try:
        backwards = [after < before for before, after in pairwise(map(datetime.fromisoformat, cells))]
    except (TypeError, ValueError):
        clocks = [_seconds(match) for cell in cells if (match := _CLOCK.search(cell))]
        # Without a date that can be trusted, more than half a day forwards is a step back.
        backwards = [(after - before) % _DAY > _DAY / 2 for before, after in pairwise(clocks)] * (
            len(clocks) == len(rows)
        )
    if any(backwards):
        raise _out_of_order(rows, column, backwards.index(True))


def _seconds(clock: re.Match[str]) -> int:
    hour, minute, second, half = clock.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return (hours * 60 + int(minute)) * 60 + int(second or 0)


def _out_of_order(rows: list[Row], column: int, index: int) -> InputError:
    above, row = rows[index : index + 2]
    return InputError(
        f"line {row.line}: the time {shown(row.cell(column))} follows {shown(above.cell(column))}; "
        "sort the rows by time, or number them in a column named step"
    )
