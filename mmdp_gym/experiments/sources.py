"""Problems as the user names them: a domain with parameters, a table of charging sessions, or a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from mmdp_gym import files
from mmdp_gym.checks import one_of
from mmdp_gym.envs import DOMAINS
from mmdp_gym.envs.catalogue import configured
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.experiments.session_source import SessionSource, is_session_table, opening_as_problem
from mmdp_gym.model.problem import Problem
from mmdp_gym.runtime.plugins import load_reference, split_reference

Source: TypeAlias = Domain | SessionSource | str
"""Text is the path of a problem file."""


def find_source(
    name: str, parameters: Mapping[str, Any], folder: str = "", *, defaults: Mapping[str, Any] | None = None
) -> Source:
    """What a name stands for, without building or reading it.

    Args:
        name: a built-in domain or instance, a user's domain such as `my_file.py:Class:KEY=VALUE`, or a file.
        parameters: of the domain, or of a table of sessions.
        folder: where a relative path starts.
        defaults: parameters for a domain that the user has not given; an instance or a file ignores them.

    Returns:
        A domain with its parameters checked, a table of sessions, or else the path of a problem file.
    """
    path = os.path.join(folder, os.path.expanduser(name))
    if name.lower() in DOMAINS and (name in DOMAINS or not os.path.isfile(path)):
        return configured(name.lower(), {**(defaults or {}), **parameters})
    if os.path.exists(path) and not name.endswith(".py"):
        if is_session_table(path, parameters):
            return SessionSource.of(path, parameters)
        if parameters:
            raise InputError(f"{next(iter(parameters))} can be set only for a domain, and {name} is a file")
        return path
    if name in INSTANCES:
        return configured(name, parameters)
    if reference := split_reference(name):
        given = _merged(reference[1], parameters)
        domain = load_reference(reference[0], Domain, Path(folder))  # type: ignore[type-abstract]
        for parameter in given:
            one_of(f"{reference[0]} parameter", parameter, domain.defaults())
        return domain(**{**(defaults or {}), **given})
    if name.endswith(".py"):
        raise InputError(f"name the domain's class after its file, as in {name}:MyDomain")
    if not name or name.isidentifier():
        one_of("domain or file", name, DOMAINS)
    if name.partition("-")[0] in DOMAINS and "." not in name:
        one_of("instance or file", name, INSTANCES)
    raise InputError(f"{path}: no such file")


def _merged(assignments: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    inline = parse_assignments(assignments.split(":") if assignments else ())
    if twice := sorted(inline.keys() & parameters.keys()):
        raise InputError(f"{twice[0]} is given twice")
    return {**inline, **parameters}


def built(source: Source) -> Problem:
    """The problem of what `find_source` gave. That of a table of sessions is its fitted model."""
    if isinstance(source, Domain):
        return source.build()
    if isinstance(source, SessionSource):
        return source.fit()[0]
    with opening_as_problem(source):
        return files.load_problem(source)
