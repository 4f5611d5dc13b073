"""A table of charging sessions where a problem is named, with the arguments of `fit_sessions` as its parameters."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mmdp_gym.checks import one_of
from mmdp_gym.envs.sessions.fitting import SessionFit, fit_sessions
from mmdp_gym.envs.sessions.ports import OTHER_STATIONS
from mmdp_gym.errors import InputError

_HOW_TO_NAME = "a table of charging sessions needs --set charger_kw=KW --set limit=KW"
_ARGUMENTS = list(inspect.signature(fit_sessions).parameters)[1:]
_WITH_ENTRIES = ("charger_kw", "ports", "columns")
_TABLE_NAME = re.compile(r"\.(csv|tsv|txt|xlsx?|parquet)(\.gz|\.zip)?$", re.IGNORECASE)


@dataclass(frozen=True)
class SessionSource:
    path: str
    arguments: Mapping[str, Any] = field(hash=False)

    @classmethod
    def of(cls, path: str, parameters: Mapping[str, Any]) -> "SessionSource":
        """A parameter such as `columns.station` or `charger_kw.rapid` is one entry of that argument."""
        arguments = {key: value for key, value in parameters.items() if "." not in key}
        for key in arguments:
            one_of("parameter of a table of sessions", key, _ARGUMENTS)
        for key in (key for key in parameters if "." in key):
            name, _, entry = key.partition(".")
            one_of("parameter with entries", name, _WITH_ENTRIES)
            earlier = arguments.get(name, {})
            entries = earlier if isinstance(earlier, Mapping) else {OTHER_STATIONS: earlier}
            value = parameters[key]
            if name == "columns" and isinstance(value, str):
                value = [title.strip() for title in value.split(",")]
            arguments[name] = {**entries, entry: value}
        if arguments.get("worksheet") is not None:
            arguments["worksheet"] = str(arguments["worksheet"])
        return cls(path, arguments)

    def fit(self, **defaults: object) -> SessionFit:
        """`defaults` are for the arguments that were not given."""
        arguments: dict[str, Any] = {**defaults, **self.arguments}
        if not {"charger_kw", "limit"} <= arguments.keys():
            raise InputError(f"{self.path}: {_HOW_TO_NAME}")
        return fit_sessions(self.path, **arguments)


def is_session_table(path: str, parameters: Mapping[str, Any]) -> bool:
    """A problem file takes no parameters, and a table needs the chargers' power."""
    return "charger_kw" in {key.partition(".")[0] for key in parameters} or bool(
        parameters and _TABLE_NAME.search(path)
    )


@contextmanager
def opening_as_problem(path: str, advice: str = _HOW_TO_NAME) -> Iterator[None]:
    """If that fails and the file is named like a table, the error says how to give one."""
    try:
        yield
    except InputError as error:
        if _TABLE_NAME.search(path):
            raise InputError(f"{error}; {advice}") from error
        raise
