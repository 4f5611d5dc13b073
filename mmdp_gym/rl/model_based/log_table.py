"""The checked columns of a user's log, and the numbers of its states and actions."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, first_true
from mmdp_gym.checks import float_array, one_of, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.files.sheets.numerals import is_figure, is_missing
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.sheet import column_positions, plain
from mmdp_gym.files.sheets.typed_columns import typed_columns
from mmdp_gym.frames import category_order, is_frame, label_text, table_columns
from mmdp_gym.labels import plural

_LABEL_COLUMNS = "state", "action", "next_state"
_OPTIONAL_COLUMNS = "step", "terminated", "truncated", "allowed"


class Entries(NamedTuple):
    """A column or an argument, with the words by which an error points at one of its values."""

    values: NDArray[Any]
    name: str
    place: Callable[[int], str] = "row {}".format

    def quoted(self, row: int) -> str:
        (value,) = self.values[row : row + 1].tolist()
        return f"{self.name} has {value!r} in {self.place(row)}"

    def numbers(self) -> Floats:
        if self.values.ndim == 1 and self.values.dtype.kind in "OUT":
            for row, value in enumerate(self.values.tolist()):
                if not isinstance(value, Real | np.bool_) and not is_figure(str(value)):
                    raise InputError(f"{self.name} must be all numbers, but has {value!r} in {self.place(row)}")
        return float_array(self.name, self.values, as_written=True)

    def indices(self, kind: str, count: int | None) -> Ints:
        numbers = self.numbers()
        is_valid = (numbers >= 0) & (numbers < (2**53 if count is None else count)) & (numbers == np.floor(numbers))
        if not is_valid.all():
            end = "" if count is None else f" to {count - 1}"
            raise InputError(f"{self.quoted(first_true(~is_valid)[0])}; the {kind}s are whole numbers from 0{end}")
        return numbers.astype(np.int64)


class LogTable:
    """Checked columns, from a file, a data frame or anything that has `keys()`."""

    def __init__(self, log: object, use: Sequence[str]) -> None:
        required = [*_LABEL_COLUMNS, "reward", *use]
        self._lines: list[int] | None = None
        if isinstance(log, str | PathLike):
            with opened(log) as content:
                self._take_columns(content if is_frame(content) else self._read_sheet(content, required), required)
        else:
            self._take_columns(log, required)

    def _take_columns(self, log: Any, required: list[str]) -> None:
        if is_frame(log):
            columns = table_columns(log)
        elif hasattr(log, "keys"):  # other columns may have other labels, or be costly to load
            read = [*required, *_OPTIONAL_COLUMNS]
            columns = table_columns({name: log[name] if name in read else () for name in log.keys()})  # noqa: SIM118
        else:
            raise InputError(f"log must be a DataFrame or a dict of columns, not a {type(log).__name__}")
        self._columns = dict(columns)
        self.names = [str(title) for title, _ in columns if title != ""]
        self._length = len(self._array("state"))
        if not self._length:
            raise InputError("the log has no rows")
        self._kept: Ints = np.arange(self._length)

    def __len__(self) -> int:
        return len(self._kept)

    def keep(self, rows: Ints) -> None:
        """From now on the table has only these rows, in this order. Errors still give their places in the log."""
        self._kept = self._kept[rows]

    def place(self, *rows: int) -> str:
        """As in `row 3`, or `lines 2 and 5`."""
        unit = "row" if self._lines is None else "line"
        numbers = [self._kept[row] if self._lines is None else self._lines[self._kept[row]] for row in rows]
        return f"{plural(unit, len(rows))} {' and '.join(map(str, numbers))}"

    def column(self, name: str, *, may_be_wide: bool = False) -> Entries:
        values = self._array(name)
        if len(values) != self._length:
            raise InputError(f"column {name!r} has {len(values)} rows, but column 'state' has {self._length}")
        if values.ndim > (2 if may_be_wide else 1) or not values.size:
            raise InputError(f"column {name!r} has shape {values.shape}; expected one value in each row")
        return Entries(values[self._kept], f"column {name!r}", self.place)

    def amounts(self, name: str, *, may_be_wide: bool = False) -> Floats:
        values = self.column(name, may_be_wide=may_be_wide).numbers()
        if (bad := ~np.isfinite(values)).any():
            at = first_true(bad)
            raise InputError(f"column {name!r} has {values[at]} in {self.place(at[0])}; it must be finite")
        return values

    def flags(self, name: str) -> Bools:
        flags = self.amounts(name) if name in self.names else np.zeros(len(self))
        if (bad := ~np.isin(flags, (0, 1))).any():
            raise InputError(f"{self.column(name).quoted(first_true(bad)[0])}; it must be true or false")
        return flags.astype(np.bool_)

    def categories(self, *names: str) -> list[str] | None:
        """Those of these columns, if they have an order."""
        columns = [self._columns[one_of("column", name, self.names)] for name in names]
        return list(dict.fromkeys(label for column in columns for label in category_order(column))) or None

    def masks(self) -> Bools | None:
        if "allowed" not in self.names:
            return None
        masks = self.amounts("allowed", may_be_wide=True)
        if masks.ndim != 2 or not np.isin(masks, (0, 1)).all():
            raise InputError("column 'allowed' must hold a mask in each row, with a boolean for each action")
        return masks.astype(np.bool_)

    def _read_sheet(self, content: object, required: list[str]) -> object:
        sheet = find_sheet(content, required)
        self._lines = [row.line for row in sheet.rows]
        at = column_positions(sheet.header, required, required=True) | column_positions(sheet.header, _OPTIONAL_COLUMNS)
        return typed_columns(sheet, at, _LABEL_COLUMNS)

    def _array(self, name: str) -> NDArray[Any]:
        column = self._columns[one_of("column", name, self.names)]
        if self.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}")
        try:
            values = np.asarray(column)
            if values.dtype == object and values.size and np.ndim(values.flat[0]):  # a DataFrame's column of lists
                values = np.array(values.tolist())
        except ValueError:
            raise InputError(f"the rows of column {name!r} differ in length") from None
        if not values.ndim:
            raise InputError(f"column {name!r} must have a value for each row, not the one value {column!r}")
        return values


class Numbering:
    """The states or the actions: how many there are, and their names if they have any."""

    def __init__(self, kind: str, given: int | Sequence[str | float] | None, *columns: Entries, least: int = 0) -> None:
        self._kind = kind
        self._highest = least - 1
        self.names: tuple[str, ...] | None = None
        self.doubts: list[str] = []
        first = columns[0].values
        entries = {entry for column in columns for entry in column.values.tolist()}
        if isinstance(given, Iterable) and not isinstance(given, str):
            self.names = tuple(map(label_text, given))
        elif given is None and _holds_names(first):
            if least:
                raise InputError(f"list the names in {kind}s=, in the order that the masks in column 'allowed' have")
            self.names = tuple(sorted({str(entry) for entry in entries if _is_name(entry)}))
            self.doubts = _doubts_about(kind, self.names)
        elif given is None and kind == "action" and first.dtype.kind in "if" and first.min() < 0 and not least:
            self.names = tuple(map(label_text, np.unique(first).tolist()))
        if self.names is not None:
            self._count: int | None = len(self.names)
        else:
            self._count = None if given is None else whole_number(f"{kind}s", given)
        # A log may number states that have names, unless those names are such numbers themselves.
        used_names = set(map(label_text, entries)).intersection(self.names or ())
        self._numbers_are_names = any(name.lstrip("-")[:1].isdigit() for name in used_names)

    @property
    def count(self) -> int:
        """As given, or else as the numbers that were read so far require."""
        return self._highest + 1 if self._count is None else self._count

    def close(self) -> None:
        """From now on, a higher number is an error."""
        self._count = self.count

    def add(self, name: str) -> int:
        """The number of one more, after the others."""
        if self.names:
            self.names = (*self.names, f"{name}'" if name in self.names else name)
        self._count = self.count + 1
        return self._count - 1

    def numbers(self, entries: Entries) -> Ints:
        if not _holds_names(entries.values) and not self._numbers_are_names:
            numbers = entries.indices(self._kind, self._count)
            self._highest = max(self._highest, int(numbers.max()))
            return numbers
        if self.names is None:
            row = next((row for row, entry in enumerate(entries.values.tolist()) if not is_figure(str(entry))), 0)
            raise InputError(f"{entries.quoted(row)}; if it holds names, list them in {self._kind}s=")
        number_of = {name: number for number, name in enumerate(self.names)}
        numbers = np.array([number_of.get(label_text(entry), -1) for entry in entries.values.tolist()])
        if (unknown := numbers < 0).any():
            raise InputError(f"{entries.quoted(first_true(unknown)[0])}, which names no {self._kind}")
        return numbers

    def describe(self, number: int) -> str:
        return f"{self._kind} {self.names[number]!r}" if self.names else f"{self._kind} {number}"


def _doubts_about(kind: str, names: Sequence[str]) -> list[str]:
    """Names that look like slips of the pen, each as a warning."""
    advice = f"mend the log, or list the {kind}s in {kind}s= if that is meant"
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(plain(name).rstrip(".,;:"), []).append(name)
    doubts = [
        f"the {kind}s {alike} differ only in letter case, spacing or a closing mark, and are kept apart; {advice}"
        for alike in spellings.values()
        if len(alike) > 1
    ]
    for name in names:
        if not name.strip() or is_missing(name):
            doubts.append(f"{name!r} looks like a missing value, but is read as one of the {kind}s; {advice}")
    return doubts


def _holds_names(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "UT" or (values.dtype == object and any(map(_is_name, values)))


def _is_name(entry: object) -> bool:
    """A bin of pandas is one too."""
    return isinstance(entry, str) or hasattr(entry, "closed_left")
