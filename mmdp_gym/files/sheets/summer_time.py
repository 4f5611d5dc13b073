"""Summer time. A wall time is in seconds since 1970 by a local clock, and an instant in seconds that truly passed."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY, HOUR
from mmdp_gym.files.source import shown

_EUROPE = ("Europe/London", "Europe/Berlin", "Europe/Helsinki")
USUAL_ZONES = (*_EUROPE, "America/New_York", "Australia/Sydney", "Pacific/Auckland")
"""Times without offsets may change as they do in one of these. Each changes at another hour or date."""
_YEAR = 365 * DAY


def utc_offsets(instants: Floats, zone: str) -> Floats:
    years = instants.clip(0, 200 * _YEAR) // _YEAR
    times, offsets = _offset_table(zone, int(years.min()), int(years.max()))
    return offsets[(times.searchsorted(instants, "right") - 1).clip(0)]


@lru_cache(maxsize=64)
def _offset_table(name: str, first_year: int, last_year: int) -> tuple[Floats, Floats]:
    """Instants and their offsets: the first of all, and each quarter-hour of the days on which the clocks change."""
    try:
        zone = ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {shown(name)}; give a name such as Europe/Amsterdam") from None

    def offsets(times: Iterable[float]) -> Floats:
        return np.array([(datetime.fromtimestamp(t, zone).utcoffset() or timedelta()).total_seconds() for t in times])

    days = np.arange(first_year * _YEAR, (last_year + 1) * _YEAR + 1, DAY, np.float64)
    changing = days[:-1][np.diff(offsets(days)) != 0]
    times = np.union1d(days[:1], changing[:, None] + np.arange(0, DAY + 1, HOUR / 4))
    return times, offsets(times)


def localised(wall: Floats, zone: str) -> tuple[Floats, Bools]:
    """The instants of wall times in their order, and which of those times the clocks skip."""
    old, new = utc_offsets(wall - DAY, zone), utc_offsets(wall + DAY, zone)
    is_old, is_new = utc_offsets(wall - old, zone) == old, utc_offsets(wall - new, zone) == new
    was_passed = wall <= np.maximum.accumulate(np.append(-np.inf, wall[:-1]))
    return wall - np.where(is_new & (was_passed | ~is_old), new, old), ~is_old & ~is_new


def likeliest_instants(wall: Floats, spacing: float, anchors: list[Floats]) -> tuple[Floats, str]:
    """The instants that are most evenly spaced, and their zone, which is empty if the clocks never change.

    An anchor gives, for each row, the wall time from which its time is counted: itself, or midnight for a period.
    """
    best, fewest = (wall, ""), np.count_nonzero(np.diff(wall) != spacing)
    # The numbers of periods do not show at which hour the clocks change. Half-hours are British.
    zones = USUAL_ZONES if spacing == HOUR / 2 else (*USUAL_ZONES[1:], USUAL_ZONES[0])
    for zone in zones if (np.abs(np.diff(wall) - spacing) == HOUR).any() else ():
        for anchor in anchors:
            instants = localised(anchor, zone)[0] + wall - anchor
            if (uneven := np.count_nonzero(np.diff(instants) != spacing)) < fewest:
                best, fewest = (instants, zone), uneven
    return best
