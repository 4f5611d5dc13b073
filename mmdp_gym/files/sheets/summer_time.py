"""Summer time. A wall time is in seconds since 1970 by a local clock, and an instant in seconds that truly passed."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import compress, product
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
_DAYS_OF_CHANGE = (20_177, 20_387)  # 30 March and 26 October 2025, which stand in for a date that is not given
_YEAR = 365 * DAY


def utc_offsets(instants: Floats, zone: str) -> Floats:
    first, last = (int(np.clip(instant // _YEAR, 0, 200)) for instant in (instants.min(), instants.max()))
    times, offsets = _offset_table(zone, first, last)
    return np.asarray(offsets[(times.searchsorted(instants, "right") - 1).clip(0)])


@lru_cache(maxsize=64)
def _offset_table(name: str, first_year: int, last_year: int) -> tuple[Floats, Floats]:
    """Instants and their offsets: the first of all, and each quarter-hour of the days on which the clocks change."""
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {shown(name)}; give a name such as Europe/Amsterdam") from None

    def offsets(times: Iterable[float]) -> Floats:
        return np.array([(datetime.fromtimestamp(t, zone).utcoffset() or timedelta()).total_seconds() for t in times])

    days = np.arange(first_year * _YEAR, (last_year + 1) * _YEAR + 1, DAY, dtype=np.float64)
    changing = days[:-1][np.diff(offsets(days)) != 0]
    times = np.union1d(days[:1], changing[:, None] + np.arange(0, DAY + 1, HOUR / 4))
    return times, offsets(times)


def _localised(wall: Floats, zone: str) -> tuple[Floats, Bools]:
    """The instants of wall times in their order, and which of those times the clocks skip."""
    old, new = utc_offsets(wall - DAY, zone), utc_offsets(wall + DAY, zone)
    is_old, is_new = utc_offsets(wall - old, zone) == old, utc_offsets(wall - new, zone) == new
    was_passed = wall <= np.maximum.accumulate(np.append(-np.inf, wall[:-1]))
    return wall - np.where(is_new & (was_passed | ~is_old), new, old), ~is_old & ~is_new


def with_summer_time(
    line: Timeline, midnights: Floats | None, is_empty: Callable[[Row], bool], n_steps: int | None, by_end: bool
) -> Timeline:
    """A timeline without offsets, in the zone that spaces its rows most evenly, if any does better than none.

    With `midnights`, the rows may count the time since then, as periods do, and not follow the clocks.
    """
    spacing, wall = usual_step(line.wall), line.wall
    shifts = [0.0] if line.has_dates else [(day - wall[-1] // DAY) * DAY for day in _DAYS_OF_CHANGE]
    kept = np.ones(len(wall), np.bool_)
    for zone in _USUAL_ZONES:
        absent = np.flatnonzero(_localised(wall + shifts[0], zone)[1])
        # Without a date, only the count of rows tells the skipped hour from one whose figures are missing.
        if all(is_empty(line.rows[i]) for i in absent) and (line.has_dates or kept.sum() - len(absent) == n_steps):
            kept[absent] = False
    line = replace(line, rows=list(compress(line.rows, kept)), wall=wall[kept], instants=wall[kept])
    # The next midnight shows how long the last day is.
    end = (wall[-1] if midnights is None else midnights[-1]) // DAY * DAY + DAY
    wall = np.append(line.wall, end)
    # Each row is counted from a wall time: its own, or a neighbour's if it is labelled with its end.
    anchors = [wall + shift + rows * spacing for shift in shifts for rows in (0, 1 if by_end else -1)]
    anchors += [] if midnights is None else [np.append(midnights[kept], end) + shifts[0]]
    fewest = np.count_nonzero(np.diff(wall) != spacing)
    # The numbers of periods do not show at which hour the clocks change. Half-hours are British.
    zones = _USUAL_ZONES if spacing == HOUR / 2 else _USUAL_ZONES[::-1]
    for zone, anchor in product(zones, anchors) if (np.abs(np.diff(wall) - spacing) == HOUR).any() else ():
        instants = _localised(anchor, zone)[0] + wall - anchor
        is_odd, instants = np.diff(instants) != spacing, instants[:-1]
        if is_odd.sum() < fewest and (line.has_dates or not is_odd[:-1].any()):
            clocks = instants + utc_offsets(instants, zone) if line.has_dates else line.wall
            line, fewest = replace(line, wall=clocks, instants=instants), is_odd.sum()
        if not fewest:
            break
    return line
