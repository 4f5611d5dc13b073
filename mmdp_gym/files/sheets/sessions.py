"""A table of charging sessions: a row for each visit of a car to a station."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import one_of
from mmdp_gym.files.sheets.column_roles import is_utc
from mmdp_gym.files.sheets.moments import DAY
from mmdp_gym.files.sheets.numerals import StoredNumber, read_figures
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.sheet import Row, Sheet, check_cells, column_positions, plain
from mmdp_gym.files.sheets.stamps import date_readings, read_stamps, spelled_out
from mmdp_gym.files.sheets.steps import is_remark
from mmdp_gym.files.sheets.summer_time import utc_offsets
from mmdp_gym.files.source import shown
from mmdp_gym.frames import label_text

_TITLES = {
    "station": ("station", "station id", "stationID", "charger"),
    "arrival": ("arrival", "connection time", "connectionTime", "start"),
    "departure": ("departure", "disconnect time", "disconnectTime", "end"),
    "kwh": ("kwh", "energy", "delivered energy", "kWhDelivered"),
    "stated_departure": ("stated departure", "estimated departure", "requested departure"),
}
_TIMES = ("arrival", "departure", "stated_departure")
_NO_TIME = {"", "-", "nat", "nan", "na", "n/a", "#n/a", "none", "null"}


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
    chosen = {one_of("column", role, _TITLES): (title,) for role, title in (columns or {}).items()}
    with opened(source) as content:
        sheet = find_sheet(content, [title for titles in (_TITLES | chosen).values() for title in titles])
        at: dict[str, int] = {}
        for role, titles in (_TITLES | chosen).items():
            found = column_positions(sheet.header, titles, required=role in chosen)
            if len(found) != 1 and (found or role != "stated_departure"):
                sheet.header.refuse(f"found {len(found)} columns for the {role}; name one with columns=")
            if found:
                (at[role],) = found.values()
        rows = [row for row in sheet.rows if not is_remark(row, [at["arrival"], at["departure"]], [at["kwh"]])]
        if not rows:
            sheet.header.refuse("there are no sessions")
        check_cells(sheet, rows, at.values())
        cells = [row.cell(at["station"]) or row.refuse("this session has no station") for row in rows]
        stations = [
            label_text(float(cell)) if isinstance(cell, StoredNumber) and "." in cell else " ".join(cell.split())
            for cell in cells
        ]
        wall, instants = _times(sheet.header, rows, [at[role] for role in _TIMES if role in at], zone)
        _check_order(rows, stations, instants[0], instants[1])
        arrival, departure, stated = wall.round().astype("datetime64[s]")
        return SessionTable(stations, arrival, departure, stated, _energy(sheet, rows, at["kwh"]))


def _times(header: Row, rows: list[Row], columns: list[int], zone: str | None) -> tuple[Floats, Floats]:
    """`(3, sessions)` twice: by the local clocks, and as instants. All columns are read as one, so that they agree."""
    cells = [row.cell(column) for column in columns for row in rows]
    given = [index for index, cell in enumerate(cells) if index < 2 * len(rows) or plain(cell) not in _NO_TIME]
    places = [rows[index % len(rows)] for index in given]
    texts = [cells[index] or row.refuse("this session lacks a time") for index, row in zip(given, places, strict=True)]
    dates, clocks, offsets = read_stamps(places, spelled_out(texts))
    if not dates or not clocks.any():
        rows[0].refuse(f"{shown(texts[0])} needs both a date and a time of day")
    days, *others = date_readings(places, dates, ("dmy", "mdy", "ymd")).values()
    if others and (others[0] != days).any():
        index = int(np.argmax(others[0] != days))
        places[index].refuse(f"{shown(texts[index])} may have its day or its month first; put the year first")
    wall, instants = np.full((2, 3 * len(rows)), np.nan)
    wall[given] = instants[given] = days * DAY + clocks
    if offsets is None and all(is_utc(header.cell(column)) for column in columns[:2]):
        offsets = np.zeros(len(given))
    if offsets is not None:
        instants[given] -= offsets
        wall[given] = instants[given] + (utc_offsets(instants[given], zone) if zone else offsets)
    return wall.reshape(3, -1), instants.reshape(3, -1)


def _check_order(rows: list[Row], stations: list[str], arrival: Floats, departure: Floats) -> None:
    latest: dict[str, int] = {}
    for index in np.lexsort((departure, arrival)).tolist():
        row, station = rows[index], stations[index]
        if departure[index] < arrival[index]:
            row.refuse("the departure is before the arrival")
        if station in latest and arrival[index] < departure[latest[station]]:
            row.refuse(f"this session overlaps that of {rows[latest[station]].place}, at station {shown(station)}")
        latest[station] = index


def _energy(sheet: Sheet, rows: list[Row], column: int) -> Floats:
    if {"wh", "mwh"}.intersection(re.findall(r"\w+", plain(title := sheet.header.cell(column)))):
        sheet.header.refuse(f"convert the column {shown(title)} to kWh")
    kwh, _ = read_figures([row.cell(column) for row in rows], lambda index: rows[index].place, sheet.delimiter)
    for index in np.flatnonzero(~np.isfinite(kwh) | (kwh < 0)):
        rows[index].refuse(f"the energy {shown(rows[index].cell(column))} must be a number of kWh, at least 0")
    return kwh
