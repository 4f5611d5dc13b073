"""The options of `reset`, which start an episode under way, or on a chosen day."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days


class Start(NamedTuple):
    """Each part has one row for all the slots that are reset, or a row for each of them."""

    time: Ints
    states: Ints | None
    used: Floats
    day: Ints | None


def known_options(options: object, days: Days | None, *further: str) -> dict[str, Any]:
    """The options that are set, with a warning to the caller of `reset` for each one that is unknown."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not a {type(options).__name__}")
    known = ["time", "states", "used", *further]
    if days is not None:
        known.append("day")
    for key in options:
        try:
            one_of("option", key, known)
        except InputError as error:
            warnings.warn(f"reset ignores the {error}", stacklevel=3)
    return {key: value for key, value in options.items() if key in known and value is not None}


def start_of(options: Mapping[str, Any], problem: Problem, days: Days | None) -> Start | None:
    """The start of a single env; None for the problem's own."""
    return _start(options, problem, days, lambda given, _, check: np.array([check(given)]))


def start_in_copies(options: Mapping[str, Any], problem: Problem, days: Days | None, which: Bools) -> Start | None:
    """The start of the copies in `which`, from options that are given once or copy by copy."""

    def rows(given: Any, name: str, check: Callable[[Any], Any]) -> Any:
        if not _is_by_copy(given, name):
            return np.array([check(given)])
        if len(given) != len(which):
            raise InputError(f"{name} has {len(given)} rows, but there are {len(which)} environments")
        checked = []
        for copy in np.flatnonzero(which).tolist():
            try:
                checked.append(check(given[copy]))
            except InputError as error:
                raise InputError(f"environment {copy}: {error}") from None
        return np.array(checked)

    return _start(options, problem, days, rows) if which.any() else None


def _start(options: Mapping[str, Any], problem: Problem, days: Days | None, rows: Callable[..., Any]) -> Start | None:
    if not options:
        return None

    def checked_time(time: object) -> int:
        return problem.checked_step(_plain(time), "time")

    def checked_day(day: object) -> int:
        assert days is not None
        if (number := whole_number("day", _plain(day), least=0)) >= len(days):
            raise InputError(f"day is {number}, but the days are 0 to {len(days) - 1}")
        return number

    return Start(
        rows(options.get("time", 0), "time", checked_time),
        rows(options["states"], "states", problem.checked_states) if "states" in options else None,
        rows(options.get("used"), "used", problem.checked_used),
        rows(options["day"], "day", checked_day) if "day" in options else None,
    )


def _plain(number: object) -> object:
    return number.tolist() if isinstance(number, np.ndarray | np.generic) else number


def _is_by_copy(given: Any, name: str) -> bool:
    """One copy's time and day are numbers, and its other options are lists, or mappings."""
    if not _is_list(given):
        return False
    return name in ("time", "day") or (len(given) > 0 and (_is_list(given[0]) or isinstance(given[0], Mapping)))


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
