"""The part of each day that is an episode."""

from collections.abc import Hashable
from datetime import time, timedelta, timezone, tzinfo
from typing import NamedTuple

from mmdp_gym.checks import number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY, HOUR
from mmdp_gym.files.sheets.time_search import check_zone_name, moment_and_zone, time_text


class Window(NamedTuple):
    """An episode starts when the site's clocks show `start`, and its steps then follow in true time.

    `start` counts from midnight, and it and `step` are in seconds. `zone` is None if the table's clocks are the site's.
    """

    start: int
    step: int
    horizon: int
    zone: str | tzinfo | None

    @classmethod
    def of(cls, start: str | time, end: str | time, step_minutes: float, zone: str | tzinfo | None) -> "Window":
        if zone is not None and not (isinstance(zone, str | tzinfo) and isinstance(zone, Hashable)):
            raise InputError(f"zone is {zone!r}; give a name such as 'Europe/Berlin', or a ZoneInfo")
        step = round(60 * number("step_minutes", step_minutes, 1, DAY / 60))
        first, start_zone = _time_of_day("start", start)
        last, end_zone = _time_of_day("end", end)
        zones = {str(each): each for each in (zone, start_zone, end_zone) if each}
        if len(zones) > 1:
            raise InputError(f"zone, start and end name different clocks, {' and '.join(zones)}; give zone alone")
        length = (last - first) % DAY or DAY
        if length % step:
            raise InputError(f"the {length / 60:g} minutes from {start} to {end} are no multiple of {step / 60:g}")
        return cls(first % DAY, step, length // step, next(iter(zones.values()), None))

    @property
    def step_hours(self) -> float:
        return self.step / HOUR

    def clock(self, step: int) -> str:
        """When a step starts, as in `07:30` or `07:30+1d`."""
        days, seconds = divmod(self.start + step * self.step, DAY)
        text = f"{seconds // HOUR:02}:{seconds % HOUR // 60:02}"
        return f"{text}{days:+}d" if days else text


def _time_of_day(name: str, given: str | time) -> tuple[int, str | tzinfo | None]:
    """In seconds from midnight, and by whose clocks if it says so."""
    moment, zone = moment_and_zone(time_text(given) or "")
    if not moment or moment.date or moment.clock is None:
        raise InputError(f"{name} is {given!r}; give a time of day, such as '05:00'")
    check_zone_name(zone)
    if moment.offset is not None:
        return round(moment.clock), timezone(timedelta(seconds=moment.offset))
    return round(moment.clock), zone or None
