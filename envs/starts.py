"""The options of `reset`, which start an episode under way."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


class Start(NamedTuple):
    """Each part has one row for all the slots that are reset, or a row for each of them."""

    time: Ints
    states: Ints | None
    used: Floats


def known_options(options: object, *further: str) -> dict[str, Any]:
    """The options that are set, with a warning to the caller of `reset` for each one that is unknown."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not a {type(options).__name__}")
    known = (*Start._fields, *further)
    for key in options:
        try:
            one_of("option", key, known)
        except InputError as error:
            warnings.warn(f"reset ignores the {error}", stacklevel=3)
    return {key: value for key, value in options.items() if key in known and value is not None}


def start_of(options: Mapping[str, Any], problem: Problem) -> Start | None:
    """The start of a single env; None for the problem's own."""
    return _start(options, problem, lambda given, _, check: np.array([check(given)]))


def start_in_copies(options: Mapping[str, Any], problem: Problem, which: Bools) -> Start | None:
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

    return _start(options, problem, rows) if which.any() else None


def _start(options: Mapping[str, Any], problem: Problem, rows: Callable[..., Any]) -> Start | None:
    if not options:
        return None

    def checked_time(time: Any) -> int:
        return problem.checked_step(time.tolist() if isinstance(time, np.ndarray | np.generic) else time, "time")

    return Start(
        rows(options.get("time", 0), "time", checked_time),
        rows(options["states"], "states", problem.checked_states) if "states" in options else None,
        rows(options.get("used"), "used", problem.checked_used),
    )


def _is_by_copy(given: Any, name: str) -> bool:
    """One copy's time is a number, and its other options are lists, or mappings."""
    if not _is_list(given):
        return False
    return name == "time" or (len(given) > 0 and (_is_list(given[0]) or isinstance(given[0], Mapping)))


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
