"""A car park's model and its recorded days, from a table of charging sessions.

Each station is an agent. Its state is `empty`, `full`, or a car's remaining steps of charging together with the class
of its stated departure. The model counts arrivals and departures by step. A recorded day has the same states, and
moves that are certain.
"""

import warnings
from collections.abc import Mapping
from datetime import time, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import DAY
from mmdp_gym.files.sheets.sessions import SessionTable, read_session_table
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous
from mmdp_gym.model.transitions import SparseRows

EMPTY, FULL, FIRST_NEED = range(3)
"""State `FIRST_NEED + (k - 1) * classes + c` has a car of class `c` that needs `k` more steps."""

_DEPARTURE_CLASSES = 4
# A count is pulled towards that of the whole car park, or of the whole day, as if it had this many more cases.
_PRIOR_CASES = 5.0
# Every state stays possible in every step, so that a plan says what to do in it.
_MIN_CHANCE = 1e-4
_MAX_SHARE_STAYING_ON = 0.1


def fit_sessions(
    sessions: Any,
    *,
    limit: ArrayLike,
    charger_kw: float,
    start: str | time = "00:00",
    end: str | time = "00:00",
    step_minutes: float = 30,
    held_out: float = 0.5,
    seed: int | None = 0,
    columns: Mapping[str, str] | None = None,
    zone: str | None = None,
) -> tuple[Problem, list[Problem]]:
    """Fit a car park to some days of a table of charging sessions, and record the other days for `calibrate`.

    The reward is the energy delivered, in kWh. A car can charge in each step at whose start it is plugged in. Days
    without any car are left out, so gaps in the records do not pass for quiet days.

    Example:
        >>> problem, days = fit_sessions("sessions.csv", limit=120, charger_kw=6.6, start="05:00", end="21:00")
        >>> plan = mmdp_gym.calibrate(problem, days)

    Args:
        sessions: a file or a data frame with a row for each session: the station, the arrival, the departure, the
            kWh and, if the driver stated one, the expected departure.
        limit: the kW that all stations share: one number, or one for each step.
        charger_kw: the power of a station while it charges.
        start: the time of day at which an episode starts.
        end: when it ends; on the next day, unless that is later than `start`.
        step_minutes: the length of a step.
        held_out: the share of the days that are recorded, and play no part in the fit.
        seed: of the random choice of those days.
        columns: the titles of the columns `station`, `arrival`, `departure`, `kwh` and `stated_departure`, where they
            are not the usual ones.
        zone: a time zone such as "Europe/Berlin", for times that are recorded with another offset, as in UTC.

    Returns:
        The fitted problem, and a problem for each held-out day, in order of date. Agents have their stations' names.
        A state's name gives the energy still needed and the stated departure, which is all that a charger must know.
    """
    held_out = number("held_out", held_out, 0, 1)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
    stays = Stays.of(read_session_table(sessions, columns=columns, zone=zone), Window.of(start, end, step_minutes))
    days = rng.permutation(np.unique(stays.day))
    n_held_out = min(round(held_out * len(days)), len(days) - 1)
    park = CarPark(stays, days[n_held_out:], number("charger_kw", charger_kw, 0, strict=True), limit)
    return park.fitted(), [park.recorded(day) for day in np.sort(days[:n_held_out]).tolist()]


class Window(NamedTuple):
    """The part of each day that is an episode. `start` counts from midnight, and both times are in seconds."""

    start: int
    step: int
    horizon: int

    @classmethod
    def of(cls, start: str | time, end: str | time, step_minutes: float) -> "Window":
        first, step = _seconds("start", start), round(60 * number("step_minutes", step_minutes, 1))
        length = (_seconds("end", end) - first) % DAY or DAY
        if length % step:
            raise InputError(f"the {length / 60:g} minutes from {start} to {end} are no multiple of {step / 60:g}")
        return cls(first, step, length // step)

    def clock(self, step: int) -> str:
        days, seconds = divmod(self.start + step * self.step, DAY)
        return f"{seconds // 3600:02}:{seconds % 3600 // 60:02}" + (f"{days:+}d" if days else "")


class Stays(NamedTuple):
    """For each session: its day since 1970, and its steps from `first` up to `end`. `stated` is in steps, or NaN."""

    window: Window
    stations: list[str]
    station: Ints
    day: Ints
    first: Ints
    end: Ints
    stated: Floats
    kwh: Floats

    @classmethod
    def of(cls, table: SessionTable, window: Window) -> "Stays":
        """A session belongs to the first episode in which its car can charge. One with no such episode is left out."""
        origin, second = np.datetime64(window.start, "s"), np.timedelta64(1, "s")
        times = table.arrival, table.departure, table.stated_departure
        arrival, departure, stated = ((moment - origin) / second for moment in times)
        day = np.ceil((arrival - (window.horizon - 1) * window.step) / DAY)
        first, end = (
            np.ceil((moment - day * DAY) / window.step).clip(0, window.horizon) for moment in (arrival, departure)
        )
        if not (kept := first < end).any():
            raise InputError(
                f"no car is plugged in at any step from {window.clock(0)} to {window.clock(window.horizon)}"
            )
        if (share := np.mean(departure > (day + 1) * DAY)) > _MAX_SHARE_STAYING_ON:
            warnings.warn(
                f"{share:.0%} of the cars are still plugged in when the next episode starts at {window.clock(0)}, and "
                "the days lack what they draw from then on; choose a start at which the car park is nearly empty",
                stacklevel=3,
            )
        stations, station = np.unique(table.station, return_inverse=True)
        station, day, first, end = (column[kept].astype(np.int64) for column in (station, day, first, end))
        stated = (stated[kept] - day * DAY) / window.step
        return cls(window, stations.tolist(), station, day, first, end, stated, table.kwh[kept])


class CarPark:
    """The states, which follow from the days to fit on, and the problems in those states."""

    def __init__(self, stays: Stays, fit_days: Ints, charger_kw: float, limit: ArrayLike) -> None:
        self._stays, self._n_days, self._fits = stays, len(fit_days), np.isin(stays.day, fit_days)
        self._horizon, self._resource = stays.window.horizon, Instantaneous("power", limit)
        self._kw, self._step_kwh = charger_kw, charger_kw * stays.window.step / 3600

        steps = np.ceil(np.round(stays.kwh / self._step_kwh, 9))
        self._max_need = int(np.clip(steps[self._fits].max(), 1, self._horizon))
        need = np.minimum(steps, self._max_need).astype(np.int64)
        stated = stays.stated[self._fits & ~np.isnan(stays.stated)]
        shares = np.arange(1, _DEPARTURE_CLASSES) / _DEPARTURE_CLASSES
        self._edges = (
            np.unique(np.round(np.quantile(stated, shares))).astype(np.int64) if len(stated) else np.empty(0, np.int64)
        )
        # A car without a stated departure joins the last class, as one that may stay long.
        self._class, self._n_classes = self._edges.searchsorted(stays.stated, side="right"), len(self._edges) + 1
        self._n_states = FIRST_NEED + self._max_need * self._n_classes
        self._state = np.where(need > 0, FIRST_NEED + (need - 1) * self._n_classes + self._class, FULL)

        states = np.arange(self._n_states)
        charged = np.where(states < FIRST_NEED, states, states - self._n_classes)
        charged[FIRST_NEED : FIRST_NEED + self._n_classes] = FULL
        self._after = np.column_stack([states, charged])
        self._charges = self._after != states[:, None]
        last_steps = (stays.kwh - (steps - 1) * self._step_kwh)[self._fits & (steps > 0)]
        self._rewards = self._step_kwh * self._charges
        self._rewards[FIRST_NEED : FIRST_NEED + self._n_classes, 1] = last_steps.mean() if len(last_steps) else 0
        self._state_names = self._names()

    def fitted(self) -> Problem:
        from scipy.sparse import coo_array

        stays, horizon, n_states = self._stays, self._horizon, self._n_states
        arrives, on_arrival, leaves = self._arrival_chances(), self._arrival_states(), self._departure_chances()
        step, state, action = np.indices((horizon, n_states, 2)).reshape(3, -1)
        row, occupied, following = np.arange(len(step)), state != EMPTY, np.minimum(step + 1, horizon - 1)
        gone, vacant = leaves[following, state][occupied], row[~occupied]
        rows = np.concatenate([row[occupied], row[occupied], vacant.repeat(n_states)])
        targets = [
            self._after[state, action][occupied],
            np.full(len(gone), EMPTY),
            np.tile(np.arange(n_states), len(vacant)),
        ]
        agents = []
        for name, chances in zip(stays.stations, arrives, strict=True):
            entering = chances[:, None] * on_arrival
            entering[:, EMPTY] = 1 - chances
            probability = np.concatenate([1 - gone, gone, entering[following[vacant]].ravel()])
            moves = coo_array((probability, (rows, np.concatenate(targets))), shape=(len(row), n_states))
            agents.append(self._agent(name, moves, entering[0]))
        return self._problem(agents)

    def recorded(self, day: int) -> Problem:
        stays, agents = self._stays, []
        today = np.flatnonzero(stays.day == day)
        for station, name in enumerate(stays.stations):
            own = today[stays.station[today] == station]
            # By step: the state that a departure or an arrival forces on the station, or -1.
            forced = np.full(self._horizon + 1, -1)
            forced[0] = forced[stays.end[own]] = EMPTY
            forced[stays.first[own]] = self._state[own]
            events = forced[1:, None, None] if len(own) else forced[1:2, None, None]
            targets = np.where(events < 0, self._after, events).ravel().astype(np.int32)
            moves = SparseRows(np.arange(len(targets) + 1), targets, np.ones(len(targets)))
            agents.append(self._agent(name, moves, int(forced[0])))
        return self._problem(agents)

    def _agent(self, name: str, moves: Any, initial: ArrayLike) -> AgentModel:
        allowed = self._charges | np.array([True, False])
        labels: dict[str, Any] = {"name": name, "state_names": self._state_names, "action_names": ("wait", "charge")}
        return AgentModel(moves, self._rewards, self._kw * self._charges, initial, allowed, **labels)

    def _problem(self, agents: list[AgentModel]) -> Problem:
        return Problem(agents, self._horizon, [self._resource], step_length=timedelta(seconds=self._stays.window.step))

    def _counts(self, group: Ints, n_groups: int) -> tuple[Floats, Floats, Floats]:
        """By group and step, on the days to fit on: the cars that arrive, that have just left, and that were there."""
        arrived, left = np.zeros((2, n_groups, self._horizon + 1))
        np.add.at(arrived, (group[self._fits], self._stays.first[self._fits]), 1)
        np.add.at(left, (group[self._fits], self._stays.end[self._fits]), 1)
        present_before = (arrived - left).cumsum(axis=1) - (arrived - left)
        return arrived[:, :-1], left[:, :-1], present_before[:, :-1]

    def _arrival_chances(self) -> Floats:
        """`(stations, steps)`: that an empty station has a car in that step."""
        arrived, _, present = self._counts(self._stays.station, len(self._stays.stations))
        empty = np.maximum(self._n_days - present, arrived)
        chances = _pulled(arrived, empty, _pulled(arrived.sum(axis=0), empty.sum(axis=0), 0.0))
        return chances.clip(_MIN_CHANCE, 1 - _MIN_CHANCE)

    def _arrival_states(self) -> Floats:
        """`(steps, states)`: the state in which a car arrives."""
        arrived = self._counts(self._state, self._n_states)[0].T
        overall = np.maximum(arrived.sum(axis=0) / arrived.sum(), _MIN_CHANCE)
        overall[EMPTY] = 0
        return _pulled(arrived, arrived.sum(axis=1, keepdims=True), overall / overall.sum())

    def _departure_chances(self) -> Floats:
        """`(steps, states)`: that the car of the step before has left."""
        _, left, present = self._counts(self._class, self._n_classes)
        overall = _pulled(left.sum(axis=0), present.sum(axis=0), left.sum() / max(present.sum(), 1))
        by_class = np.tile(_pulled(left, present, overall), (self._max_need, 1))
        return np.vstack([overall, overall, by_class]).T.clip(0, 1 - _MIN_CHANCE)

    def _names(self) -> list[str]:
        clocks = [self._stays.window.clock(edge) for edge in self._edges.tolist()]
        classes = [f", leaves before {clock}" for clock in clocks] + [f", leaves from {clocks[-1]}" if clocks else ""]
        needs = [f"needs up to {steps * self._step_kwh:.6g} kWh" for steps in range(1, self._max_need + 1)]
        return ["empty", "full", *(need + departure for need in needs for departure in classes)]


def _pulled(hits: Floats, cases: Floats, prior: Floats | float) -> Floats:
    """A frequency, pulled towards a prior where there are few cases."""
    return (hits + _PRIOR_CASES * prior) / (cases + _PRIOR_CASES)


def _seconds(name: str, moment: str | time) -> int:
    try:
        clock = (
            moment
            if isinstance(moment, time)
            else time.fromisoformat(moment.strip().zfill(5).replace("24:00", "00:00"))
        )
    except (ValueError, AttributeError):
        raise InputError(f"{name} is {moment!r}; give a time of day, such as '05:00'") from None
    if clock.tzinfo:
        raise InputError(f"{name} is {moment!r}; give the local time of day without an offset, and a zone if need be")
    return 3600 * clock.hour + 60 * clock.minute + clock.second
