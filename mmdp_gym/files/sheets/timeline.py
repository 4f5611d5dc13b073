"""The time of each row as a number, from whichever columns hold dates, clock times or counts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import accumulate, pairwise
from statistics import median_low
from typing import NamedTuple

from mmdp_gym.files.sheets.column_roles import HOUR_TITLES
from mmdp_gym.files.sheets.moments import DATE_ORDERS, DAY, HOUR, WrittenTime, day_number, parse_moment
from mmdp_gym.files.sheets.numerals import parse_figure
from mmdp_gym.files.sheets.sheet import Row, without_unit
from mmdp_gym.files.source import shown

# The Sundays on which clocks change in Europe, North America, Australia and New Zealand: a month, and its earliest day.
_CLOCKS_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))
_CLOCKS_BACK = ((10, 25), (11, 1), (4, 1))
_SUNDAY = 6
_UNEVEN = 0.15  # months differ in length by less than this
_PAST_MIDNIGHT = 18  # a plain number from 0 to 24 that falls by this much is an hour of the next day


@dataclass(frozen=True)
class Timeline:
    rows: Sequence[Row]
    columns: list[int]
    wall: list[float]
    """For each row, the time as written: in seconds, unless it is a plain count."""
    has_clock: bool = False
    date_order: str = ""
    offsets: list[int] | None = None

    @property
    def has_dates(self) -> bool:
        return len(self.date_order) == len("ymd")

    @cached_property
    def steps(self) -> list[float]:
        """From each row to the next."""
        times = [time - offset for time, offset in zip(self.wall, self.offsets or [0] * len(self.wall), strict=True)]
        return [after - before for before, after in pairwise(times)]

    @cached_property
    def usual_step(self) -> float:
        return median_low([step for step in self.steps if step > 0] or [0])

    @cached_property
    def dates_are_headings(self) -> bool:
        """Whether most rows have the date of the row above and nothing finer, so that the date is not their time."""
        return bool(self.date_order) and not self.has_clock and 2 * self.steps.count(0) > len(self.steps)

    def label(self, index: int) -> str:
        return self.rows[index].text(self.columns)

    def clocks_go_back(self, index: int) -> bool:
        """Whether the step after this row is the one in which summer time ends."""
        # Where the next row is late, this is a slip: 01:00, 02:00, 02:00, 04:00.
        goes_on = self.steps[index + 1 : index + 2] in ([], [self.usual_step])
        return goes_on and self.steps[index] == self.usual_step - HOUR and self._may_change(index + 1, _CLOCKS_BACK)

    def clocks_go_forward(self, index: int) -> bool:
        """Whether the step after this row is the one in which summer time begins."""
        return self.steps[index] == self.usual_step + HOUR and self.starts_skipped_hour(index, self.usual_step)

    def starts_skipped_hour(self, index: int, later: float = 0) -> bool:
        """Whether clocks may skip the hour that starts at this row, or so many seconds after it."""
        return self._may_change(index, _CLOCKS_FORWARD, later)

    def _may_change(self, index: int, sundays: tuple[tuple[int, int], ...], later: float = 0) -> bool:
        if not self.has_clock or self.offsets or not 0 < self.usual_step <= HOUR:
            return False
        day, clock = divmod(self.wall[index] + later, DAY)
        # A row may carry the time at which its step ends.
        if not any(clock in (hour * HOUR, hour * HOUR + self.usual_step % HOUR) for hour in (1, 2, 3)):
            return False
        if not self.has_dates:
            return True
        when = date.fromordinal(min(int(day), date.max.toordinal()))
        in_week = any(when.month == month and first <= when.day < first + 7 for month, first in sundays)
        return in_week and when.weekday() == _SUNDAY


class _Clocks(NamedTuple):
    seconds: list[float]
    columns: list[int]
    offsets: list[int] | None = None


def read_timeline(header: Row, rows: Sequence[Row], columns: list[int]) -> Timeline | None:
    """None if the rows have no times that can be compared."""
    titled = {without_unit(header.cell(column)): column for column in columns}
    written = {column: found for column in columns if (found := _moments(rows, column))}
    clocks = _written_clocks(written)
    if clocks is None and len(columns) > 1:
        clocks = _numbered_clocks(rows, titled)
    seconds, clock_columns, offsets = clocks or (None, [], None)

    date_columns = [titled[title] for title in ("year", "month", "day") if title in titled]
    if len(date_columns) == len("ymd"):
        readings = _date_readings([row.text(date_columns).lower() for row in rows], ["ymd"])
    else:
        date_columns = _column_of_dates(written, clock_columns)
        readings = _date_readings([time.date for column in date_columns for time in written[column]], DATE_ORDERS)
    used = sorted({*date_columns, *clock_columns})
    timelines = [
        Timeline(rows, used, _wall(days, order, seconds, apart=len(used) > 1), seconds is not None, order, offsets)
        for order, days in readings
    ]
    if timelines:
        return min(timelines, key=_unevenness)
    if seconds is not None:
        return Timeline(rows, clock_columns, _unwrapped(seconds), has_clock=True)
    return _counts(header, rows, columns[0]) if len(columns) == 1 else None


def _written_clocks(written: dict[int, list[WrittenTime]]) -> _Clocks | None:
    """From the first column that has any. In it, a date alone stands for midnight."""
    for column, times in written.items():
        if any(time.clock is not None for time in times):
            offsets = [time.offset for time in times if time.offset is not None]
            return _Clocks(
                [time.clock or 0 for time in times], [column], offsets if len(offsets) == len(times) else None
            )
    return None


def _column_of_dates(written: dict[int, list[WrittenTime]], clock_columns: list[int]) -> list[int]:
    """At most one: that of the clock times if it has dates, or else the fullest, such as a date beside its weekday."""
    dated = [column for column, times in written.items() if all(time.date for time in times)]
    return sorted(dated, key=lambda column: (column not in clock_columns, -len(written[column][0].date)))[:1]


def numbers_in(rows: Sequence[Row], column: int) -> list[float] | None:
    """None unless every cell is a number."""
    for mark in ".,":
        numbers = []
        for row in rows:
            if (number := parse_figure(row.cell(column), mark)) is None:
                break
            numbers.append(number)
        else:
            return numbers
    return None


def _moments(rows: Sequence[Row], column: int) -> list[WrittenTime] | None:
    """A moment for each row. A date may be left out below its first row, as in merged cells."""
    parsed = {cell: parse_moment(cell) for cell in {row.cell(column) for row in rows} if cell}
    if 2 * sum(map(bool, parsed.values())) <= len(parsed):
        return None
    moments: list[WrittenTime] = []
    for row in rows:
        if cell := row.cell(column):
            moments.append(
                parsed[cell] or row.refuse(f"{shown(cell)} is no date or time, unlike the rest of its column")
            )
        elif moments and moments[-1].clock is None:
            moments.append(moments[-1])
        else:
            return None
    return moments


def _numbered_clocks(rows: Sequence[Row], titled: dict[str, int]) -> _Clocks | None:
    """Clock times from a column of hours, and perhaps one of minutes."""
    hour = next((column for title, column in titled.items() if title in HOUR_TITLES), None)
    if hour is None or not (hours := numbers_in(rows, hour)) or not all(0 <= number <= 24 for number in hours):
        return None
    minute = titled.get("minute", titled.get("minutes"))
    if minute is not None and (minutes := numbers_in(rows, minute)):
        return _Clocks([h * HOUR + m * 60 for h, m in zip(hours, minutes, strict=True)], [hour, minute])
    if 2 * sum(before == after for before, after in pairwise(hours)) >= len(hours) - 1:
        return None  # the steps are shorter than an hour
    return _Clocks([number * HOUR for number in hours], [hour])


def _date_readings(dates: list[str], orders: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Each order in which all dates can be read, and their days."""
    found = False
    for order in orders if dates else ():
        day_of = {text: day for text in set(dates) if (day := day_number(text, order))}
        # Nearly any day could be a year of two digits, so that is the last resort.
        if len(day_of) == len(set(dates)) and not (found and order in ("ymd", "ym", "my")):
            found = True
            yield order, [day_of[text] for text in dates]


def _wall(days: list[int], order: str, clocks: list[float] | None, *, apart: bool) -> list[float]:
    """With the date in a column `apart`, it may be that of the evening on which the night began."""
    if "y" not in order:
        period = 7 if order == "w" else 366
        wraps = accumulate((before - after > period / 2 for before, after in pairwise(days)), initial=0)
        days = [day + period * count for day, count in zip(days, wraps, strict=True)]
    if clocks is None:
        return [day * DAY for day in days]
    wall, is_past_midnight = [days[0] * DAY + clocks[0]], False
    for (day_before, day), (clock_before, clock) in zip(pairwise(days), pairwise(clocks), strict=True):
        falls = clock_before - clock > DAY / 2
        # Even in one cell with its date, 00:00 may stand for the end of that day.
        is_past_midnight = day == day_before and ((falls or is_past_midnight) if apart else (falls and clock == 0))
        wall.append((day + is_past_midnight) * DAY + clock)
    return wall


def _unwrapped(clocks: list[float]) -> list[float]:
    """Without a date, more than half a day forwards is a step back."""
    steps = ((after - before) % DAY for before, after in pairwise(clocks))
    return list(accumulate((step - DAY * (step > DAY / 2) for step in steps), initial=clocks[0]))


def _unevenness(timeline: Timeline) -> tuple[int, int]:
    usual = timeline.usual_step
    misses = [abs(step - usual) for step in timeline.steps]
    return sum(miss > _UNEVEN * usual for miss in misses), sum(map(bool, misses))


def _counts(header: Row, rows: Sequence[Row], column: int) -> Timeline | None:
    if not (numbers := numbers_in(rows, column)):
        return None
    if not all(0 <= number <= 24 for number in numbers):
        return Timeline(rows, [column], numbers)
    nights = accumulate((before - after >= _PAST_MIDNIGHT for before, after in pairwise(numbers)), initial=0)
    hours = [number + 24 * night for number, night in zip(numbers, nights, strict=True)]
    if without_unit(header.cell(column)) in HOUR_TITLES:
        return Timeline(rows, [column], [hour * HOUR for hour in hours], has_clock=True)
    return Timeline(rows, [column], hours)
