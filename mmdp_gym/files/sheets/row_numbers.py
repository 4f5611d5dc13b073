"""Columns that only number the rows, as pandas, R and databases write them. They are never content."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mmdp_gym.files.sheets.numerals import numbers_in
from mmdp_gym.files.sheets.sheet import Sheet, changes, plain

_TITLES = re.compile(r"|unnamed: \d+(?:\.\d+)?|\.\.\.\d+|index|idx|level 0|#|(?:row ?)?(?:id|nr|no|num|number)\.?|row")
# Larger whole numbers may be times, such as 20260302.
_LARGEST = 10_000_000
_LEAST_RUN = 8


def is_row_number_title(title: str) -> bool:
    """Having no title counts too."""
    return bool(_TITLES.fullmatch(plain(title)))


def could_number_rows(cells: list[str]) -> bool:
    """Whether these are small whole numbers that differ from row to row. They start again where tables were joined."""
    if not cells or (numbers := numbers_in(cells)) is None:
        return False
    return bool(((numbers >= 0) & (numbers < _LARGEST) & (numbers == np.floor(numbers))).all()) and changes(cells)


def row_number_columns(sheet: Sheet) -> list[int]:
    """Rows without a number, such as a total that was added later, are passed over."""
    columns: list[int] = []
    for column, title in enumerate(sheet.header.cells):
        is_leading = column == len(columns)
        if not is_row_number_title(title) or (title and not is_leading):
            continue
        cells = [cell for row in sheet.rows if (cell := row.cell(column))[:1].isdigit()]
        # Further right, a column may also be one of amounts that has lost its title.
        if 2 * len(cells) > len(sheet.rows) and could_number_rows(cells) and (is_leading or _counts_up(cells)):
            columns.append(column)
    return columns


def _counts_up(cells: list[str]) -> bool:
    numbers = numbers_in(cells)
    return numbers is not None and len(numbers) >= _LEAST_RUN and bool((np.diff(numbers) == 1).all())


def emptied(sheet: Sheet, columns: Collection[int]) -> Sheet:
    """The sheet with nothing in these columns. In a file, a row that had nothing else is blank, and so goes."""
    if not columns:
        return sheet
    rows = []
    for row in sheet.rows:
        cells = list(row.cells)
        for column in columns:
            if row.cell(column)[:1].isdigit():
                cells[column] = ""
        if any(cells) or not sheet.is_from_file:
            rows.append(row._replace(cells=tuple(cells)))
    return replace(sheet, rows=rows)
