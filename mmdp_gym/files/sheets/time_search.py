"""Where on a timeline a time lies that the user gave as `start` or `end`."""

import re
from dataclasses import replace
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY, TIME_WORDS, Moment, day_number, parse_option
from mmdp_gym.files.sheets.sheet import plain
from mmdp_gym.files.sheets.summer_time import utc_offsets
from mmdp_gym.files.sheets.timeline import Timeline
from mmdp_gym.files.source import shown

_LAST_WORD = re.compile(r"\s*[\[(]?([a-z]+(?:/[\w/+-]+)?)[\])]?$", re.IGNORECASE)


def time_text(moment: object) -> str | None:
    """A time that was given in Python, as it would be typed."""
    if isinstance(moment, datetime | time) and (zone := moment.tzinfo):
        if isinstance(zone, ZoneInfo) and moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset():
            return f"{moment} {zone}"  # the offset tells which of two equal clock times it is
        is_left_out = isinstance(zone, ZoneInfo) or moment.utcoffset() is None  # by `str`
        return f"{moment.replace(tzinfo=None)} {zone}" if is_left_out else str(moment)
    return None if moment is None else str(moment)


def moment_and_zone(text: str) -> tuple[Moment | None, str]:
    """The time in an option, and the name of the zone that follows it, if any."""
    word = _LAST_WORD.search(text)
    if word and word[1].lower() not in {*TIME_WORDS, "utc", "gmt", "z"}:
        return parse_option(text[: word.start()]), word[1]
    return parse_option(text), ""


def check_zone_name(zone: str) -> None:
    if zone and "/" not in zone:  # CET may or may not stand for summer time too
        raise InputError(f"{shown(zone)} is no time zone; give one such as Europe/Amsterdam, or an offset")


def find_time(line: Timeline, text: str, columns: list[int], reach: float) -> tuple[Timeline, Ints, float]:
    """The timeline by the clocks that the text refers to, the rows at that time, and how far into the first it lies.

    A date stands for all rows of that day, and a clock time for a row on every day. It lies less than `reach` into it.
    """
    moment, zone = moment_and_zone(text)
    if not moment or (not zone and moment.offset is None):
        found, lead = _at(line, line.wall, moment, reach)
        found = found if found.size else _as_written(line, text, columns)
    elif (found := _as_written(line, text, columns)).size:
        lead = 0
    elif not (line.has_offsets and line.has_dates):
        raise InputError(f"{shown(text)} names a zone, but the sheet's times have none; give it by their clocks")
    else:
        check_zone_name(zone)
        times = line.instants + (utc_offsets(line.instants, zone) if zone else moment.offset or 0)
        is_instant = moment.date and moment.offset is not None
        found, lead = _at(line, line.instants + (moment.offset or 0) if is_instant else times, moment, reach)
        # From an instant the sheet's own clocks go on, unless a zone is named too.
        line = replace(line, wall=times) if zone or not moment.date else line
    if not found.size:
        first, last = shown(line.label(0)), shown(line.label(-1))
        raise InputError(f"no row has the time {shown(text)}; the rows run from {first} to {last}")
    return line, found, lead


def _at(line: Timeline, times: Floats, moment: Moment | None, reach: float) -> tuple[Ints, float]:
    readings = (day_number(moment.date, order) for order in (line.date_order, "ymd") if moment and line.has_dates)
    day = next((day for day in readings if day is not None), None)
    if moment and day is not None and not moment.clock and (moment.clock is None or not line.has_clock):
        found = np.flatnonzero(times // DAY == day)
        # If the day's first row is missing, the next one must not take its place.
        return found, float((times % DAY).min() - times[found[0]] % DAY) if found.size and found[0] else 0.0
    if not moment or moment.clock is None or not line.has_clock or (moment.date and day is None):
        return np.zeros(0, np.int64), 0.0
    leads = (moment.clock - times) % DAY if day is None else day * DAY + moment.clock - times
    found = np.flatnonzero((leads >= 0) & (leads < reach))
    return found, float(leads[found[:1]].sum())


def _as_written(line: Timeline, text: str, columns: list[int]) -> Ints:
    """The rows with this text in a time column, or in several together, such as the number of a period."""
    for group in [*([column] for column in (*line.columns, *columns)), line.columns, columns]:
        labels = [row.text(group) for row in line.rows]
        matches = {label for label in set(labels) if plain(label) == plain(text)}
        if matches:
            return np.flatnonzero([label in matches for label in labels])
    return np.zeros(0, np.int64)
