"""One cell's date and clock time, as people write them. Of a range such as `18:00 - 18:15`, the start counts."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from mmdp_gym.files.sheets.sheet import plain

HOUR = 3600
DAY = 86_400

DATE_ORDERS = ("dmy", "mdy", "ymd", "dm", "md", "ym", "my", "m", "w")
"""The ways to read a date's fields: day, month, year and weekday. Where several fit equally well, the first counts."""

_CLOCK = re.compile(
    r"(?P<minus>^-)?(?<![\d:+])(?P<hour>\d{1,4})"
    r"(?:[ab]?[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?=\s*[ap](?:\. ?)?m\b))"
    r"\s*(?:(?P<half>[ap])(?:\. ?)?m\.?)?"
)
_OFFSET = re.compile(r"\s?(?:(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?![\d:./])|(?:z|utc|gmt)$)")
_CLOCK_ALONE = re.compile(rf"[a-z .]*{_CLOCK.pattern}(?:{_OFFSET.pattern})?[a-z .]*")
# Chinese, Japanese and Korean name the half of the day before the clock time.
_HALVES = {"上午": "am", "下午": "pm", "午前": "am", "午後": "pm", "오전": "am", "오후": "pm"}
_HALF_FIRST = re.compile(rf"({'|'.join(_HALVES)}) ?(\d[\d:.]*)")
_NAMED_CLOCKS = {"noon": "12:00", "midnight": "00:00"}
_COMPACT_ISO = re.compile(r"\d{8}t\d+z?|\d{4}-w\d\d(-\d)?|\d{4}-\d\d-\d\d[t ]\d\d")
_RANGE = re.compile(r"\s(?:-|to)\s|\u2013")
NUMBERED = re.compile(r"^[^\W\d]{0,8} ?(\d+)(?:[a-zA-Z*]| ?[-\u2013] ?\d+)?$")
"""The number of an hour or a period, as in H1, 2* and 17-18."""
_FIELD = re.compile(r"\d+|[^\W\d]+")
_MONTH_NAMES = (  # English, German, Dutch, French and Spanish
    "january januar januari janvier enero, february februar februari février febrero, march märz mrz maart mrt mars "
    "marzo, april avril abril, may mai mei mayo, june juni juin junio, july juli juillet julio, august augustus août "
    "agosto, september septembre septiembre, october oktober octobre octubre, november novembre noviembre, december "
    "dezember décembre diciembre"
)


def _by_abbreviation(listed: str) -> dict[str, int]:
    numbered = ((number, name) for number, names in enumerate(listed.split(","), 1) for name in names.split())
    return {name[:length]: number for number, name in numbered for length in range(3, len(name) + 1)}


_MONTHS = _by_abbreviation(_MONTH_NAMES)
_WEEKDAYS = _by_abbreviation("monday, tuesday, wednesday, thursday, friday, saturday, sunday")
TIME_WORDS = {*_MONTHS, *_WEEKDAYS, *_NAMED_CLOCKS, "am", "pm", "h", "uhr", "uur"}


class Moment(NamedTuple):
    date: str
    """As written, since only a whole column shows whether 01/02 is in January. Empty if there is none."""
    clock: float | None = None
    """Seconds since midnight."""
    offset: int | None = None
    """Seconds ahead of UTC. Only a whole column shows whether 08:00-09:00 has one, or is a range."""


def parse_moment(cell: str) -> Moment | None:
    text = cell.lower() if cell.isascii() else _with_am_and_pm(plain(cell))
    if not (match := _CLOCK.search(text)):
        return _without_clock(text)
    # A long series has few distinct dates and few distinct clock times, so each half is parsed once.
    later_date, clock, offset = _from_clock_on(text[match.start() :])
    return Moment(_as_date(text[: match.start()]) or later_date, clock, offset)


def _with_am_and_pm(text: str) -> str:
    return _HALF_FIRST.sub(lambda match: f" {match[2]} {_HALVES[match[1]]}", text)


def parse_option(text: str) -> Moment | None:
    """As `parse_moment`, but a clock time must be one of a day, and not stand beside a date that does not exist."""
    if not (moment := parse_moment(text)) or moment.date or plain(text) in _NAMED_CLOCKS:
        return moment
    return moment if _CLOCK_ALONE.fullmatch(plain(text)) and 0 <= (moment.clock or 0) <= DAY else None


@lru_cache(maxsize=1 << 14)
def _without_clock(text: str) -> Moment | None:
    if text in _NAMED_CLOCKS:
        return parse_moment(_NAMED_CLOCKS[text])
    if _COMPACT_ISO.fullmatch(text):
        with suppress(ValueError):
            return parse_moment(datetime.fromisoformat(text.upper()).isoformat())
    return Moment(day) if (day := _as_date(_RANGE.split(text)[0])) else None


@lru_cache(maxsize=1 << 14)
def _from_clock_on(text: str) -> Moment:
    match = next(_CLOCK.finditer(text))
    hour = int(match["hour"]) % 12 + 12 * (match["half"] == "p") if match["half"] else int(match["hour"])
    clock = hour * HOUR + 60 * int(match["minute"] or 0) + float((match["second"] or "0").replace(",", "."))
    clock = -clock if match["minus"] else clock
    if not (zone := _OFFSET.match(text, match.end())):
        return Moment(_as_date(text[match.end() :]), clock)
    offset = int(zone["hours"] or 0) * HOUR + int(zone["minutes"] or 0) * 60
    return Moment(_as_date(text[zone.end() :]), clock, -offset if zone["sign"] == "-" else offset)


@lru_cache(maxsize=1 << 14)
def day_number(text: str, order: str) -> int | None:
    """Days since 1970, if the date's fields can be read in this order. That of a weekday is from 1 to 7."""
    words = _FIELD.findall(text)
    fields = [word for word in words if word.isdecimal() or word in _MONTHS]
    if order == "w":
        return _WEEKDAYS.get(words[0]) if len(words) == 1 else None
    if len(fields) != len(order):
        return None
    named = {"y": "2000", "d": "1"} | dict(zip(order, fields, strict=True))  # a leap year, so that any date exists
    year = "20" + named["y"] if len(named["y"]) == 2 else named["y"]
    month = _MONTHS.get(named["m"], named["m"])
    with suppress(ValueError):
        return (datetime.strptime(f"{year} {month} {named['d']}", "%Y %m %d") - datetime(1970, 1, 1)).days
    return None


@lru_cache(maxsize=1 << 14)
def _as_date(text: str) -> str:
    """The text if it can be a date, and otherwise nothing."""
    fields = _FIELD.findall(text := plain(text))
    is_named = any(field in _MONTHS or field in _WEEKDAYS for field in fields)
    # 1.5 is a number, 1-2 a range and "week 3" a label, though each could pass for a date.
    if (
        not is_named
        and sum(map(str.isdecimal, fields)) < 3
        and not re.fullmatch(r"\d+/\d+|\d+\.\d+\.|\d{4}-\d\d", text)
    ):
        return ""
    return text if any(day_number(text, order) is not None for order in DATE_ORDERS) else ""
