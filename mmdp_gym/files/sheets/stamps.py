"""A whole column of dates and clock times, written out or as Unix times, Excel serials or runs of digits."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.files.sheets.moments import DATE_ORDERS, DAY, HOUR, day_number, parse_moment
from mmdp_gym.files.sheets.numerals import numbers_in
from mmdp_gym.files.sheets.sheet import Row, sample
from mmdp_gym.files.source import shown

_DIGITS = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)?([0-5]\d)?)?")
_EXCEL_1970 = 25_569
# A bare number is a time only if it falls between 1980 and 2100.
_FIRST_DAY = 3652
_LAST_DAY = 47_482
_NO_RANGE = re.compile(r"\d[tT]\d|:\d\d:\d\d|^[^-]*$")


class Stamps(NamedTuple):
    dates: list[str]
    """Empty if the column has none."""
    clocks: Floats
    offsets: Floats | None


def spelled_out(cells: list[str]) -> list[str]:
    """The cells as ISO times if they are numbers that stand for times; otherwise as they are."""
    if all(map(_DIGITS.fullmatch, cells)):
        return ["{}-{}-{} {}:{}:{}".format(*match.groups("00")) for match in map(_DIGITS.fullmatch, cells) if match]
    if (numbers := numbers_in(cells)) is not None:
        # A serial is written with too few decimals to hold the seconds.
        readings = [(np.round((numbers - _EXCEL_1970) * DAY / 60) * 60, "")]
        readings += [(np.round(numbers / 1000**power), "Z") for power in range(4)]
        for seconds, zone in readings:
            if seconds.min() >= _FIRST_DAY * DAY and seconds.max() <= _LAST_DAY * DAY:
                return [text + zone for text in np.datetime_as_string(seconds.astype("datetime64[s]")).tolist()]
    return cells


def holds_times(cells: list[str]) -> bool:
    """Whether most of the distinct cells are dates or clock times."""
    distinct = set(sample(cells)) - {""}
    return 2 * sum(parse_moment(cell) is not None for cell in distinct) > len(distinct)


def read_stamps(rows: Sequence[Row], cells: list[str]) -> Stamps:
    """The times in one cell of each row. A date may be left out below its first row, as in merged cells."""
    dates: list[str] = []
    clocks: list[float] = []
    written_offsets: list[int | None] = []
    moment = None
    above = None
    for row, cell in zip(rows, cells, strict=True):
        if cell != above and (cell or not moment or moment.clock):
            moment = parse_moment(cell)
            above = cell
        if not moment or (dates and bool(moment.date) != bool(dates[0])):
            row.refuse(f"{shown(cell)} is no date or time like the rest of its column")
        dates.append(moment.date)
        clocks.append(moment.clock or 0.0)
        written_offsets.append(moment.offset)
    offsets = np.array(written_offsets, np.float64)
    # What follows the minus in 08:00-09:00 is the end of a range if it moves along with the clock.
    may_be_range = not _NO_RANGE.search(cells[0]) and np.nanmin(offsets, initial=0) < 0
    is_range = may_be_range and (np.ptp(offsets) > HOUR or not np.ptp((offsets + clocks) % DAY))
    without = np.flatnonzero(np.isnan(offsets)).tolist()
    # Beside British or Irish summer time, GMT only names the local time of winter.
    if is_range or len(without) == len(cells) or (without and cells[without[0]][-3:].upper() in ("BST", "IST")):
        return Stamps(dates if dates[0] else [], np.array(clocks), None)
    for index in without:
        rows[index].refuse(f"{shown(cells[index])} has no UTC offset, unlike other times in its column")
    return Stamps(dates if dates[0] else [], np.array(clocks), offsets)


def date_readings(rows: Sequence[Row], dates: list[str], orders: Sequence[str] = DATE_ORDERS) -> dict[str, Floats]:
    """The days since 1970, for each order of fields in which all dates can be read. There is at least one."""
    readings: dict[str, Floats] = {}
    distinct = set(dates)
    days = {order: {text: day_number(text, order) for text in distinct} for order in orders}
    for order, day_of in days.items():
        # Nearly any day could be a year of two digits, so that is the last resort.
        if None not in day_of.values() and not (readings and order in ("ymd", "ym", "my")):
            readings[order] = np.array([day_of[text] for text in dates], np.float64)
    if not readings:
        usual = min(days.values(), key=lambda day_of: list(day_of.values()).count(None))
        index = [usual[text] for text in dates].index(None)
        rows[index].refuse(f"{shown(dates[index])} is no date, or is written unlike the rest of its column")
    return readings
