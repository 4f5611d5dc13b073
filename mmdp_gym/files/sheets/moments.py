"""Dates and clock times as people write them. Of a range such as `18:00 - 18:15`, the start counts."""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from mmdp_gym.files.sheets.sheet import plain

HOUR, DAY = 3600, 86_400

DATE_ORDERS = ("dmy", "mdy", "ymd", "dm", "md", "ym", "my", "m", "w")
"""The ways to read a date's fields: day, month, year and weekday. Where several fit equally well, the first counts."""

_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d{1,3})[ab]?[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?:(?P<half>[ap])\.?m)?"
    r"|(?<![\d:])(?P<whole_hour>\d{1,2})\s*(?P<whole_half>[ap])\.?m\b"
)
# A minus sign after a time without seconds starts the end of a range, as in 08:00-09:00.
_OFFSET = re.compile(r"\s?(?:z\b|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?(?![\d:./]))")
_NAMED_CLOCKS = {"noon": "12:00", "midnight": "00:00"}
_COMPACT_ISO = re.compile(r"\d{8}t\d+z?|\d{4}-w\d\d(-\d)?")
_RANGE = re.compile(r"\s(?:-|to)\s|\u2013")
_FIELD = re.compile(r"\d+|[^\W\d]+")
_MONTH_NAMES = (  # English, German, Dutch, French and Spanish
    "january januar januari janvier enero",
    "february februar februari février febrero",
    "march märz mrz maart mrt mars marzo",
    "april avril abril",
    "may mai mei mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august augustus août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_WEEKDAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAYS = {name[:length]: day for day, name in enumerate(_WEEKDAY_NAMES, 1) for length in range(3, len(name) + 1)}
_LEAP_YEAR = 2000  # for dates without a year


class WrittenTime(NamedTuple):
    date: str
    """As written, since only a whole column shows whether 01/02 is in January. Empty if there is none."""
    clock: float | None
    """Seconds since midnight."""
    offset: int | None
    """Seconds ahead of UTC."""


@lru_cache(maxsize=1 << 16)
def parse_moment(cell: str) -> WrittenTime | None:
    text = plain(cell)
    text = _NAMED_CLOCKS.get(text, text)
    if _COMPACT_ISO.fullmatch(text):
        with suppress(ValueError):
            text = datetime.fromisoformat(text.upper()).isoformat().lower()
    if not (match := _CLOCK.search(text)):
        day = _RANGE.split(text)[0]
        return WrittenTime(day, None, None) if _is_date(day) else None
    hour, half = int(match["hour"] or match["whole_hour"]), match["half"] or match["whole_half"]
    if half:
        hour = hour % 12 + 12 * (half == "p")
    clock = hour * HOUR + 60 * int(match["minute"] or 0) + float(match["second"] or 0)
    before, after = text[: match.start()], text[match.end() :]
    day = next(filter(_is_date, (before, after)), "")
    zone = _OFFSET.match(after) if day else None
    if not zone or (zone["sign"] == "-" and not (match["second"] or before.endswith("t"))):
        return WrittenTime(day, clock, None)
    offset = int(zone["hours"] or 0) * HOUR + int(zone["minutes"] or 0) * 60
    return WrittenTime(day, clock, -offset if zone["sign"] == "-" else offset)


def is_moment(cell: str) -> bool:
    return parse_moment(cell) is not None


@lru_cache(maxsize=1 << 14)
def day_number(text: str, order: str) -> int | None:
    """The date's ordinal, if its fields can be read in this order. That of a weekday is from 1 to 7."""
    words = _FIELD.findall(text)
    fields = [word for word in words if word.isdecimal() or word in _MONTHS]
    if order == "w":
        return _WEEKDAYS.get(words[0]) if len(words) == 1 else None
    if len(fields) != len(order):
        return None
    values = {"y": _LEAP_YEAR, "d": 1}
    for kind, field in zip(order, fields, strict=True):
        if field in _MONTHS and kind == "m":
            values[kind] = _MONTHS[field]
        elif field.isdecimal() and len(field) in ((2, 4) if kind == "y" else (1, 2)):
            values[kind] = int(field) + _LEAP_YEAR * (kind == "y" and len(field) == 2)
        else:
            return None
    try:
        return date(values["y"], values["m"], values["d"]).toordinal()
    except ValueError:
        return None


@lru_cache(maxsize=1 << 14)
def _is_date(text: str) -> bool:
    numbers = [field for field in _FIELD.findall(text) if field.isdecimal()]
    is_named = any(field in _MONTHS or field in _WEEKDAYS for field in _FIELD.findall(text))
    # 1.5 is a number, 1-2 a range and "week 3" a label, though each could pass for a date.
    if not is_named and len(numbers) < 3 and not re.fullmatch(r"\d+/\d+|\d+\.\d+\.|\d{4}-\d\d", text.strip()):
        return False
    return any(day_number(text, order) for order in DATE_ORDERS)
