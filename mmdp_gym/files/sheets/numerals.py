"""Numbers as spreadsheets write them, with a decimal point or a decimal comma and with or without digit groups."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mmdp_gym.arrays import Floats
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
_MISSING = re.compile(r"nan|n/?a|null|#[^\s\d]\S*", re.IGNORECASE)
_QUANTITY = re.compile(r"[^\w\s]{0,2}\s?\d[\d.,' ]*\s?(?:[^\d\s:.,/-][^\s:]{0,7})?")


class StoredNumber(str):
    """A cell that a workbook or a data frame holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


def parse_figure(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if then it is no number."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    if cell.replace(mark, "", 1).isdecimal():  # nearly all cells, and several times faster
        return float(cell if mark == "." else cell.replace(mark, "."))
    cell = cell.removeprefix("'").translate(_TO_ASCII)
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return math.inf if cell.casefold() in _INFINITE else None
    return float((cell.replace(match["group"], "") if match["group"] else cell).replace(mark, "."))


def is_figure(cell: str) -> bool:
    return parse_figure(cell, ".") is not None or parse_figure(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is how a program writes a missing value, or a spreadsheet a failed formula."""
    return bool(_MISSING.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number with a unit, such as `900 l` or `$5`."""
    return bool(_QUANTITY.fullmatch(cell))


def numbers_in(cells: Sequence[str]) -> Floats | None:
    """None unless every cell is a finite number."""
    for mark in _PATTERNS if all(map(is_figure, cells[:3])) else ():
        number_of = {cell: parse_figure(cell, mark) for cell in set(cells)}
        if np.isfinite(numbers := np.array([number_of[cell] for cell in cells], np.float64)).all():
            return numbers
    return None


def read_figures(
    cells: Sequence[str], place: Callable[[int], str], delimiter: str | None, others: Iterable[str] = ()
) -> tuple[Floats, str]:
    """The cells' values, with NaN for what is no number, and the file's one decimal mark.

    1,234 and 1.234 can each be read in two ways. Another cell such as 0,5 settles it, if need be one of the `others`,
    which are not read themselves. Or else the delimiter may. `place` says where the cell of an index stands.
    """
    usual = _USUAL_MARK.get(delimiter, "")
    marked = [index for index, cell in enumerate(cells) if type(cell) is str and ("." in cell or "," in cell)]
    witness = next((index for index in marked if _mark_shown(cells[index])), None)
    marks = set(map(_mark_shown, (others if marked else ()) if witness is None else [cells[witness]])) - {""}
    for index in marked if len(marks) != 1 else ():
        if len(readings := set(_readings(cells[index]).values())) > 1 and not (usual and usual in cells[index]):
            doubt = f"{place(index)}: {shown(cells[index])} could mean {min(readings):g} or {max(readings):g}"
            raise InputError(f"{doubt}; leave out thousands separators, or add a fourth decimal")
    mark = marks.pop() if len(marks) == 1 else usual or "."
    values = np.array([parse_figure(cell, mark) for cell in cells], np.float64)
    for index in np.flatnonzero(np.isnan(values)).tolist():
        if is_figure(cells[index]):
            examples = (f"{place(at)} has {shown(cells[at])}" for at in (witness or 0, index))
            raise InputError(f"{' but '.join(examples)}; use one decimal mark throughout")
    return values, mark


def _readings(cell: str) -> dict[str, float]:
    return {mark: value for mark in _PATTERNS if (value := parse_figure(cell, mark)) is not None}


def _mark_shown(cell: str) -> str:
    """The decimal mark, if the cell is a number under only one."""
    return "".join(marks) if len(marks := _readings(cell)) == 1 else ""
