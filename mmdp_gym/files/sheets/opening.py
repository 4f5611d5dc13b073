"""Opening a sheet. A file's content tells whether it is CSV, zipped CSV, Parquet or a workbook."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast

from mmdp_gym.errors import InputError
from mmdp_gym.files.containers import unzipped
from mmdp_gym.files.parquet import PARQUET, read_parquet
from mmdp_gym.files.sheets.csv_sheet import read_csv
from mmdp_gym.files.sheets.sheet import Row, Sheet, cell_text
from mmdp_gym.files.sheets.workbook import WORKBOOK, read_workbook
from mmdp_gym.files.source import FilePath, reading, shown
from mmdp_gym.files.text import read_bytes
from mmdp_gym.frames import column_values, frame_columns, is_frame, table_columns


@contextmanager
def opened(source: object) -> Iterator[object]:
    """A data frame, a mapping of columns, or a file's bytes. Errors in the block then start with the file's name."""
    if is_frame(source) or isinstance(source, Mapping):
        yield source
        return
    with reading(cast(FilePath, source)) as file:
        data = unzipped(read_bytes(file, "bytes of text"))
        yield read_parquet(data) if data.startswith(PARQUET) else data


def find_sheet(content: object, titles: Sequence[str], worksheet: str | None = None) -> Sheet:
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
