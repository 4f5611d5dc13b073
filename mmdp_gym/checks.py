"""Checks of user-supplied values, with errors that name the option at fault."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError

# A request beyond these is refused at once, since it would only fill the memory or run for days.
MAX_AGENTS = 50_000_000
MAX_STEPS = 10_000_000
MAX_EPISODES = 10_000_000_000


def whole_number(name: str, value: object, least: int = 1, *, most: int | None = None) -> int:
    """`value` as an int from `least` to `most`. `name` is the argument or option, as the user wrote it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is too large: {int(value):,}, where the limit is {most:,}")
    return int(value)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, *, strict: bool = False) -> float:
    """`value` as a float from `low` to `high`; with `strict`, the ends are excluded."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if low < result < high or (not strict and low <= result <= high):
            return result
    interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
    raise InputError(f"{name} must be a number in {interval}, not {value!r}")


def one_of(kind: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is among the choices; the error suggests the closest."""
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise InputError(f"unknown {kind} {value!r}{hint}; choose from {', '.join(choices)}")


def float_array(name: str, value: object, *, as_written: bool = False, copy: bool = True) -> Floats:
    """`value` as a C-ordered float array, which is fresh unless `copy` is off.

    With `as_written`, a float32 0.1 becomes 0.1, not 0.1000000015.
    """
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if as_written and array.dtype.kind == "f" and array.dtype.itemsize < 8:
            distinct, places = np.unique(array, return_inverse=True)
            array = distinct.astype(str).astype(np.float64)[places].reshape(array.shape)
        if array.dtype.kind in "biufO" and value is not None:
            return np.array(array, dtype=np.float64, order="C", copy=copy or None)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a rectangular array of real numbers")
