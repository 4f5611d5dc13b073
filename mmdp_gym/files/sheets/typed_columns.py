"""Some columns of a sheet, as numbers or as names."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.numerals import is_figure, read_figures
from mmdp_gym.files.sheets.sheet import Sheet, check_cells
from mmdp_gym.files.source import shown

_PADDED = re.compile(r"0\d")  # 007 is a name
_TRUTH_VALUES = {"false": "0", "true": "1"}


def typed_columns(sheet: Sheet, at: Mapping[str, int], labels: Collection[str]) -> dict[str, Floats | Sequence[str]]:
    """The column `at` each title. Those of `labels` hold names unless all are numbers, and the others hold numbers."""
    check_cells(sheet, sheet.rows, at.values())
    return {title: _typed(sheet, column, at.values(), is_label=title in labels) for title, column in at.items()}


def _typed(sheet: Sheet, column: int, all_columns: Collection[int], *, is_label: bool) -> Floats | Sequence[str]:
    def place(index: int) -> str:
        return sheet.place(sheet.rows[index], column)

    cells = [row.cell(column) for row in sheet.rows]
    if "" in cells:
        raise InputError(f"{place(cells.index(''))}: the cell is empty")
    distinct = set(cells)
    if not is_label or all(cell.lower() in _TRUTH_VALUES for cell in distinct):
        cells = [_TRUTH_VALUES.get(cell.lower(), cell) for cell in cells]
    elif any(_PADDED.match(cell) or not is_figure(cell) for cell in distinct):
        return [" ".join(cell.split()) for cell in cells]  # all kinds of spaces look alike
    others = (row.cell(other) for row in sheet.rows for other in all_columns)
    numbers, _ = read_figures(cells, place, sheet.delimiter, others)
    if (is_text := np.isnan(numbers)).any():
        index = int(is_text.argmax())
        raise InputError(f"{place(index)}: {shown(cells[index])} is not a number")
    return numbers
