"""Numbers as spreadsheets write them, with a decimal point or a decimal comma and with or without digit groups."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mmdp_gym.errors import InputError
from mmdp_gym.files.source import shown

_INFINITE = {"inf", "+inf", "infinity", "+infinity", "\u221e", "unlimited"}
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}
_GROUP_MARKS = " '\u00a0\u2009\u202f\u2019"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<group>[{other}{_GROUP_MARKS}])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
# The decimal mark that goes with a delimiter. A spreadsheet uses semicolons because its decimal mark is the comma.
_USUAL_MARK: dict[str | None, str] = {",": ".", "": ".", "|": ".", ";": ","}
_QUANTITY = re.compile(r"[^\w\s]{0,2}\s?\d[\d.,' ]*\s?(?:[^\d\s:.,/-][^\s:]{0,7})?")


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that no decimal mark is in doubt."""


class SheetCell(NamedTuple):
    text: str
    line: int
    title: str

    @property
    def place(self) -> str:
        return f"line {self.line}, column {shown(self.title)}"


def parse_figure(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if then it is no number."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    cell = cell.removeprefix("'").translate(_TO_ASCII)
    if cell.casefold() in _INFINITE:
        return math.inf
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return None
    return float((cell.replace(match["group"], "") if match["group"] else cell).replace(mark, "."))


def is_figure(cell: str) -> bool:
    return any(parse_figure(cell, mark) is not None for mark in _PATTERNS)


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number with a unit, such as `900 l` or `$5`."""
    return bool(_QUANTITY.fullmatch(cell))


def decimal_mark(cells: Sequence[SheetCell], others: Iterable[str], delimiter: str | None) -> str:
    """The one decimal mark of a file, in which all of `cells` are numbers.

    1,234 and 1.234 can each be read in two ways. Another cell such as 0,5 settles it, if need be one of the `others`,
    which are not read themselves. Or else the delimiter may.
    """
    usual = _USUAL_MARK.get(delimiter)
    evidence: dict[str, SheetCell] = {}
    doubt = None
    for cell in cells:
        point, comma = parse_figure(cell.text, "."), parse_figure(cell.text, ",")
        if point is None and comma is None:
            found = f"{shown(cell.text)} is not a number" if cell.text else "the cell is empty"
            raise InputError(f"{cell.place}: {found}; write a plain number, or inf for no limit")
        if point is None or comma is None:
            evidence.setdefault("," if point is None else ".", cell)
        elif point != comma and not doubt and not (usual and usual in cell.text):
            doubt = f"{cell.place}: {shown(cell.text)} could mean {min(point, comma):g} or {max(point, comma):g}"
    if len(evidence) > 1:
        examples = [f"{evidence[mark].place} has {shown(evidence[mark].text)}" for mark in _PATTERNS]
        raise InputError(f"{' but '.join(examples)}; use one decimal mark throughout")
    marks = set(evidence) or _marks_shown(others)
    if len(marks) == 1:
        return marks.pop()
    if doubt:
        raise InputError(f"{doubt}; leave out thousands separators, or add a fourth decimal")
    return usual or "."


def _marks_shown(cells: Iterable[str]) -> set[str]:
    readings = ([mark for mark in _PATTERNS if parse_figure(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}
