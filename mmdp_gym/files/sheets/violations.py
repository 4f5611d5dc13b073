"""The record of violations from a sheet: a row for each day on which a plan has run."""

from collections.abc import Container
from datetime import date, timedelta
from itertools import pairwise

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.numerals import parse_figure
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.sheet import MissingHeaderError, Row, check_cells, column_positions, plain
from mmdp_gym.files.sheets.stamps import date_readings, read_stamps, spelled_out
from mmdp_gym.files.source import FilePath, shown

_TITLES = ("date", "violated")
_ANSWERS = {"yes": True, "true": True, "y": True, "no": False, "false": False, "n": False}
_EPOCH = date(1970, 1, 1)


def read_violations(path: FilePath, known: Container[date]) -> dict[date, bool]:
    """Whether each date had a violation, oldest first. The `known` dates settle whether 01/02 is in January."""
    with opened(path) as content:
        try:
            sheet = find_sheet(content, _TITLES)
        except MissingHeaderError as error:
            raise InputError(f"{error}; start with the line date,violated") from None
        column = column_positions(sheet.header, _TITLES, required=True)
        check_cells(sheet, sheet.rows, column.values())
        if not sheet.rows:
            return {}
        dates = _dates(sheet.rows, column["date"], known)
        for (earlier, later), row in zip(pairwise(dates), sheet.rows[1:], strict=True):
            if later == earlier:
                row.refuse(f"{later} has two rows; give one for each day")
            if later < earlier:
                row.refuse(f"the days are out of order: {later} follows {earlier}; give the oldest first")
        return {day: _answer(row, column["violated"]) for day, row in zip(dates, sheet.rows, strict=True)}


def _dates(rows: list[Row], column: int, known: Container[date]) -> list[date]:
    for row in rows:
        if not row.cell(column):
            row.refuse("the date is missing")
    texts = read_stamps(rows, spelled_out([row.cell(column) for row in rows])).dates
    if not texts:
        rows[0].refuse(f"{shown(rows[0].cell(column))} is no date; write it as 2026-01-20")
    readings = {
        tuple(_EPOCH + timedelta(days=day) for day in days.tolist())
        for days in date_readings(rows, texts, ("dmy", "mdy", "ymd")).values()
    }
    # A record ends with the latest day, and its days follow one another.
    ranked = sorted(readings, key=lambda days: (-sum(day in known for day in days), days[-1] - days[0], days))
    best = ranked[0]
    for other in ranked[1:]:
        if all(day in known for day in other) and other[-1] - other[0] == best[-1] - best[0]:
            rows[-1].refuse(f"{shown(texts[-1])} may be {best[-1]} or {other[-1]}; write it as one of those")
    return list(best)


def _answer(row: Row, column: int) -> bool:
    cell = row.cell(column)
    if plain(cell) in _ANSWERS:
        return _ANSWERS[plain(cell)]
    number = parse_figure(cell, "," if "," in cell else ".")
    if number not in (0, 1):
        row.refuse(f"violated is {shown(cell) if cell else 'empty'}; write yes or no, true or false, or 1 or 0")
    return number == 1
