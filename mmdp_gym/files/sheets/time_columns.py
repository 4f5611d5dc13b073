"""A timeline from a sheet's time columns: each row's day, and its time within that day."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.files.sheets import column_roles as titles
from mmdp_gym.files.sheets.moments import DATE_ORDERS, DAY, HOUR, NUMBERED
from mmdp_gym.files.sheets.numerals import numbers_in
from mmdp_gym.files.sheets.row_numbers import could_number_rows, is_row_number_title
from mmdp_gym.files.sheets.sheet import Row, changes, without_unit
from mmdp_gym.files.sheets.stamps import date_readings, holds_times, read_stamps, spelled_out
from mmdp_gym.files.sheets.timeline import Timeline, usual_step

_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)


class _Days(NamedTuple):
    numbers: Floats
    columns: list[int]
    order: str = ""


class _Clocks(NamedTuple):
    seconds: Floats
    columns: list[int]
    offsets: Floats | None = None
    are_true: bool = True


def read_timeline(header: Row, rows: list[Row], columns: list[int], *, is_whole: bool) -> Timeline:
    """The times as they are written, without regard to summer time. A sheet `is_whole` if it is one episode."""
    found = _TimeColumns(header, rows, columns)
    days = found.days()
    clocks = found.clocks(days)
    if days and not clocks:
        clocks = _shares_of_days(days)
    if not clocks:
        return found.counts(may_restart=not is_whole)
    used = sorted({*(days.columns if days else ()), *clocks.columns})
    order = days.order if days else ""
    if days:
        midnights = days.numbers * DAY
        seconds = _past_midnight(days.numbers, clocks.seconds, apart=len(used) > 1)
    else:
        seconds = clocks.seconds
        midnights = DAY * _restarts(seconds, (DAY if is_whole else min(DAY, np.ptp(seconds) + 1)) / 2)
    if (spacing := usual_step(midnights + seconds)) > 4 * 60:  # meters stamp their readings some seconds late
        seconds = (seconds / 60).round() * 60
        spacing = round(spacing / 60) * 60
    fills_day = (seconds.min() if days else seconds[0]) == spacing and DAY <= seconds.max() <= DAY + HOUR
    by_end = bool(fills_day or any(titles.is_end(header.cell(at)) for at in clocks.columns[:1]))
    wall = midnights + seconds - (spacing if by_end else 0)
    return Timeline(
        rows,
        used,
        wall,
        wall if clocks.offsets is None else wall - clocks.offsets,
        has_days=True,
        has_clock=clocks.are_true,
        has_offsets=clocks.offsets is not None or any(titles.is_utc(header.cell(at)) for at in used),
        date_order=order,
        by_end=by_end,
        midnights=midnights if len(used) > 1 or by_end else None,
    )


class _TimeColumns:
    def __init__(self, header: Row, rows: list[Row], columns: list[int]) -> None:
        self._header = header
        self._rows = rows
        self._title = {at: without_unit(header.cell(at)) for at in columns}
        self._cells = {at: [row.cell(at) for row in rows] for at in columns}
        for at, cells in self._cells.items():
            numbers_rows = is_row_number_title(header.cell(at)) and could_number_rows(cells)
            if not numbers_rows and self._title[at] not in titles.COUNTS:
                self._cells[at] = spelled_out(cells)
        # Clock times on only some of the rows, such as the full hours, are mere labels.
        timed = [at for at, cells in self._cells.items() if holds_times(cells) and not _are_headings(cells)]
        # Most trusted first. A time of publication repeats, and an end says less than a start.
        timed.sort(key=lambda at: (not changes(self._cells[at]), titles.is_end(header.cell(at))))
        self._stamps = {}
        for at in timed:
            self._stamps[at] = found = read_stamps(rows, self._cells[at])
            if found.dates and found.clocks.any() and changes(self._cells[at]):
                break
        self._clocked = [at for at, found in self._stamps.items() if found.clocks.any()]

    def days(self) -> _Days | None:
        if len(parts := [at for name in ("year", "month", "day") for at in self._titled({name})[:1]]) == len("ymd"):
            return self._dates([row.text(parts).lower() for row in self._rows], parts, ("ymd",))
        if dated := {at: found.dates for at, found in self._stamps.items() if found.dates}:
            # Those beside the clock times that are read, or else the fullest, such as a date beside its weekday.
            own = [at for at in self._clocked[:1] if at in dated and changes(self._cells[at])]
            column = min(own or dated, key=lambda at: (at in self._clocked, -len(dated[at][0])))
            return self._dates(dated[column], [column], DATE_ORDERS)
        if len(self._cells) == 1 or not (columns := self._titled(titles.CALENDAR)):
            return None
        # Days that are only named or numbered. The numbers start again with each week or month.
        labels = np.array([row.text(columns) for row in self._rows])
        steps = (labels[1:] != labels[:-1]).astype(np.float64)
        if len(columns) == 1 and (numbers := numbers_in(self._cells[columns[0]])) is not None:
            steps = np.where((numbers[1:] <= 1) & (numbers[:-1] >= 4), 1, np.diff(numbers))
        return _Days(np.append(0, steps.cumsum()), columns)

    def clocks(self, days: _Days | None) -> _Clocks | None:
        for at in self._clocked[:1]:
            written = _Clocks(self._stamps[at].clocks, [at], self._stamps[at].offsets)
            return written if changes(self._cells[at]) else self._counted(days) or written
        return self._counted(days)

    def counts(self, *, may_restart: bool) -> Timeline:
        """For rows without times: by their numbers, by labels such as `18-19` that must differ, or by their order."""
        columns = list(self._cells)
        times = np.arange(len(self._rows), dtype=np.float64)
        labels = [row.text(columns) for row in self._rows]
        if len(columns) == 1 and (numbers := numbers_in(labels)) is not None and changes(labels):
            cycle = np.ptp(numbers) + usual_step(numbers)
            if may_restart and np.ptp(numbers):
                times = numbers + cycle * _restarts(numbers, cycle / 2)
            else:  # a number up to 24 that falls by 18 or more is an hour of the next day
                times = numbers + 24 * _restarts(numbers, 18) if numbers.max() <= 24 else numbers
        elif changes(labels) and all(any(map(str.isdigit, label)) for label in labels):
            times = np.append(0.0, (np.array(labels[1:]) != np.array(labels[:-1])).cumsum())
        return Timeline(self._rows, columns, times, times)

    def _counted(self, days: _Days | None) -> _Clocks | None:
        """From a column of hours, perhaps with one of minutes or quarters, or from one of periods."""
        numbers = {}
        for at in (at for at in self._cells if at not in self._stamps and at not in (days.columns if days else ())):
            number_of = {cell: NUMBERED.sub(r"\1", cell) if days else cell for cell in set(self._cells[at])}
            if self._title[at] and (found := numbers_in([number_of[cell] for cell in self._cells[at]])) is not None:
                numbers[at] = found
        minutes = [at for at in numbers if self._title[at] in ("minute", "minutes")]
        for hour in [at for at in numbers if titles.is_hour(self._header.cell(at)) and numbers[at].max() < 1e6][:1]:
            hours = numbers.pop(hour)
            # Some operators call the repeated hour 25, and list it where it falls.
            hours = np.where((hours == 25) & (np.roll(hours, 1) < 4), np.roll(hours, 1), hours) if days else hours
            if minutes:
                return _Clocks(hours * HOUR + numbers[minutes[0]] * 60, [hour, minutes[0]])
            for at, parts in numbers.items() if not changes(hours.tolist()) else ():
                if parts.min() == 1 and parts.max() in (2, 4, 6, 12):
                    by_end = titles.is_end(self._header.cell(hour)) or (hours.min() == 1 and hours.max() >= 24)
                    return _Clocks((hours - by_end + (parts - 1) / parts.max()) * HOUR, [at, hour])
            if changes((hours + (days.numbers * 25 if days else 0)).tolist()):
                return _Clocks(hours * HOUR, [hour])
        for at, periods in numbers.items() if days and not np.diff(days.numbers).all() else ():
            if self._title[at] in titles.CALENDAR or periods.min() < 0 or not np.ptp(periods):
                continue
            if (periods % 1).any():
                if periods.max() <= 1:  # as a spreadsheet stores a time of day
                    return _Clocks(np.round(periods * DAY / 60) * 60, [at])
            elif usual_step(periods) >= 5 and 2300 <= periods.max() <= 2400:  # as in 1730
                return _Clocks(periods // 100 * HOUR + periods % 100 * 60, [at])
            elif usual_step(periods) == 1 and (days and (not np.ptp(days.numbers) or (np.diff(periods) < 0).any())):
                periods = periods - (periods.min() > 0)
                count = next((n for n in _PERIODS_IN_A_DAY if abs(periods.max() + 1 - n) <= n / 24), None)
                return _Clocks((periods * DAY / (count or periods.max() + 1)).round(), [at], are_true=bool(count))
        return None

    def _dates(self, dates: list[str], columns: list[int], orders: tuple[str, ...]) -> _Days:
        """In the order of day, month and year that spaces them most evenly."""
        readings = date_readings(self._rows, dates, orders)
        for order, days in readings.items():
            if "y" not in order:
                period = 7 if order == "w" else 366
                days += period * _restarts(days, period / 2)
        order = min(readings, key=lambda order: _unevenness(readings[order]))
        return _Days(readings[order], columns, order)

    def _titled(self, names: set[str]) -> list[int]:
        return [column for column, title in self._title.items() if title in names]


def _are_headings(cells: list[str]) -> bool:
    return 2 * cells.count("") >= len(cells) and any(":" in cell for cell in cells)


def _restarts(times: Floats, fall: float) -> Floats:
    """For each row, how often the times have fallen this far."""
    return np.append(0.0, (np.diff(times) <= -fall).cumsum())


def _unevenness(days: Floats) -> tuple[int, int, float]:
    steps = np.diff(days)
    usual = usual_step(days)
    misses = np.abs(steps[steps != 0] - usual)
    return int((misses > usual / 6).sum()), int((misses > 0).sum()), usual


def _shares_of_days(days: _Days) -> _Clocks:
    """Where most rows share their day, they divide it evenly. The first and the last day may be cut off."""
    if changes(days.numbers.tolist()):
        return _Clocks(np.zeros(len(days.numbers)), [], are_true=False)
    firsts = np.flatnonzero(np.diff(days.numbers, prepend=np.inf))
    counts = np.diff(firsts, append=len(days.numbers))
    parts = counts.copy()
    parts[[0, -1]] = np.maximum(counts[[0, -1]], np.quantile(counts, 0.5, method="higher"))
    firsts[0] -= parts[0] - counts[0]
    shares = (np.arange(len(days.numbers)) - firsts.repeat(counts)) / parts.repeat(counts)
    return _Clocks((shares * DAY).round(), [], are_true=False)


def _past_midnight(days: Floats, clocks: Floats, *, apart: bool) -> Floats:
    """00:00 may close its day. With the date in a column `apart`, that may be the date of a whole night's evening."""
    is_new_day = np.diff(days, prepend=np.inf) != 0
    falls = ~is_new_day & (np.diff(clocks, prepend=0) < -DAY / 2)
    if not apart:
        return np.where(falls & (clocks == 0), DAY, clocks)
    count = falls.cumsum()
    return np.where(count > np.maximum.accumulate(count * is_new_day), clocks + DAY, clocks)
