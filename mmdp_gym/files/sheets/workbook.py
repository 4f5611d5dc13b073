"""The table in an .xlsx workbook."""

from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from itertools import islice
from zipfile import ZipFile

from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files.containers import ZIP, unpacking
from mmdp_gym.files.sheets import sheet
from mmdp_gym.files.sheets.sheet import Row, Sheet
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
WORKBOOK = ZIP, _OLD_OFFICE


def read_workbook(data: bytes, titles: Sequence[str], worksheet: str | None) -> Sheet:
    """The table in the named worksheet, or else in the only visible one whose header holds any of `titles`."""
    from mmdp_gym.files.sheets.xlsx import Xlsx  # loads openpyxl

    if data.startswith(_OLD_OFFICE):
        raise InputError("this is an .xls workbook, or one with a password; save it as plain .xlsx or as CSV")
    with unpacking(".xlsx workbook"), ZipFile(BytesIO(data)) as archive:
        book = Xlsx(archive)
        if worksheet is None:
            names = [name for name, page in book.worksheets.items() if page.is_visible]
        else:
            names = [one_of("worksheet", worksheet, book.worksheets)]
        tops = {name: list(islice(_rows(book.rows(name)), sheet.HEADER_ROWS)) for name in names}
        name, header = _only_table(tops, titles)
        rows = sheet.rows_below(header, _rows(book.rows(name), len(header.cells)))
        return Sheet(f"worksheet {shown(name)}", None, header, rows)


def _only_table(tops: dict[str, list[Row]], titles: Sequence[str]) -> tuple[str, Row]:
    find = sheet.TitleFinder(titles)
    headers = {name: max(found) for name, top in tops.items() if (found := list(sheet.possible_headers(top, find)))}
    names = [name for name, header in headers.items() if header.has_figures] or list(headers)
    if len(names) > 1:
        raise InputError(
            f"the worksheets {shown(names)} all hold such a table; choose one with --worksheet (worksheet= in Python)"
        )
    if names:
        sheet.check_no_table_above(headers[names[0]], tops[names[0]], find)
        return names[0], headers[names[0]].row
    if not any(tops.values()):
        raise InputError("the worksheet is empty")
    sheet.refuse_without_header(next(top for top in tops.values() if top), titles)


def _rows(filled_cells: Iterable[tuple[int, dict[int, str]]], width: int | None = None) -> Iterator[Row]:
    """Past the table's `width`, empty cells are left out, so that a note far to the right takes no memory."""
    n_cells = 0
    for line, texts in filled_cells:
        inside = max(texts) + 1 if width is None else min(max(texts) + 1, width)
        n_cells = check_size("cells in a worksheet's table", n_cells + inside)
        cells = [""] * inside
        for column, text in texts.items():
            if column < inside:
                cells[column] = text
            else:
                cells.append(text)
        yield Row(line, tuple(cells))
