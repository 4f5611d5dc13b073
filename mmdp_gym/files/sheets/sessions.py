"""A table of charging sessions: a row for each visit of a car to a station."""

import re
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.numerals import StoredNumber, read_figures
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.session_faults import Cause, Fault
from mmdp_gym.files.sheets.session_times import SessionTimes, read_times
from mmdp_gym.files.sheets.sheet import MissingHeaderError, Row, Sheet, check_cells, column_positions, plain
from mmdp_gym.files.sheets.steps import is_remark
from mmdp_gym.files.source import shown
from mmdp_gym.frames import label_text

SessionColumns: TypeAlias = Mapping[str, str | Sequence[str]]

TITLES = {
    "station": ("station", "station id", "stationID", "charger"),
    "arrival": ("arrival", "connection time", "connectionTime", "start"),
    "departure": ("departure", "disconnect time", "disconnectTime", "end"),
    "kwh": ("kwh", "energy", "delivered energy", "kWhDelivered"),
    "stated_departure": ("stated departure", "estimated departure", "requested departure"),
}
"""Each role, with its usual titles."""
NAME_SEPARATOR = " / "
"""Between the parts of a station's name that stand in several columns."""

# The first that matches a title counts.
_UNITS = {
    "kWh": re.compile(r"(?i:kw[ .·-]?h|kilowatt)"),
    "MWh": re.compile(r"(?i:mwh|megawatt)"),
    "Wh": re.compile(r"Wh(?![a-z])|(?i:wh(?![a-z])|watt[ _-]?hour)"),
}
_WH_IN = {"Wh": 1, "kWh": 1000, "MWh": 1_000_000}
_TITLES_SHOWN = 40
# A narrower row above the table is a heading.
_FEWEST_COLUMNS = 4


class SessionTable(NamedTuple):
    """An entry for each session, whether it is valid or not."""

    rows: list[Row]
    station: list[str]
    times: SessionTimes
    kwh: Floats
    """0 where the cell holds no finite number."""
    faults: dict[int, Fault]
    """What a row shows to be wrong by itself."""
    titles: dict[str, tuple[str, ...]]
    """The columns that were read, by role."""
    energy_unit: str
    n_remarks: int
    """Rows that are no sessions, such as totals."""
    n_without_energy: int


def read_session_table(
    source: object,
    *,
    columns: SessionColumns | None = None,
    zone: str | tzinfo | None = None,
    worksheet: str | None = None,
) -> SessionTable:
    """The sessions in a file or a data frame. `columns` gives one or several titles for some of the roles."""
    chosen = _chosen_titles({} if columns is None else columns)
    with opened(source) as content:
        try:
            sheet = find_sheet(content, [title for titles in (TITLES | chosen).values() for title in titles], worksheet)
        except MissingHeaderError as error:
            filled = [list(filter(None, words)) for words in error.found]
            titles = next((words for words in filled if len(words) >= _FEWEST_COLUMNS), filled[0] if filled else [])
            _refuse_titles("found no header of a table of sessions", "station", titles)
        at = {role: _positions(sheet.header, role, chosen.get(role)) for role in TITLES}
        rows = [row for row in sheet.rows if not is_remark(row, at["arrival"] + at["departure"], at["kwh"])]
        if not rows:
            sheet.header.refuse("there are no sessions")
        check_cells(sheet, rows, [column for positions in at.values() for column in positions])

        stations = [_station(row, at["station"]) for row in rows]
        times = read_times(sheet.header, rows, at, stations, zone)
        units = [_unit(sheet, rows[0], column) for column in at["kwh"]]
        kwh = np.sum([_energy(sheet, rows, *pair) for pair in zip(at["kwh"], units, strict=True)], axis=0)

    faults = dict(times.faults)
    for index in np.flatnonzero(~np.isfinite(kwh) | (kwh < 0)).tolist():
        faults.setdefault(index, Fault(Cause.BAD_ENERGY, f"the energy is {shown(rows[index].text(at['kwh']))}"))
    for index in (index for index, station in enumerate(stations) if not station):
        faults.setdefault(index, Fault(Cause.NO_STATION, "the cell is empty"))
    return SessionTable(
        rows,
        stations,
        times,
        np.where(np.isfinite(kwh), kwh, 0),
        faults,
        titles={role: tuple(map(sheet.header.cell, positions)) for role, positions in at.items() if positions},
        energy_unit=" and ".join(dict.fromkeys(units)),
        n_remarks=len(sheet.rows) - len(rows),
        n_without_energy=int(np.count_nonzero(~np.isfinite(kwh))),
    )


def _chosen_titles(columns: SessionColumns) -> dict[str, tuple[str, ...]]:
    if not isinstance(columns, Mapping):
        raise InputError(f"columns must map roles to titles, as in {{'station': 'Post'}}, not be {shown(columns)}")
    chosen = {}
    for role, given in columns.items():
        titles = tuple(map(str, given)) if isinstance(given, list | tuple) else (str(given),)
        if not titles or len(set(titles)) < len(titles):
            raise InputError(f"columns gives {shown(given)} for {shown(role)}; give a title, or several different ones")
        chosen[one_of("column", role, TITLES)] = titles
    return chosen


def _positions(header: Row, role: str, chosen: tuple[str, ...] | None) -> list[int]:
    found = column_positions(header, chosen or TITLES[role])
    if missing := [title for title in chosen or () if title not in found]:
        _refuse_titles(f"{header.place}: there is no column {shown(missing[0])}", role, header.cells)
    if not chosen and len(found) != 1 and (found or role != "stated_departure"):
        _refuse_titles(f"{header.place}: found {len(found)} columns for the {role}", role, header.cells)
    return list(found.values())


def _refuse_titles(cause: str, role: str, titles: Sequence[str]) -> NoReturn:
    listed = ", ".join(shown(title.strip('"')) for title in titles[:_TITLES_SHOWN])
    if len(titles) > _TITLES_SHOWN:
        listed += ", ..."
    raise InputError(
        f"{cause}; the titles are {listed}. Name those of the station, arrival, departure and kwh with columns=, "
        f"as in columns={{{role!r}: 'TITLE'}}"
    ) from None


def _station(row: Row, columns: list[int]) -> str:
    """Empty if the first of its cells is."""
    cells = [row.cell(column) for column in columns]
    parts = [label_text(float(cell)) if isinstance(cell, StoredNumber) and "." in cell else cell for cell in cells]
    return " ".join(NAME_SEPARATOR.join(filter(None, parts)).split()) if parts[0] else ""


def _unit(sheet: Sheet, first_session: Row, column: int) -> str:
    """From the title, or from a row of units below it."""
    above = sheet.rows[: sheet.rows.index(first_session)]
    for text in (row.cell(column) for row in [*above, sheet.header]):
        for unit, pattern in _UNITS.items():
            if pattern.search(text):
                return unit
    return "kWh"


def _energy(sheet: Sheet, rows: list[Row], column: int, unit: str) -> Floats:
    """In kWh; NaN where there is no number. A cell may repeat its column's unit."""
    cells = [row.cell(column) for row in rows]
    for index, cell in enumerate(cells):
        if cell[-1:] in ("h", "H"):
            cells[index] = plain(cell).removesuffix(unit.lower()).strip()
    others = (cell for row in rows for cell in row.cells)
    amounts, _ = read_figures(cells, lambda index: sheet.place(rows[index], column), sheet.delimiter, others)
    return amounts if unit == "kWh" else amounts * _WH_IN[unit] / _WH_IN["kWh"]
