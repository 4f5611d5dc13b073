"""A table of charging sessions: a row for each visit of a car to a station."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.opening import open_sheet
from mmdp_gym.files.sheets.sheet import without_unit
from mmdp_gym.files.source import reading

_TITLES = {
    "station": ("station", "station id", "charger"),
    "arrival": ("arrival", "connection time", "start"),
    "departure": ("departure", "disconnect time", "end"),
    "kwh": ("kwh", "energy", "delivered energy"),
    "stated_departure": ("stated departure", "estimated departure", "requested departure"),
}


class SessionTable(NamedTuple):
    """Equally long columns. Times are `datetime64[s]`, as local clocks showed them."""

    station: list[str]
    arrival: NDArray[np.datetime64]
    departure: NDArray[np.datetime64]
    stated_departure: NDArray[np.datetime64]
    """NaT where the driver stated none."""
    kwh: Floats


def read_session_table(
    source: Any, *, columns: Mapping[str, str] | None = None, zone: str | None = None
) -> SessionTable:
    """The sessions in a file or a data frame. `columns` gives the titles of the fields of `SessionTable`."""
    wanted = {role: (without_unit(columns[role]),) if role in (columns or {}) else _TITLES[role] for role in _TITLES}  # type: ignore[index]
    if hasattr(source, "columns"):
        table = {title: list(map(str, source[title])) for title in source.columns}
    else:
        with reading(source) as file:
            sheet = open_sheet(file, [title for titles in wanted.values() for title in titles], "give columns=")
        table = {title: [row.cell(index) for row in sheet.rows] for index, title in enumerate(sheet.header.cells)}
    cells = {}
    for role, titles in wanted.items():
        found = [title for title in table if without_unit(title) in titles]
        if len(found) != 1 and (found or role != "stated_departure"):
            raise InputError(f"found {len(found)} columns for the {role}; name one with columns=")
        cells[role] = table[found[0]] if found else [""] * len(cells["station"])

    def local(cell: str) -> datetime | None:
        if cell in ("", "NaT", "nan", "None"):
            return None
        time = datetime.fromisoformat(cell)
        return (time.astimezone(ZoneInfo(zone)) if zone and time.tzinfo else time).replace(tzinfo=None)

    arrival, departure, stated = (
        np.array(list(map(local, cells[role])), "datetime64[s]")
        for role in ("arrival", "departure", "stated_departure")
    )
    starts, ends = ([datetime.fromisoformat(cell) for cell in cells[role]] for role in ("arrival", "departure"))
    latest: dict[str, int] = {}
    for row in sorted(range(len(starts)), key=lambda row: (starts[row], ends[row])):
        if ends[row] < starts[row]:
            raise InputError(f"row {row}: the departure is before the arrival")
        if (station := cells["station"][row]) in latest and starts[row] < ends[latest[station]]:
            raise InputError(f"rows {latest[station]} and {row}: two sessions overlap at station {station!r}")
        latest[station] = row
    return SessionTable(cells["station"], arrival, departure, stated, np.array(cells["kwh"], np.float64))
