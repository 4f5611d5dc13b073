"""Groups of options that several commands share, which Typer lacks."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer should see it: a parameter whose type is a dataclass stands for the fields of that class."""
    own = signature(command).parameters
    groups: dict[str, Any] = {name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)}

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    parts = (signature(groups[name]).parameters.values() if name in groups else [own[name]] for name in own)
    vars(run)["__signature__"] = Signature([one.replace(kind=one.KEYWORD_ONLY) for part in parts for one in part])
    return run
