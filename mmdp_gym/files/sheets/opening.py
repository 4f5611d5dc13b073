"""Opening a sheet. A file's content tells whether it is CSV, zipped CSV, Parquet or a workbook."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mmdp_gym.errors import InputError
from mmdp_gym.files.containers import PARQUET, read_parquet, unzipped
from mmdp_gym.files.sheets.csv_sheet import read_csv
from mmdp_gym.files.sheets.numerals import is_figure, read_figures
from mmdp_gym.files.sheets.sheet import Row, Sheet, cell_text, check_cells, column_positions
from mmdp_gym.files.sheets.workbook import WORKBOOK, read_workbook
from mmdp_gym.files.source import FilePath, reading, shown
from mmdp_gym.files.text import read_bytes
from mmdp_gym.frames import column_values, frame_columns, is_frame, table_columns

_PADDED = re.compile(r"0\d")  # 007 is a name


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """A data frame, a mapping of columns, or a file's bytes. Errors in the block then start with the file's name."""
    if is_frame(source) or isinstance(source, Mapping):
        yield source
        return
    with reading(source) as file:
        data = unzipped(read_bytes(file, "bytes of text"))
        yield read_parquet(data) if data.startswith(PARQUET) else data


def read_columns(path: FilePath, titles: Sequence[str], optional: Sequence[str]) -> Any:
    """A file's table by title, with numbers and booleans where a whole column has them."""
    with opened(path) as content:
        if is_frame(content):
            return content
        sheet = find_sheet(content, titles)
        at = column_positions(sheet.header, titles, required=True) | column_positions(sheet.header, optional)
        check_cells(sheet, sheet.rows, at.values())
        return {title: _typed(sheet, column, at.values()) for title, column in at.items()}


def _typed(sheet: Sheet, column: int, columns: Iterable[int]) -> Any:
    cells = [row.cell(column) for row in sheet.rows]
    if "" in cells:
        raise InputError(f"{sheet.place(sheet.rows[cells.index('')], column)}: the cell is empty")
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return [cell.lower() == "true" for cell in cells]
    if not all(is_figure(cell) and not _PADDED.match(cell) for cell in set(cells)):
        return [" ".join(cell.split()) for cell in cells]  # all kinds of spaces look alike
    others = (row.cell(at) for row in sheet.rows for at in columns)
    return read_figures(cells, lambda index: sheet.place(sheet.rows[index], column), sheet.delimiter, others)[0]


def find_sheet(content: Any, titles: Sequence[str], worksheet: str | None = None) -> Sheet:
    """The table in what was `opened`: in a file, the one under the header that holds the most of `titles`."""
    if isinstance(content, bytes) and content.startswith(WORKBOOK):
        return read_workbook(content, titles, worksheet)
    if worksheet is not None:
        kind = "CSV" if isinstance(content, bytes) else "a table"
        raise InputError(f"this is {kind}, not a workbook, so it has no worksheet {shown(worksheet)}")
    if isinstance(content, bytes):
        return read_csv(content, titles)
    columns = table_columns(content)
    if not all(hasattr(column, "__len__") for _, column in columns) or len({len(column) for _, column in columns}) != 1:
        raise InputError("a table needs columns of equal length")
    values = (column_values(frame_columns(column)[-1][1]) if is_frame(column) else column for _, column in columns)
    cells = zip(*(map(cell_text, column) for column in values), strict=True)
    rows = [Row(index, row, "row") for index, row in enumerate(cells)]
    return Sheet("table", None, Row(-1, [cell_text(title) for title, _ in columns], "row"), rows)
