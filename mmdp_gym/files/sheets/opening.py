"""Opening a sheet. The file's content tells whether it is CSV or a workbook."""

from collections.abc import Sequence
from typing import BinaryIO

from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.csv_sheet import read_csv
from mmdp_gym.files.sheets.sheet import MissingHeaderError, Sheet
from mmdp_gym.files.sheets.workbook import is_workbook, read_workbook
from mmdp_gym.files.source import shown
from mmdp_gym.files.text import read_bytes


def open_sheet(file: BinaryIO, titles: Sequence[str], advice: str, worksheet: str | None = None) -> Sheet:
    """The table under the header that holds the most of `titles`. `advice` is for a sheet that has none."""
    data = read_bytes(file, "bytes of text")
    if worksheet is not None and not is_workbook(data):
        raise InputError(f"this is CSV, not a workbook, so it has no worksheet {shown(worksheet)}")
    try:
        return read_workbook(data, titles, worksheet) if is_workbook(data) else read_csv(data, titles)
    except MissingHeaderError as error:
        raise InputError(f"{error}; {advice}") from None
