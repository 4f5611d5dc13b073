"""Sessions in terms of episodes and steps. A stay is the part of one session that falls in one episode."""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, spans
from mmdp_gym.envs.sessions.ports import TIME_RESOLUTION, Ports
from mmdp_gym.envs.sessions.window import Window
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY, HOUR
from mmdp_gym.files.sheets.sessions import SessionTable

# Longer without any arrival is a gap in the records. A session that was never closed must not fill it with quiet days.
_MAX_DAYS_WITHOUT_ARRIVAL = 3


class Stays(NamedTuple):
    """An entry for each stay. Its car is plugged in at the start of each step from `first` up to `end`."""

    session: Ints
    port: Ints
    day: Ints
    """The date on which its episode starts, in days since 1970."""
    first: Ints
    end: Ints
    stated: Floats
    """The stated departure, in steps by the clock; NaN if there is none."""
    kwh: Floats
    """What the car needs, if it was charged in every step of its earlier stays."""
    last_step_kwh: Floats
    """What can flow in the last step, before the car leaves."""
    stays_on: Bools
    """Whether the car needed energy in an earlier episode, so that its need now depends on the plan."""

    def take(self, chosen: Ints | Bools) -> "Stays":
        return Stays._make(column[chosen] for column in self)


class Reach(NamedTuple):
    """For each session, the kWh that its port could deliver, up to what the car took, in ever less time."""

    while_plugged_in: Floats
    within_episodes: Floats
    within_steps: Floats
    meets_episode: Bools
    """Whether the car is there at any time from an episode's start to its end."""


def cut_into_stays(table: SessionTable, ports: Ports, window: Window) -> tuple[Stays, Reach]:
    valid = np.flatnonzero(ports.of_session >= 0)
    session, day = _days_touched(table, ports, valid, window)
    start = table.times.clock.instants_of(day * float(DAY) + window.start).first
    # When the clocks go forward, the next episode may start before this one has had all its steps.
    next_start = table.times.clock.instants_of((day + 1.0) * DAY + window.start).first
    length = np.minimum(window.horizon * window.step, next_start - start)
    arrival = (table.times.arrival[session] - start).clip(0, length)
    departure = (ports.departure[session] - start).clip(0, length)
    meets_episode = (arrival < length) & (departure > 0)
    first, end = (np.ceil(seconds / window.step).astype(np.int64) for seconds in (arrival, departure))
    has_steps = first < end
    if not has_steps.any():
        raise InputError(
            f"no car is plugged in at any step from {window.clock(0)} to {window.clock(window.horizon)}; "
            f"the times are {table.times.reading}"
        )

    kw = ports.kw[ports.of_session]
    plugged_in_kwh = kw * (ports.departure - table.times.arrival) / HOUR
    # A car that is charged throughout gets all its energy, even if that shows a stay some seconds longer.
    excess = table.kwh - plugged_in_kwh
    missing_seconds = np.round(excess / kw * HOUR)
    excess = np.where((excess > 0) & (missing_seconds <= TIME_RESOLUTION), excess, 0)
    step_kwh = kw[session] * window.step_hours
    last_step_kwh = np.minimum(step_kwh * (departure / window.step - (end - 1)) + excess[session], step_kwh)
    most = np.where(has_steps, (end - first - 1) * step_kwh + last_step_kwh, 0)
    most_before = _sums_before(most, session)
    stays = Stays(
        session,
        ports.of_session[session],
        day,
        first,
        end,
        stated=(table.times.stated_departure[session] - day * float(DAY) - window.start) / window.step,
        kwh=np.maximum(table.kwh[session] - most_before, 0),
        last_step_kwh=last_step_kwh,
        stays_on=(_sums_before(has_steps.astype(np.float64), session) > 0) & (table.kwh[session] > 0),
    )

    hours_in_episodes = np.bincount(session, departure - arrival, len(kw)) / HOUR
    in_steps = np.bincount(session, most, len(kw))
    in_episodes = np.maximum(kw * hours_in_episodes, in_steps)
    plugged_in = np.fmax(plugged_in_kwh + excess, in_episodes)
    reach = Reach(
        while_plugged_in=np.minimum(plugged_in, table.kwh),
        within_episodes=np.minimum(in_episodes, table.kwh),
        within_steps=np.minimum(in_steps, table.kwh),
        meets_episode=np.bincount(session, meets_episode, len(kw)) > 0,
    )
    return stays.take(has_steps), reach


def _days_touched(table: SessionTable, ports: Ports, sessions: Ints, window: Window) -> tuple[Ints, Ints]:
    """Pairs of a session and a day, in that order. A change of the clocks may add a day at either end."""

    def day_of(instants: Floats) -> Ints:
        return ((instants + table.times.clock.offsets_at(instants) - window.start) // DAY).astype(np.int64)

    first = day_of(table.times.arrival[sessions] - HOUR)
    counts = day_of(ports.departure[sessions] + HOUR) - first + 1
    session, day = sessions.repeat(counts), spans(first, counts)
    arrival_days = np.unique(day_of(table.times.arrival[sessions]))
    latest_arrival = arrival_days[(arrival_days.searchsorted(day, "right") - 1).clip(0)]
    is_on_record = day - latest_arrival <= _MAX_DAYS_WITHOUT_ARRIVAL
    return session[is_on_record], day[is_on_record]


def _sums_before(values: Floats, session: Ints) -> Floats:
    """For each entry, the sum of the earlier ones of its session."""
    before = np.append(0, values.cumsum()[:-1])
    result: Floats = before - before[session.searchsorted(session)]
    return result
