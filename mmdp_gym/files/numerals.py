"""Numbers as spreadsheets write them, with a decimal point or a decimal comma and with or without digit groups."""

import math
import re
from collections.abc import Mapping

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
_USUAL_MARK = {",": ".", "": ".", "|": ".", ";": ","}


def parse_figure(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if then it is no number."""
    cell = cell.removeprefix("'").translate(_TO_ASCII)
    if cell.casefold() in _INFINITE:
        return math.inf
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return None
    return float((cell.replace(match["group"], "") if match["group"] else cell).replace(mark, "."))


def is_figure(cell: str) -> bool:
    return any(parse_figure(cell, mark) is not None for mark in _PATTERNS)


def read_figures(cells: Mapping[str, str], delimiter: str) -> list[float]:
    """The values of one file's cells, which are keyed by their places. They share one decimal mark.

    1,234 and 1.234 can each be read in two ways. Another cell such as 0,5 settles it, or else the delimiter may.
    """
    readings = {mark: [parse_figure(cell, mark) for cell in cells.values()] for mark in _PATTERNS}
    evidence: dict[str, str] = {}
    doubts: list[str] = []
    usual = _USUAL_MARK.get(delimiter)
    for (place, cell), point, comma in zip(cells.items(), readings["."], readings[","], strict=True):
        if point is None and comma is None:
            found = f"{shown(cell)} is not a number" if cell else "the cell is empty"
            raise InputError(f"{place}: {found}; write a plain number, or inf for no limit")
        if point is None or comma is None:
            evidence.setdefault("," if point is None else ".", f"{place} has {shown(cell)}")
        elif point != comma and not (usual and usual in cell):
            doubts.append(f"{place}: {shown(cell)} could mean {min(point, comma):g} or {max(point, comma):g}")
    if len(evidence) > 1:
        raise InputError(f"{evidence['.']} but {evidence[',']}; use one decimal mark throughout")
    if doubts and not evidence:
        raise InputError(f"{doubts[0]}; leave out thousands separators, or add a fourth decimal")
    return [value for value in readings[next(iter(evidence), usual or ".")] if value is not None]
