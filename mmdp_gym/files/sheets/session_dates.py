"""The dates of charging sessions. Their rows have no order that could settle a doubt, so any doubt is refused."""

import re
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.files.sheets.moments import day_number
from mmdp_gym.files.sheets.sheet import Row
from mmdp_gym.files.sheets.stamps import date_readings
from mmdp_gym.files.source import shown

_DATE_ORDERS = ("dmy", "mdy", "ymd")
_YEAR_FIRST = re.compile(r"\D*\d{4}")
_MONTHS = 12


@lru_cache(maxsize=1 << 14)
def is_whole_date(date: str) -> bool:
    return any(day_number(date, order) is not None for order in _DATE_ORDERS)


def days_of(rows: list[Row], dates: list[str]) -> Floats:
    """Since 1970. Dates that start with a year of four digits may stand among others, as in an export that grew."""
    row_of = dict(zip(reversed(dates), reversed(rows), strict=True))
    day_of: dict[str, float] = {}
    year_first = [date for date in dict.fromkeys(dates) if _YEAR_FIRST.match(date)]
    others = [date for date in dict.fromkeys(dates) if not _YEAR_FIRST.match(date)]
    for alike in filter(None, (year_first, others)):
        day_of.update(zip(alike, _only_reading([row_of[date] for date in alike], alike).tolist(), strict=True))

    # A spreadsheet of another country turns 05/07 into a date in May, and leaves as text only what it cannot read.
    if others and all(None in (day_number(date, "dmy"), day_number(date, "mdy")) for date in others):
        turned = [date for date in year_first if _day_of_month(day_of[date]) <= _MONTHS]
        if turned:
            row_of[turned[0]].refuse(
                f"{shown(turned[0])} is written unlike {shown(others[0])}, so a spreadsheet may have swapped its day "
                "and month; give the file as it was exported"
            )
    return np.array([day_of[date] for date in dates])


def _only_reading(rows: list[Row], dates: list[str]) -> Floats:
    days, *others = date_readings(rows, dates, _DATE_ORDERS).values()
    rivals = {"month": others[0]} if others else {}
    # Most dates such as 26-07-05 also fit with the year first. That reading competes if it puts them closer together.
    year_first = np.array([day_number(date, "ymd") for date in dates], np.float64)
    if np.ptp(year_first) < np.ptp(days):
        rivals["year"] = year_first
    for field, other in rivals.items():
        for index in np.flatnonzero(other != days).tolist():
            one, another = (np.datetime64(int(reading[index]), "D") for reading in (days, other))
            rows[index].refuse(
                f"{shown(dates[index])} may have its day or its {field} first, and so be {one} or {another}; "
                "put the year first, with all its four digits"
            )
    return days


def _day_of_month(day: float) -> int:
    return (datetime(1970, 1, 1) + timedelta(day)).day
