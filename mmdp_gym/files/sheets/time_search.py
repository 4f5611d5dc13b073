"""Finding rows by their time."""

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets import order
from mmdp_gym.files.sheets.moments import DAY, HOUR, day_number, parse_moment
from mmdp_gym.files.sheets.timeline import Timeline

PERIODS = {"day": DAY, "week": 7 * DAY}


def rows_at(timeline: Timeline, time: str) -> list[int]:
    """The rows at a date, a clock time or both. The date is written as in the sheet, or with its year first."""
    if not (moment := parse_moment(time)) or (moment.clock is not None and not timeline.has_clock):
        return []
    if not moment.date:
        return [index for index, wall in enumerate(timeline.wall) if wall % DAY == moment.clock]
    day = day_number(moment.date, timeline.date_order) or day_number(moment.date, "ymd")
    if day is None or not timeline.has_dates:
        return []
    if moment.clock is None:
        return [index for index, wall in enumerate(timeline.wall) if wall // DAY == day]
    wanted = day * DAY + moment.clock
    if moment.offset is None or not timeline.offsets:
        return [index for index, wall in enumerate(timeline.wall) if wall == wanted]
    utc = (wall - offset for wall, offset in zip(timeline.wall, timeline.offsets, strict=True))
    return [index for index, instant in enumerate(utc) if instant == wanted - moment.offset]


def periodic_starts(timeline: Timeline | None, candidates: range, every: str) -> list[int]:
    """The rows whose time is that of the first, whole days or weeks later by the clock."""
    if not timeline or not (timeline.has_clock or timeline.date_order):
        raise InputError(f"every {every} needs a column of dates or clock times; give a number of rows instead")
    wall, first = timeline.wall, candidates[0]
    starts = [first]
    seen = {wall[first]: first}
    for index in candidates[1:]:
        if late := (wall[index] - wall[first]) % PERIODS[every]:
            # Whole days may be absent, but an episode must not be lost for want of its first row.
            passed_start = late < wall[index] - wall[index - 1] < DAY / 2
            if passed_start and not timeline.clocks_go_forward(index - 1):
                order.refuse_gap(timeline, index - 1)
            continue
        earlier = seen.setdefault(wall[index], index)
        # Rows share a time in the hour that autumn repeats, and where they have only a date.
        if earlier != index and (not timeline.has_clock or (index - earlier) * timeline.usual_step <= HOUR):
            continue
        if earlier != index and timeline.has_dates:
            order.refuse_repeated(timeline.rows[index], timeline.label(index), timeline.rows[earlier])
        starts.append(index)
    return starts
