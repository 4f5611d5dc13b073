"""An .xlsx workbook. A formula counts as the value that the spreadsheet last computed.

Only openpyxl's parts for cells are used. `load_workbook` also warns of styles and charts that it cannot keep, and
warnings can only be silenced for all threads at once.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from io import BytesIO
from itertools import islice
from typing import Any

from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files.containers import ZIP, unpacking
from mmdp_gym.files.sheets import sheet
from mmdp_gym.files.sheets.sheet import UNCOMPUTED, Row, Sheet
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
WORKBOOK = ZIP, _OLD_OFFICE
_FIRST_DATE = 1462  # spreadsheets count days from 1900 or 1904, so a lower number with a date's format is a duration


def read_workbook(data: bytes, titles: Sequence[str], worksheet: str | None) -> Sheet:
    """The table in the named worksheet, or else in the only visible one whose header holds any of `titles`."""
    from openpyxl.reader.excel import ExcelReader

    if data.startswith(_OLD_OFFICE):
        raise InputError("this is an .xls workbook, or one with a password; save it as plain .xlsx or as CSV")
    with unpacking(".xlsx workbook"):
        book: Any = ExcelReader(BytesIO(data), keep_links=False)
        check_size("bytes in a workbook", sum(part.file_size for part in book.archive.infolist()))
        if b"purl.oclc.org/ooxml" in book.archive.read("_rels/.rels"):
            raise InputError("this is Strict Open XML; save it as an ordinary Excel Workbook (.xlsx), or as CSV")
        book.read_manifest()
        book.read_strings()
        book.read_workbook()
        pages = {page.name: (page, link) for page, link in book.parser.find_sheets() if link.Type.endswith("worksheet")}
        names = [name for name, (page, _) in pages.items() if page.state == "visible"]
        names = names if worksheet is None else [one_of("worksheet", worksheet, pages)]
        tops = {name: list(islice(_rows(book, pages[name][1].target), sheet.HEADER_ROWS)) for name in names}
        name, header = _only_table(tops, titles)
        rows = sheet.rows_below(header, _rows(book, pages[name][1].target))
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
        return names[0], headers[names[0]].row
    if not any(tops.values()):
        raise InputError("the worksheet is empty")
    sheet.refuse_without_header(next(top[0] for top in tops.values() if top), titles)


def _rows(book: Any, part: str) -> Iterator[Row]:
    """The rows that are not blank."""
    from openpyxl.styles.stylesheet import Stylesheet
    from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, WorkSheetParser
    from openpyxl.xml.functions import fromstring, iterparse

    styles = book.archive.read("xl/styles.xml") if "xl/styles.xml" in book.valid_files else b"<styleSheet/>"
    date_styles = Stylesheet.from_tree(fromstring(styles)).date_formats  # type: ignore[attr-defined, arg-type]
    # A program that cannot compute a formula stores nothing or 0, and asks the spreadsheet to compute on opening.
    has_placeholders = re.search(rb"fullCalcOnLoad=.(?:1|true)", book.archive.read(book.parser.workbook_part_name))
    parser = WorkSheetParser(part, book.shared_strings, data_only=True)
    for element in (element for _, element in iterparse(book.archive.open(part)) if element.tag == ROW_TAG):
        (line, found), cells = parser.parse_row(element), list[str]()
        for cell, tag in zip(found, element, strict=True):
            value = cell["value"]
            if not value and tag.find(FORMULA_TAG) is not None and tag.get("t") != "str":
                value = UNCOMPUTED if value is None or has_placeholders else value
            elif cell["style_id"] in date_styles and type(value) in (int, float) and abs(value) < 1e6:
                value = timedelta(value) if value < _FIRST_DATE else book.wb.epoch + timedelta(value)
            cells += [""] * (cell["column"] - 1 - len(cells)) + [sheet.cell_text(value)]
        element.clear()
        if any(cells):
            yield Row(line, cells)
