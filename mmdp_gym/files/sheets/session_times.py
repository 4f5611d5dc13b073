"""The times of charging sessions as instants, and the clocks of their site. Both are as in `summer_time`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.files.sheets.column_roles import is_utc
from mmdp_gym.files.sheets.moments import DAY, HOUR, parse_moment
from mmdp_gym.files.sheets.numerals import is_figure, numbers_in
from mmdp_gym.files.sheets.session_dates import days_of, is_whole_date
from mmdp_gym.files.sheets.session_faults import Cause, Fault
from mmdp_gym.files.sheets.sheet import Row, StoredTime, sample
from mmdp_gym.files.sheets.stamps import read_stamps, spelled_out
from mmdp_gym.files.sheets.summer_time import Instants, instants_of, utc_offsets
from mmdp_gym.files.source import shown

_NO_TIME = {"", "-", "nat", "nan", "na", "n/a", "#n/a", "none", "null"}
_LONGEST_STAY = 366 * DAY
# A site's clocks never change twice in so short a time.
_WEEK = 7 * DAY


@dataclass(frozen=True, eq=False)
class SiteClock:
    """The clocks of a zone, or else those that the table shows: at any instant, the offset of its nearest time."""

    zone: str | tzinfo | None
    instants: Floats
    """In order."""
    offsets: Floats

    def offsets_at(self, instants: Floats) -> Floats:
        if self.zone is not None:
            return utc_offsets(instants, self.zone)
        halfway = (self.instants[:-1] + self.instants[1:]) / 2
        return self.offsets[halfway.searchsorted(instants)]

    def instants_of(self, wall: Floats) -> Instants:
        return instants_of(wall, self.offsets_at)


class SessionTimes(NamedTuple):
    """An entry for each row, which is NaN where the time is missing."""

    arrival: Floats
    departure: Floats
    stated_departure: Floats
    """A wall time, since a charger compares it with the times in the names of its states."""
    clock: SiteClock
    faults: dict[int, Fault]
    reading: str
    """How the times were read, in words."""
    is_zone_idle: bool
    """Whether a zone was given that changed nothing."""
    is_in_doubt: Bools
    """Whether the arrival or the departure lies in an hour that the clocks repeat, and has no offset to say which."""


def read_times(
    header: Row,
    rows: list[Row],
    columns: Mapping[str, Sequence[int]],
    stations: list[str],
    zone: str | tzinfo | None,
) -> SessionTimes:
    """`columns` has those of the arrival, the departure and the stated departure, which may be none."""
    roles = ("arrival", "departure", "stated_departure")
    faults: dict[int, Fault] = {}
    texts = [_texts(rows, columns[role], role, faults) for role in roles]
    wall, offsets = _walls_and_offsets(rows, texts)
    for later, role in enumerate(roles[1:], 1):
        if _hold_dates(rows, set(columns[role]) & set(columns["arrival"])):
            # The row has one date for both times, so an earlier time is on the next day.
            wall[later] += DAY * (wall[later] < wall[0])
    if offsets is None and _are_titled_utc(header, columns):
        offsets = np.zeros_like(wall)

    known = ~np.isnan(wall)
    is_zone_idle = False
    is_in_doubt = np.zeros(len(rows), np.bool_)
    if offsets is not None:
        instants = wall - offsets
        clock = _clock_shown(rows, instants, offsets, zone)
        if zone is not None and known.any():
            wall[known] = instants[known] + clock.offsets_at(instants[known])
        reading = _reading_of(offsets[known], zone)
    else:
        clock = SiteClock(zone, np.zeros(1), np.zeros(1))
        instants, is_in_doubt = _localised(wall, stations, clock)
        is_zone_idle = zone is not None and len(np.unique((wall - instants)[:2][known[:2]])) == 1
        reading = "local, without changes of the clocks" if zone is None else f"local, in {zone}"

    stay = instants[1] - instants[0]
    for index in np.flatnonzero((stay < 0) | (stay > _LONGEST_STAY)).tolist():
        detail = f"from {shown(texts[0][index])} to {shown(texts[1][index])}"
        if offsets is None and zone is None and -HOUR <= stay[index] < 0:
            detail += "; if the clocks went back then, give zone="
        faults.setdefault(index, Fault(Cause.REVERSED if stay[index] < 0 else Cause.ENDLESS, detail))
    return SessionTimes(instants[0], instants[1], wall[2], clock, faults, reading, is_zone_idle, is_in_doubt)


def _texts(rows: list[Row], columns: Sequence[int], role: str, faults: dict[int, Fault]) -> list[str]:
    """For each row, one text with a date and a time of day. It is empty where the row has no such thing."""
    if not columns:
        return [""] * len(rows)
    parts = [_spelled([row.cell(column) for row in rows]) for column in columns]
    texts = parts[0].copy() if len(parts) == 1 else list(map(_joined, zip(*parts, strict=True)))
    moments = [parse_moment(text) for text in texts]
    has_clocks = any(moment and moment.clock for moment in moments)
    for index, moment in enumerate(moments):
        is_midnight = has_clocks and isinstance(texts[index], StoredTime)
        if moment and is_whole_date(moment.date) and (moment.clock is not None or is_midnight):
            continue
        texts[index] = ""
        is_missing = any(not part[index] for part in parts)
        if is_missing and role == "departure":
            faults.setdefault(index, Fault(Cause.OPEN, "the session is still open"))
        elif not is_missing or role == "arrival":
            detail = f"the {role.replace('_', ' ')} {shown(rows[index].text(columns))} needs a date and a time of day"
            if moment and len(columns) == 1:
                detail += "; if they stand apart, name both with columns="
            faults.setdefault(index, Fault(Cause.BAD_TIME, detail))
    return texts


def _hold_dates(rows: list[Row], columns: Iterable[int]) -> bool:
    cells = (cell for column in columns for cell in _spelled([row.cell(column) for row in sample(rows)]))
    return any(moment and moment.date for moment in map(parse_moment, cells))


def _spelled(cells: list[str]) -> list[str]:
    """With text for the times that are numbers, and nothing for those that are missing."""
    cells = ["" if cell.lower() in _NO_TIME else cell for cell in cells]
    figures = list({cell for cell in cells if ":" not in cell and is_figure(cell)})
    if not figures or (numbers := numbers_in(figures)) is None:
        return cells
    if numbers.min() >= 0 and 0 < numbers.max() < 1:  # as a spreadsheet stores a time of day
        text_of = dict(zip(figures, map(_clock_text, (numbers * DAY).tolist()), strict=True))
    else:
        text_of = dict.fromkeys(figures, "")
        # Each size is read by itself, so that a stray number spoils only its own row.
        by_digits = defaultdict(list)
        for figure, number in zip(figures, numbers.tolist(), strict=True):
            if number > 0:
                by_digits[len(str(int(number)))].append(figure)
        for alike in by_digits.values():
            text_of.update(zip(alike, spelled_out(alike), strict=True))
    return [text_of.get(cell, cell) for cell in cells]


@lru_cache(maxsize=1 << 14)
def _joined(cells: tuple[str, ...]) -> str:
    """A date and a time of day from several cells; empty if they contradict each other.

    Exports pad a date with midnight, and a time of day with some date such as 1899-12-30, so the first date counts.
    """
    moments = [moment for moment in map(parse_moment, cells) if moment]
    if len(moments) < len(cells):  # as with a year, a month and a day apart
        return " ".join(cells) if all(cells) else ""
    date = next((moment for moment in moments if moment.date), None)
    times = [moment for moment in moments if moment is not date and moment.clock is not None]
    if not date or len(times) != 1 or date.clock not in (None, 0, times[0].clock):
        return ""
    text = f"{date.date} {_clock_text(times[0].clock or 0)}"
    offset = date.offset if times[0].offset is None and date.clock else times[0].offset
    if offset is None:
        return text
    return f"{text}{'-' if offset < 0 else '+'}{_clock_text(abs(offset))[:5]}"


def _clock_text(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"


def _walls_and_offsets(rows: list[Row], texts: list[list[str]]) -> tuple[Floats, Floats | None]:
    """`(3, rows)`. All columns are read as one, so that they agree on the order of day and month."""
    given = np.array([[bool(text) for text in column] for column in texts])
    wall, offsets = np.full((2, *given.shape), np.nan)
    if not given.any():
        return wall, None
    places = [rows[index] for index in given.nonzero()[1].tolist()]
    cells = [text for column in texts for text in column if text]
    stamps = read_stamps(places, cells)
    if not stamps.clocks.any():
        places[0].refuse(f"{shown(cells[0])} needs both a date and a time of day, and all times are at midnight")
    wall[given] = days_of(places, stamps.dates) * DAY + stamps.clocks
    if stamps.offsets is None:
        return wall, None
    offsets[given] = stamps.offsets
    return wall, offsets


def _are_titled_utc(header: Row, columns: Mapping[str, Sequence[int]]) -> bool:
    arrival, departure = (header.text(columns[role]) for role in ("arrival", "departure"))
    if is_utc(arrival) != is_utc(departure):
        header.refuse(f"only one of {shown(arrival)} and {shown(departure)} is in UTC; say so in both titles or none")
    return is_utc(arrival)


def _clock_shown(rows: list[Row], instants: Floats, offsets: Floats, zone: str | tzinfo | None) -> SiteClock:
    """Without a zone, the offsets must be those of one site."""
    arrivals = np.argsort(instants[0])[: np.count_nonzero(~np.isnan(instants[0]))]
    known = ~np.isnan(instants[:2])
    if zone is not None or not len(arrivals):
        return SiteClock(zone, np.zeros(1), np.zeros(1))
    changes = np.flatnonzero(np.diff(offsets[0, arrivals]))
    before_one, after_next = arrivals[changes[:-1]], arrivals[changes[1:] + 1]
    too_soon = after_next[instants[0, after_next] - instants[0, before_one] < _WEEK]
    too_far = (np.abs(offsets[:2] - offsets[0, arrivals[0]]) > HOUR).any(axis=0)
    for index in [*too_soon, *np.flatnonzero(too_far)]:
        rows[index].refuse("the UTC offsets here and in other rows are not those of one site's clocks; give zone=")
    order = np.argsort(instants[:2][known])
    return SiteClock(None, instants[:2][known][order], offsets[:2][known][order])


def _reading_of(offsets: Floats, zone: str | tzinfo | None) -> str:
    if zone is not None:
        return f"with UTC offsets, moved to {zone}" if offsets.any() else f"in UTC, moved to {zone}"
    return "local, with their UTC offsets" if offsets.any() else "in UTC, and not moved; give zone= for local time"


def _localised(wall: Floats, stations: list[str], clock: SiteClock) -> tuple[Floats, Bools]:
    """A time in the repeated hour is in its first pass, unless that puts it before an event that it must follow."""
    known = ~np.isnan(wall)
    first, last = wall.copy(), wall.copy()
    if known.any():
        first[known], last[known], _ = clock.instants_of(wall[known])
    is_in_doubt = (first[0] < last[0]) | (first[1] < last[1])
    arrival, departure, stated = first
    departure = np.where(departure < arrival, last[1], departure)
    for index in np.flatnonzero(last[0] > arrival).tolist():
        leave_meanwhile = (arrival < arrival[index]) & (arrival[index] < departure) & (departure <= last[0, index])
        is_taken = any(stations[other] == stations[index] for other in np.flatnonzero(leave_meanwhile))
        if is_taken and last[0, index] <= last[1, index]:
            arrival[index], departure[index] = last[:2, index]
    return np.array([arrival, departure, stated]), is_in_doubt
