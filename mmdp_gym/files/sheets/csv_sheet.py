"""CSV as spreadsheets and people save it. The titles that its header must hold reveal its dialect."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import StringIO
from itertools import islice

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets import sheet
from mmdp_gym.files.sheets.sheet import Row, Sheet
from mmdp_gym.files.text import decode

_DELIMITERS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars"}
# Windows' code pages, then those of Excel's "CSV (MS-DOS)" and "CSV (Macintosh)".
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850)),
    "macroman",
)
_HEADER_CHARACTERS = 1 << 18


def read_csv(data: bytes, titles: Sequence[str]) -> Sheet:
    """The table under the header that holds the most of `titles`."""
    if not (text := decode(data, _CODE_PAGES[0])).strip():
        raise InputError("the file is empty")
    find = sheet.TitleFinder(titles)
    # A code page matters only for matching titles, so the one that matches the most is the file's.
    pages = _CODE_PAGES[: 1 if "".join(titles).isascii() else None]
    heads = {decode(data, page)[:_HEADER_CHARACTERS]: page for page in pages}
    candidates = [
        (header, delimiter, page)
        for head, page in heads.items()
        for delimiter in _DELIMITERS
        for header in sheet.possible_headers(_top_rows(head, delimiter), find)
    ]
    if not candidates:
        lines = (Row(number, [line.strip()]) for number, line in enumerate(StringIO(text), 1) if line.strip())
        sheet.refuse_without_header(list(islice(lines, sheet.HEADER_ROWS)), titles)
    header, delimiter, page = max(candidates, key=lambda candidate: candidate[0][:-1])
    sheet.check_no_table_above(header, _top_rows(decode(data, page)[:_HEADER_CHARACTERS], delimiter), find)
    rows = sheet.rows_below(header.row, _rows(decode(data, page), delimiter))
    if len(header.row.cells) == 1:
        return Sheet("CSV of one column", "", header.row, rows)
    return Sheet(f"CSV with {_DELIMITERS[delimiter]}", delimiter, header.row, rows)


def _top_rows(head: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):  # if this is the file's delimiter, reading the table reports it
        rows.extend(islice(_rows(head, delimiter), sheet.HEADER_ROWS))
    return rows


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    trimmed = str.strip if text.isascii() and "\x1a" not in text else sheet.trimmed
    try:
        for fields in reader:
            if any(cells := tuple(map(trimmed, fields))):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: not valid CSV: {error}") from None
