"""A table of text cells, whatever file it came from, and how to find its header."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from itertools import islice, pairwise
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.numerals import StoredNumber, is_figure
from mmdp_gym.files.sizes import MAX_SIZES, check_size
from mmdp_gym.files.source import shown

HEADER_ROWS = 100
"""The header is looked for among this many rows that are not blank."""
UNCOMPUTED = "#UNCOMPUTED"
"""The text of a formula that has no value yet."""
COMMENT_MARKS = "# ", "##"

_Item = TypeVar("_Item")
_SAMPLE = 2000
_NUMBERS = (float, int, Decimal, np.floating, np.integer)
_PADDING = " \u200b\ufeff\x1a"  # invisible: a zero-width space, a stray byte-order mark, the DOS end of file
_MAX_TITLE_LENGTH = 100
_ALIKE = 0.7  # difflib's ratio: one wrong letter in four is a slip
_UNIT = re.compile(r"\s?[(\[][^()\[\]]*[)\]]$")
_MARKED_LABEL = re.compile(r"#+ ?(?:\w*\d\w*|\w)?")
_WRITTEN_TIME = re.compile(r"\d[\d :./+TZ-]+")
_stored_number = lru_cache(maxsize=1 << 14, typed=True)(StoredNumber)  # a long column repeats its values


class MissingHeaderError(InputError):
    """No row near the top holds any of the titles."""

    found: Sequence[Sequence[str]] = ()
    """What each of those rows holds instead."""


class StoredTime(str):
    """A cell that a workbook or a data frame holds as a time. At midnight it shows only its date."""

    __slots__ = ()


class Row(NamedTuple):
    line: int
    cells: Sequence[str]
    """In a long table a tuple, which the garbage collector passes over."""
    unit: str = "line"
    """A data frame has rows, counted from 0."""

    @property
    def place(self) -> str:
        return f"{self.unit} {self.line}" if self.line >= 0 else "the table"

    def cell(self, column: int) -> str:
        try:
            return self.cells[column]
        except IndexError:
            return ""

    def text(self, columns: Iterable[int]) -> str:
        """Some cells as one text, such as a date and a time."""
        return " ".join(filter(None, map(self.cell, columns)))

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")


@dataclass(frozen=True)
class Sheet:
    form: str
    """What kind of file this is, in words."""
    delimiter: str | None
    """Empty for text of one column, and None for what is not text."""
    header: Row
    rows: list[Row]
    """The rows below the header, without blank ones and comments."""

    @property
    def is_from_file(self) -> bool:
        """Whether it was text or a workbook, and not a data frame, whose header has no line."""
        return self.header.line >= 0

    def place(self, row: Row, column: int) -> str:
        return f"{row.place}, column {shown(self.header.cell(column))}"


class Header(NamedTuple):
    """A row that may be the header, after what speaks for it. The greatest one is."""

    has_figures: bool
    matches: int
    width: int
    height: int
    row: Row


class TitleFinder:
    """The title that a header cell stands for: the same text if there is one, or else the only one like it."""

    def __init__(self, titles: Iterable[str]) -> None:
        self._exact = set(titles)
        self._alike: dict[str, str | None] = {}
        for title in self._exact:
            self._alike[plain(title)] = None if plain(title) in self._alike else title

    def __call__(self, cell: str) -> str | None:
        if cell in self._exact:
            return cell
        return self._alike.get(plain(cell), self._alike.get(without_unit(cell))) if cell else None

    def alike(self, cell: str) -> str | None:
        """The only title that differs from the cell in no more than letter case and spacing."""
        return self._alike.get(plain(cell))


def plain(name: str) -> str:
    """A name without its letter case, its spacing and the apostrophe that keeps a cell text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").removeprefix("'").split())


def without_unit(name: str) -> str:
    """`power` for `Power (kW)`."""
    return _UNIT.sub("", plain(name))


def trimmed(cell: str) -> str:
    """Also with its accents in one form, since they can be typed in two ways that look the same."""
    return unicodedata.normalize("NFC", cell.strip(_PADDING).strip())


def cell_text(value: object) -> str:
    """A value in a workbook or a data frame."""
    if isinstance(value, _NUMBERS) and not isinstance(value, bool):
        is_nan = value != value
        return "" if is_nan else _stored_number(value)
    if isinstance(value, datetime):  # times that were filled down drift by fractions of a second
        if value.tzinfo and (offset := value.utcoffset()) is not None:
            value = value.replace(tzinfo=timezone(offset))  # a sum would forget which of two equal clock times it is
        moment = (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        return StoredTime(moment.removesuffix(":00").removesuffix(" 00:00"))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        sign = "-" if value.days < 0 else ""
        return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")
    return "" if value is None else trimmed(str(value))


def sample(items: list[_Item]) -> list[_Item]:
    """Enough of a long column to tell what it holds."""
    return items[:: len(items) // _SAMPLE + 1]


def changes(values: Sequence[object]) -> bool:
    """Whether the values mostly differ from one row to the next, unlike a date that many rows share."""
    return 2 * sum(above == below for above, below in pairwise(values[:_SAMPLE])) < len(values[:_SAMPLE])


def check_cells(sheet: Sheet, rows: Iterable[Row], columns: Iterable[int]) -> None:
    """These cells have values, and none lies past the header, as when a number was split at its decimal comma."""
    width = len(sheet.header.cells)
    for row in rows:
        if len(row.cells) > width and sheet.delimiter is not None and any(row.cells[width:]):
            hint = "; with decimal commas, separate the columns by semicolons" if sheet.delimiter == "," else ""
            row.refuse(f"this row has more cells than the header{hint}")
        for column in columns if UNCOMPUTED in row.cells else ():
            if row.cell(column) == UNCOMPUTED:
                raise InputError(
                    f"{sheet.place(row, column)}: the cell is empty, since its formula was never computed; "
                    "open the workbook in a spreadsheet program, and save it"
                )


def possible_headers(top: Sequence[Row], find: TitleFinder) -> Iterator[Header]:
    """Each of a table's top rows that holds one of the titles."""
    named = [[column for column, cell in enumerate(row.cells) if find(cell)] for row in top]
    for index, row in enumerate(top):
        # A title may be a number, such as 0, which row numbers and amounts are too.
        if named[index] and all(is_figure(row.cells[column]) for column in named[index]) and _is_data(top, index):
            named[index] = []
    for index, (row, columns) in enumerate(zip(top, named, strict=True)):
        if columns:
            # A heading may be such a title too, but it has no figures right below it, or below a row of units.
            below = [row.cell(columns[0]) for row in top[index + 1 : index + 3]]
            has_figures = not any(named[index + 1 : index + 2]) and any(map(is_figure, below))
            yield Header(has_figures, len(columns), len(row.cells), -row.line, row)


def check_no_table_above(header: Header, top: Sequence[Row], find: TitleFinder) -> None:
    """Headings above the header are passed over, but not a table of its own with the same titles."""
    for other in possible_headers(top, find):
        between = [row for row in top if other.row.line < row.line < header.row.line]
        column = next(column for column, cell in enumerate(other.row.cells) if find(cell))
        is_table = len(between) > 1 and all(is_figure(row.cell(column)) for row in between[:2])
        if is_table and other.matches == header.matches and not is_figure(other.row.cell(column + 1)):
            header.row.refuse(f"this could be the header, and so could {other.row.place}; keep one table in the sheet")


def _is_data(top: Sequence[Row], index: int) -> bool:
    """Whether a row stands under one that is as wide, and has the same kinds of cells as its neighbour."""
    row = top[index]
    filled = [column for column, cell in enumerate(row.cells) if cell]
    if index == 0 or not any(top[index - 1].cells[filled[-1] :]):
        return False
    neighbour = top[index + 1] if index + 1 < len(top) else top[index - 1]
    lacks_row_number = not row.cell(0) and is_figure(neighbour.cell(0))
    pairs = [(row.cell(column), neighbour.cell(column)) for column in filled if neighbour.cell(column)]
    return not lacks_row_number and all(_has_digit(one) == _has_digit(other) for one, other in pairs)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def column_positions(header: Row, titles: Collection[str], *, required: bool = False) -> dict[str, int]:
    """The column of each of these titles that is in the header, in their order."""
    find = TitleFinder(titles)
    column_of: dict[str, int] = {}
    for column, cell in enumerate(header.cells):
        if (title := find(cell)) is not None and column_of.setdefault(title, column) != column:
            header.refuse(f"two columns are named {shown(title)}")
    for title in titles:
        if required and title not in column_of:
            header.refuse(f"there is no column {shown(title)}; the header has {shown(list(header.cells))}")
    return {title: column_of[title] for title in titles if title in column_of}


def rows_below(header: Row, rows: Iterable[Row]) -> list[Row]:
    below = (row for row in rows if row.line > header.line and not _is_comment(row, len(header.cells)))
    table = list(islice(below, MAX_SIZES["rows in a sheet"] + 1))
    check_size("rows in a sheet", len(table))
    return table


def _is_comment(row: Row, width: int) -> bool:
    """A row with data is none, however it starts: a station may be named `# 1`, and a narrow column shows `###`."""
    if not (first := row.cell(0)).startswith(COMMENT_MARKS):
        return False
    if width == 1:
        return bool(first.strip("#"))
    others = [cell for cell in row.cells[1:width] if cell]
    if _MARKED_LABEL.fullmatch(first):
        return not others
    return not any(is_figure(cell) or _WRITTEN_TIME.fullmatch(cell) for cell in others)


def refuse_without_header(top: Sequence[Row], titles: Sequence[str]) -> NoReturn:
    first = top[0]
    words = [re.split(r"[;,|\t]", ",".join(row.cells)) for row in top]
    hints = (f" ({shown(word)} could be {shown(near)})" for word in words[0] if (near := likely_title(word, titles)))
    error = MissingHeaderError(
        f"{first.place}: found no header that names one of {shown(titles)}; "
        f"the sheet starts with {shown(', '.join(first.cells))}{next(hints, '')}"
    )
    error.found = words
    raise error


def likely_title(cell: str, titles: Sequence[str]) -> str | None:
    """The title that `cell` misspells, or has among its words."""
    text = without_unit(cell)[:_MAX_TITLE_LENGTH]
    title_of = {plain(title): title for title in titles}
    near = difflib.get_close_matches(text, title_of, n=1, cutoff=_ALIKE)
    near += [title for title in title_of if f" {title} " in f" {text} "]
    return title_of[near[0]] if near else None
