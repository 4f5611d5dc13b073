"""Summer time. A wall time is in seconds since 1970 by a local clock, and an instant in seconds that truly passed."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache, partial
from itertools import compress, product
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY, HOUR
from mmdp_gym.files.sheets.sheet import Row
from mmdp_gym.files.sheets.timeline import Timeline, usual_step
from mmdp_gym.files.source import shown

_EUROPE = ("Europe/London", "Europe/Helsinki", "Europe/Berlin")
# Times without offsets may change as they do in one of these. Each changes at another hour or date.
_USUAL_ZONES = (*_EUROPE, "America/New_York", "Australia/Sydney", "Pacific/Auckland")
_SPRING = 20_177 * DAY  # 30 March 2025, which stands in for a date that is not given
_SEASON = 90 * DAY
_YEAR = 365 * DAY


def utc_offsets(instants: Floats, zone: str | tzinfo) -> Floats:
    first, last = (int(np.clip(instant // _YEAR, 0, 200)) for instant in (instants.min(), instants.max()))
    times, offsets = _offset_table(zone, first, last)
    return np.asarray(offsets[(times.searchsorted(instants, "right") - 1).clip(0)])


@lru_cache(maxsize=64)
def _offset_table(name: str | tzinfo, first_year: int, last_year: int) -> tuple[Floats, Floats]:
    """Instants and their offsets: the first of all, and each quarter-hour of the days on which the clocks change."""
    try:
        zone = name if isinstance(name, tzinfo) else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {shown(name)}; give a name such as Europe/Amsterdam") from None

    def offsets(times: Iterable[float]) -> Floats:
        return np.array([(datetime.fromtimestamp(t, zone).utcoffset() or timedelta()).total_seconds() for t in times])

    days = np.arange(first_year * _YEAR, (last_year + 1) * _YEAR + 1, DAY, dtype=np.float64)
    changing = days[:-1][np.diff(offsets(days)) != 0]
    times = np.union1d(days[:1], changing[:, None] + np.arange(0, DAY + 1, HOUR / 4))
    return times, offsets(times)


class Instants(NamedTuple):
    """When the clocks show some wall times. The first and the last differ only in an hour that is repeated."""

    first: Floats
    last: Floats
    is_skipped: Bools


def instants_of(wall: Floats, offsets_at: Callable[[Floats], Floats]) -> Instants:
    """A time that the clocks skip is read with the offset from before the change."""
    old, new = offsets_at(wall - DAY), offsets_at(wall + DAY)
    is_old, is_new = offsets_at(wall - old) == old, offsets_at(wall - new) == new
    return Instants(wall - np.where(is_new & ~is_old, new, old), wall - np.where(is_new, new, old), ~is_old & ~is_new)


def _localised(wall: Floats, zone: str) -> tuple[Floats, Bools]:
    """The instants of wall times in their order, and which of those times the clocks skip."""
    instants = instants_of(wall, partial(utc_offsets, zone=zone))
    was_passed = wall <= np.maximum.accumulate(np.append(-np.inf, wall[:-1]))
    return np.where(was_passed, instants.last, instants.first), instants.is_skipped


def without_skipped_hour(line: Timeline, is_empty: Callable[[Row], bool], n_steps: int | None) -> Timeline:
    """Some operators list the hour that spring skips, without figures."""
    wall = line.wall
    kept = np.ones(len(line.rows), np.bool_)
    if not line.has_dates:
        wall = wall + _SPRING - next(compress(wall, map(is_empty, line.rows)), 0) // DAY * DAY
    for zone in _USUAL_ZONES:
        absent = np.flatnonzero(_localised(wall, zone)[1])
        # Without a date, only the count of rows tells that hour from one whose figures are missing.
        if all(is_empty(line.rows[i]) for i in absent) and (line.has_dates or kept.sum() - len(absent) == n_steps):
            kept[absent] = False
    rows = list(compress(line.rows, kept))
    midnights = None if line.midnights is None else line.midnights[kept]
    return replace(line, rows=rows, wall=line.wall[kept], instants=line.wall[kept], midnights=midnights)


def in_likeliest_zone(line: Timeline) -> Timeline:
    """A timeline with dates, in the zone that spaces its rows most evenly, if any does better than none."""
    spacing = usual_step(line.wall)
    midnights = line.midnights
    # The next midnight shows how long the last day is.
    end = (line.wall[-1] if midnights is None else midnights[-1]) // DAY * DAY + DAY
    wall = np.append(line.wall, end)
    if not (np.abs(np.diff(wall) - spacing) == HOUR).any():
        return line
    # Each row is counted from a wall time: its own, a neighbour's if it is labelled with its end, or its midnight.
    anchors = [wall, wall + (spacing if line.by_end else -spacing)]
    anchors += [] if midnights is None else [np.append(midnights, end)]
    fewest = np.count_nonzero(np.diff(wall) != spacing)
    # The numbers of periods do not show at which hour the clocks change. Half-hours are British.
    for zone, anchor in product(_USUAL_ZONES if spacing == HOUR / 2 else _USUAL_ZONES[::-1], anchors):
        instants = _localised(anchor, zone)[0] + wall - anchor
        if (n_odd := np.count_nonzero(np.diff(instants) != spacing)) < fewest:
            line = replace(line, wall=(instants + utc_offsets(instants, zone))[:-1], instants=instants[:-1])
            fewest = n_odd
        if not fewest:
            break
    return line


def with_likely_changes(line: Timeline, *, is_whole: bool) -> tuple[Timeline, list[int]]:
    """A timeline without dates, and the rows after which its clocks seem to change. They do so at night, and seldom."""
    wall = line.wall.copy()
    instants = line.wall.copy()
    spacing = usual_step(line.wall)
    excess = np.diff(wall) - spacing
    clocks = (np.minimum(wall[:-1] + spacing, wall[1:]) + spacing * line.by_end) % DAY
    at_night = np.isin(clocks / HOUR, (1, 2, 3)) | np.isin((clocks - spacing % HOUR) / HOUR, (1, 2, 3))
    # Periods run on to the end of their day. In a long series, a short day more likely lacks its last rows.
    at_midnight = (line.midnights is not None) & (wall[1:] % DAY == 0) & ((excess < 0) | is_whole)
    changes = np.flatnonzero((np.abs(excess) == HOUR) & (at_night | at_midnight))
    if (np.diff(wall[changes]) < _SEASON).any():
        return line, []
    for index in changes:
        instants[index + 1 :] -= excess[index]
        if at_midnight[index]:
            wall[: index + 1] += excess[index] * (wall[: index + 1] >= wall[index + 1] - DAY + 3 * HOUR)
    return replace(line, wall=wall, instants=instants), changes.tolist()
