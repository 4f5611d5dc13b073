"""One instant for each row, and the checks that rows follow one another evenly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.files.sheets.moments import DAY, HOUR
from mmdp_gym.files.sheets.sheet import Row
from mmdp_gym.files.source import shown

_JITTER = 0.02  # of the spacing, for meters that stamp a reading late
_UNEVEN = 0.15  # months, and rounded counts such as 0.33 and 0.67, differ in length by less than this


@dataclass(frozen=True)
class Timeline:
    """When each row starts: by the sheet's clocks, and as an instant. Without times, the rows are only counted."""

    rows: list[Row]
    columns: list[int]
    wall: Floats
    instants: Floats
    has_days: bool = False
    """Whether the times are in seconds."""
    has_clock: bool = False
    """Whether those are true times of day. They are not for three shifts that share a date."""
    has_offsets: bool = False
    """Whether the instants are in UTC."""
    date_order: str = ""
    by_end: bool = False
    """Whether the sheet gives the times at which the rows end."""
    midnights: Floats | None = None
    """When each row's day starts, if the rows may count the time since then, as periods do, and not follow clocks."""

    @property
    def has_dates(self) -> bool:
        return len(self.date_order) == len("ymd")

    def label(self, index: int) -> str:
        return self.rows[index].text(self.columns) or self.rows[index].place

    def follows(self, index: int) -> str:
        later, earlier = shown(self.label(index + 1)), shown(self.label(index))
        return f"{self.rows[index + 1].place}: the time {later} follows {earlier}"


def usual_step(times: Floats) -> float:
    """The lower median of the steps forward, or 0 if there are none."""
    steps = np.diff(times)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if (steps > 0).any() else 0.0


def length_text(seconds: float) -> str:
    return f"{seconds / HOUR:.4g} h" if seconds >= HOUR else f"{seconds / 60:.4g} min"


@dataclass(frozen=True)
class Continuity:
    """Where the rows of a timeline fail to follow one another by `spacing`."""

    line: Timeline
    spacing: float
    allows_breaks: bool = True
    """Whether hours that no day has, such as those after closing time, may be passed over. So may weekends."""

    @cached_property
    def steps(self) -> Floats:
        return np.diff(self.line.instants)

    @cached_property
    def is_odd(self) -> Bools:
        """For each step from a row to the next."""
        wall = self.line.wall
        spacing = self.spacing
        odd: Bools = np.abs(self.steps - spacing) > spacing * (_JITTER if self.line.has_clock else _UNEVEN)
        if self.allows_breaks and self.line.has_days and spacing <= DAY:
            period = DAY if spacing < DAY else 7 * DAY
            phases, phase_of, counts = np.unique(wall % period, return_inverse=True, return_counts=True)
            skips_known_time = np.isin((wall[:-1] + spacing) % period, phases)
            odd &= (self.steps < spacing) | skips_known_time | (counts[phase_of[1:]] == 1)
            odd &= (np.diff(wall) != spacing) | (spacing <= HOUR)  # a long step may take in a change of the clocks
        return odd

    @cached_property
    def _has_twin(self) -> Bools:
        _, instant_of, counts = np.unique(self.line.instants, return_inverse=True, return_counts=True)
        return counts[instant_of] > 1

    def disorder(self, first: int, stop: int, *, anywhere: bool) -> str:
        """The first of these rows whose time goes back, or is repeated: in the next row, or `anywhere`."""
        line = self.line
        steps = self.steps[first : stop - 1]
        for index in first + np.flatnonzero(self._has_twin[first:stop] if anywhere else steps == 0)[:1]:
            twins = np.flatnonzero(line.instants == line.instants[index]) if anywhere else (index, index + 1)
            earlier, later = (line.rows[twin].place for twin in twins[:2])
            return f"{later}: the time {shown(line.label(twins[1]))} is repeated from {earlier}"
        for index in first + np.flatnonzero(steps < 0)[:1]:
            return f"{line.follows(index)}; sort the rows by time, or number them in a column named step"
        return ""

    def unevenness(self, first: int, stop: int) -> str:
        """The first gap or change of spacing in these rows. The next row must not cut the last one short."""
        is_cut_short = self.line.has_dates and 0 < self.steps[stop - 1 : stop].sum() < self.spacing
        odd = np.flatnonzero(self.is_odd[first : stop - 1 + is_cut_short])
        return self.gap(first + int(odd[0])) if odd.size else ""

    def gap(self, index: int) -> str:
        step = self.steps[index]
        lengths = f" from {length_text(self.spacing)} to {length_text(step)}" if self.line.has_days else ""
        missing = "rows are missing, or " if step > self.spacing else ""
        return f"{self.line.follows(index)}, so {missing}the spacing changes{lengths}"
