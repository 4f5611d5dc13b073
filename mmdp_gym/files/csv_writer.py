"""CSV for spreadsheets and programs alike."""

import csv
import io
from collections.abc import Iterable

from mmdp_gym.files import atomic
from mmdp_gym.files.source import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # also in their full-width forms


def write_csv(path: FilePath, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 CSV atomically. Numbers keep every digit, and None is an empty cell.

    A string that a spreadsheet would run as a formula gets a leading apostrophe, which keeps it text.
    """
    with atomic.writing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()


def _cell(value: object) -> object:
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))):
        return "'" + value
    return value
