"""Which sessions are valid, and at which port each takes place. A port charges one car at a time, and is an agent."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.moments import HOUR
from mmdp_gym.files.sheets.session_faults import Cause, Fault
from mmdp_gym.files.sheets.sessions import NAME_SEPARATOR, SessionTable
from mmdp_gym.files.source import shown
from mmdp_gym.frames import label_text

_Value = TypeVar("_Value")
ByStation: TypeAlias = _Value | Mapping[str, _Value]

OTHER_STATIONS = "*"
TIME_RESOLUTION = 60
"""Many tables drop the seconds, so a stay may have been this much longer."""

_BRIEF_OVERLAP = 5 * 60
# A rapid charger among ordinary ones stays below this many times their power, and Wh taken for kWh lie far above it.
_IMPOSSIBLE_FACTOR = 10
_MAX_PORTS = 1000


class Ports(NamedTuple):
    """The agents, and the sessions at them."""

    names: list[str]
    kw: Floats
    of_session: Ints
    """-1 for a session that is left out."""
    departure: Floats
    """For each session, with brief overlaps trimmed."""
    faults: dict[int, Fault]


def assign_ports(table: SessionTable, charger_kw: ByStation[float], ports: ByStation[int]) -> Ports:
    stations = sorted(set(table.station) - {""})
    kw = _by_station("charger_kw", charger_kw, stations, lambda name, value: number(name, value, 0, strict=True))
    if isinstance(ports, Mapping):
        ports = {OTHER_STATIONS: 1, **ports}
    n_ports = _by_station("ports", ports, stations, lambda name, value: whole_number(name, value, most=_MAX_PORTS))
    faults = _repeats(table, n_ports) | _impossible_energies(table, kw) | table.faults

    first_port = dict(zip(stations, offsets(list(n_ports.values())).tolist(), strict=False))
    occupancy = _Occupancy(table, faults, sum(n_ports.values()))
    for index in np.lexsort((table.times.departure, table.times.arrival)).tolist():
        if index not in faults:
            station = table.station[index]
            occupancy.plug_in(index, range(first_port[station], first_port[station] + n_ports[station]))

    names = [
        station if count == 1 else f"{station} port {port + 1}"
        for station, count in n_ports.items()
        for port in range(count)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"both a station and a port would be named {shown(repeated[0])}; rename the station")
    port_kw = np.repeat(list(kw.values()), list(n_ports.values()))
    return Ports(names, port_kw, np.array(occupancy.port_of), np.array(occupancy.departure), faults)


def refuse_faults(table: SessionTable, ports: Ports, *, skip_invalid: bool) -> None:
    """Raise one error that counts all invalid sessions, unless they may be skipped and are the exception."""
    counts = Counter(fault.cause for fault in ports.faults.values())
    is_wrong_unit = 2 * counts[Cause.IMPOSSIBLE_ENERGY] > np.count_nonzero(table.kwh)
    can_skip = (ports.of_session >= 0).any() and not is_wrong_unit
    if not counts or (skip_invalid and can_skip):
        return
    examples: dict[Cause, str] = {}
    for index, fault in sorted(ports.faults.items()):
        doubt = ", in the hour that repeats at the change of the clocks" if table.times.is_in_doubt[index] else ""
        examples.setdefault(fault.cause, f"{table.rows[index].place}{doubt}: {fault.detail}")
    kinds = "; ".join(f"{counts[cause]:,} with {cause.value} ({example})" for cause, example in examples.items())
    way_out = "Give skip_invalid=True to read the rest" if can_skip else "Too few are left for skip_invalid=True"
    raise InputError(f"invalid sessions, {len(ports.faults):,} of {len(table.rows):,}: {kinds}. {way_out}")


def _by_station(
    name: str, given: ByStation[_Value], stations: list[str], check: Callable[[str, object], _Value]
) -> dict[str, _Value]:
    """A key is a station's name, or the first part of it, such as the post of a socket."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(stations, check(name, given))
    values = {_station_key(key): check(f"{name} of {shown(key)}", value) for key, value in given.items()}
    key_of = {}
    for station in stations:
        keys = [key for key in (station, station.split(NAME_SEPARATOR)[0], OTHER_STATIONS) if key in values]
        if not keys:
            raise InputError(f"{name} lacks station {shown(station)}; add it, or {OTHER_STATIONS!r} for all others")
        key_of[station] = keys[0]
    unused = values.keys() - key_of.values() - {OTHER_STATIONS}
    if unused and OTHER_STATIONS in key_of.values():  # a misspelt name would pass for one of the others
        raise InputError(f"{name} names {shown(min(unused))}, which is none of the stations {shown(stations)}")
    return {station: values[key] for station, key in key_of.items()}


def _station_key(key: object) -> str:
    return NAME_SEPARATOR.join(map(label_text, key if isinstance(key, tuple) else [key]))


def _repeats(table: SessionTable, n_ports: Mapping[str, int]) -> dict[int, Fault]:
    faults = {}
    first_with: dict[object, int] = {}
    sessions = zip(
        table.station, table.times.arrival.tolist(), table.times.departure.tolist(), table.kwh.tolist(), strict=True
    )
    for index, session in enumerate(sessions):
        if index in table.faults:
            continue
        # At two ports, two cars may do the very same. Any other cell, such as a session's number, tells them apart.
        key = session if n_ports[session[0]] == 1 else tuple(table.rows[index].cells)
        if (first := first_with.setdefault(key, index)) != index:
            faults[index] = Fault(Cause.REPEATED, f"it repeats {table.rows[first].place}")
    return faults


def _impossible_energies(table: SessionTable, kw_of: Mapping[str, float]) -> dict[int, Fault]:
    kw = np.array([kw_of.get(station, np.nan) for station in table.station])
    hours = (table.times.departure - table.times.arrival) / HOUR
    most = _IMPOSSIBLE_FACTOR * kw * (hours + TIME_RESOLUTION / HOUR)
    return {
        index: Fault(
            Cause.IMPOSSIBLE_ENERGY,
            f"{table.kwh[index]:g} kWh cannot flow in {hours[index]:.3g} h at {kw[index]:g} kW; check charger_kw, "
            "and if the energy is in Wh, say so in its title",
        )
        for index in np.flatnonzero(table.kwh > most).tolist()
    }


class _Occupancy:
    """Takes the sessions in order of arrival, and adds their overlaps to `faults`."""

    def __init__(self, table: SessionTable, faults: dict[int, Fault], n_ports: int) -> None:
        self._table = table
        self._faults = faults
        self._arrival: list[float] = table.times.arrival.tolist()
        self.departure: list[float] = table.times.departure.tolist()
        self.port_of = [-1] * len(table.rows)
        self._latest = [-1] * n_ports
        """For each port, its latest session."""

    def plug_in(self, session: int, ports: range) -> None:
        """A car takes the first port that is free."""
        if self.departure[session] == self._arrival[session]:  # it blocks no port
            self.port_of[session] = ports[0]
            return
        port = next((port for port in ports if self._is_free(port, self._arrival[session])), None)
        if port is None:
            port = self._make_room(session, (self._latest[port] for port in ports))
        if port is not None:
            self.port_of[session] = port
            self._latest[port] = session

    def _is_free(self, port: int, instant: float) -> bool:
        return self._latest[port] < 0 or self.departure[self._latest[port]] <= instant

    def _make_room(self, session: int, present: Iterable[int]) -> int | None:
        """The port that a trim or a removal frees; None if `session` itself is left out."""
        by_departure = sorted(present, key=self.departure.__getitem__)
        soonest, latest = by_departure[0], by_departure[-1]
        arrival, departure = self._arrival[session], self.departure[session]
        if self._arrival[soonest] < arrival and self.departure[soonest] <= min(arrival + _BRIEF_OVERLAP, departure):
            overlap = f"it overlaps {self._table.rows[session].place} by {self.departure[soonest] - arrival:g} s"
            self._faults[soonest] = Fault(Cause.BRIEF_OVERLAP, overlap)
            self.departure[soonest] = arrival
            return self.port_of[soonest]
        # Of two sessions, the one that ends later goes, since a missed unplugging overlaps all that follow.
        # A failed attempt of some moments displaces nothing.
        if self.departure[latest] <= departure or departure - arrival <= _BRIEF_OVERLAP:
            self._leave_out(session, latest)
            return None
        port = self.port_of[latest]
        self._leave_out(latest, session)
        return port

    def _leave_out(self, session: int, other: int) -> None:
        self.port_of[session] = -1
        self._faults[session] = Fault(
            Cause.OVERLAP,
            f"it overlaps {self._table.rows[other].place}, at station {shown(self._table.station[session])}; for "
            "several cars at once, give the number as ports=, or add the socket's column to the station's in columns=",
        )
