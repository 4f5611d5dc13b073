"""CSV for spreadsheets and programs alike."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain

from mmdp_gym.files import atomic
from mmdp_gym.files.source import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # also in their full-width forms


def write_csv(path: FilePath, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 CSV. An older file is replaced only once the new one is complete.

    Args:
        path: the file to write.
        header: the titles of the columns.
        rows: numbers keep every digit, and None is an empty cell. A string that a spreadsheet would run as a formula
            gets a leading apostrophe, which keeps it text.
    """
    with atomic.writing(path) as file:
        file.writelines(csv_lines(chain([header], rows)))


def csv_lines(rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    """Each row as it stands in the file."""
    writer = csv.writer(_Encoder())
    for row in rows:
        yield writer.writerow(map(_cell, row))


class _Encoder:
    """Takes the place of a file, so that `writerow` returns its line."""

    def write(self, line: str) -> bytes:
        return line.encode(errors="backslashreplace")


def _cell(value: object) -> object:
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))):
        return "'" + value
    return value
