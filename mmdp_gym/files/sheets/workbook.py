"""An .xlsx workbook, read with openpyxl. A formula counts as the value that the spreadsheet last computed."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from io import BytesIO
from itertools import islice
from typing import Any

from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets import sheet
from mmdp_gym.files.sheets.numerals import StoredNumber
from mmdp_gym.files.sheets.sheet import Row, Sheet
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LAST_EPOCH_YEAR = 1904  # spreadsheets count days from 1900 or 1904, and a time past 24:00 lands on those first days


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_workbook(data: bytes, titles: Sequence[str], worksheet: str | None) -> Sheet:
    """The table in the named worksheet, or else in the only visible one whose header holds any of `titles`."""
    import openpyxl

    if data.startswith(_OLD_OFFICE):
        raise InputError("this is an .xls workbook, or one with a password; save it as plain .xlsx or as CSV")
    with _unpacking():
        check_size("bytes in a workbook", sum(part.file_size for part in zipfile.ZipFile(BytesIO(data)).infolist()))
        with closing(openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True, keep_links=False)) as book:
            pages = {page.title: page for page in book.worksheets}
            if worksheet is None:
                names = [name for name, page in pages.items() if page.sheet_state == "visible"]
            else:
                names = [one_of("worksheet", worksheet, pages)]
            tops = {name: list(islice(_rows(pages[name]), sheet.HEADER_ROWS)) for name in names}
            name, header = _only_table(tops, titles)
            return Sheet(f"worksheet {shown(name)}", None, header, sheet.rows_below(header, _rows(pages[name])))


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles and charts, which are not read
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"this is no .xlsx workbook, or a damaged one ({shown(error)}); save it again") from None


def _only_table(tops: dict[str, list[Row]], titles: Sequence[str]) -> tuple[str, Row]:
    find = sheet.TitleFinder(titles)
    headers = {}
    for name, top in tops.items():
        if best := max(sheet.possible_headers(top, find), key=lambda header: header.rank, default=None):
            headers[name] = best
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


def _rows(page: Any) -> Iterator[Row]:
    """The rows that are not blank."""
    page.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        if any(cells := list(map(_text, values))):
            yield Row(line, cells)


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value)
    elif isinstance(value, timedelta):
        value = datetime.min + abs(value)
    if not isinstance(value, datetime):
        return "" if value is None else sheet.trimmed(str(value))
    # Times that were filled down drift by fractions of a second.
    moment = (value + timedelta(seconds=0.5)).replace(microsecond=0)
    clock = moment.time().isoformat("seconds" if moment.second else "minutes")
    if moment.year <= _LAST_EPOCH_YEAR:
        return clock
    return f"{moment.date()} {clock}".removesuffix(" 00:00")
