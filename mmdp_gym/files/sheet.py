"""A CSV table as spreadsheets and people save it. The names that its header must hold reveal its dialect."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from typing import NamedTuple

from mmdp_gym.errors import InputError
from mmdp_gym.files.numerals import is_figure
from mmdp_gym.files.source import shown
from mmdp_gym.files.text import decode

_DELIMITERS = (";", "\t", ",", "|")
# Windows' code pages, then those of Excel's "CSV (MS-DOS)" and "CSV (Macintosh)".
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850)),
    "macroman",
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HEADER_ROWS, _HEADER_CHARACTERS = 100, 1 << 18
_PADDING = " \u200b\ufeff\x1a"  # invisible: a zero-width space, a stray byte-order mark, the DOS end of file
_UNIT = re.compile(r"\s?[(\[][^()\[\]]*[)\]]$")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    delimiter: str
    """Empty for a table of one column."""
    header: Row
    name_of: dict[int, str]
    """The columns that hold one of the names asked for."""
    rows: list[Row]
    """The rows below the header, without blank ones and comments."""


class _Header(NamedTuple):
    has_figures: bool
    matches: int
    width: int
    row: Row
    delimiter: str
    code_page: str


def read_sheet(data: bytes, names: Sequence[str], most_rows: int) -> Sheet:
    """The table under the header that holds the most of `names`. Rows past `most_rows` are left unread."""
    if data.startswith(_WORKBOOKS):
        raise InputError("this is a workbook, not CSV; in the spreadsheet, use Save As and choose CSV")
    if not (text := decode(data, _CODE_PAGES[0])).strip():
        raise InputError("the file is empty")
    find = _Finder(names)
    # A code page matters only for matching names, so the one that matches the most is the file's.
    pages = _CODE_PAGES[: 1 if "".join(names).isascii() else None]
    heads = {decode(data, page)[:_HEADER_CHARACTERS]: page for page in pages}
    headers = [header for head, page in heads.items() for header in _headers(head, page, find)]
    if not headers:
        number, line = next((number, line) for number, line in enumerate(StringIO(text), 1) if line.strip())
        raise InputError(
            f"line {number}: found no header that names one of the resources {shown(names)}; "
            f"the file starts with {shown(line.strip())}"
        )
    best = max(headers, key=lambda header: (header.has_figures, header.matches, header.width, -header.row.line))
    name_of: dict[int, str] = {}
    for column, cell in enumerate(best.row.cells):
        if (name := find(cell)) is not None:
            if name in name_of.values():
                raise InputError(f"line {best.row.line}: two columns are named {shown(name)}")
            name_of[column] = name
    below = (row for row in _rows(decode(data, best.code_page), best.delimiter) if row.line > best.row.line)
    rows = list(islice((row for row in below if not row.cell(0).startswith(("# ", "##"))), most_rows))
    return Sheet(best.delimiter if best.width > 1 else "", best.row, name_of, rows)


def plain(name: str) -> str:
    """A name without its letter case, its spacing and the apostrophe that keeps a cell text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").removeprefix("'").split())


def without_unit(name: str) -> str:
    """`power` for `Power (kW)`."""
    return _UNIT.sub("", plain(name))


class _Finder:
    """The name that a header cell stands for: the same text if there is one, or else the only one like it."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = set(names)
        self._alike: dict[str, str | None] = {}
        for name in names:
            self._alike[plain(name)] = None if plain(name) in self._alike else name

    def __call__(self, cell: str) -> str | None:
        if cell in self._exact:
            return cell
        return self._alike.get(plain(cell), self._alike.get(without_unit(cell))) if cell else None


def _headers(head: str, code_page: str, find: _Finder) -> Iterator[_Header]:
    """Every row near the top that, split in some way, holds one of the names."""
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # if this is the file's delimiter, reading the table reports it
            rows.extend(islice(_rows(head, delimiter), _HEADER_ROWS))
        named = [[column for column, cell in enumerate(row.cells) if find(cell)] for row in rows]
        for index, (row, columns) in enumerate(zip(rows, named, strict=True)):
            if columns:
                # A title may be a name too, but it has no figures right below it, or below a row of units.
                below = [row.cell(columns[0]) for row in rows[index + 1 : index + 3]]
                has_figures = not any(named[index + 1 : index + 2]) and any(map(is_figure, below))
                yield _Header(has_figures, len(columns), len(row.cells), row, delimiter, code_page)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip(_PADDING).strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: not valid CSV: {error}") from None
