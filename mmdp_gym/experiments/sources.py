"""Problems as the user names them: a domain with parameters, or a file."""

import ast
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from mmdp_gym import files
from mmdp_gym.checks import one_of
from mmdp_gym.envs import DOMAINS
from mmdp_gym.envs.catalogue import configured
from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.problem import Problem

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts. A value is a number, `inf`, `true`, `false`, `none`, a list such as `1,2`, or else text."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not key or not text:
            raise InputError(f"expected KEY=VALUE, not {assignment!r}")
        if key in values:
            raise InputError(f"{key} is given twice")
        try:
            values[key] = _value(ast.parse(text, mode="eval").body)
        except (SyntaxError, ValueError, TypeError, RecursionError):
            values[key] = text
    return values


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(element) for element in node.elts]
    if isinstance(node, ast.Name) and node.id.lower() in _WORDS:
        return _WORDS[node.id.lower()]
    return ast.literal_eval(node)


def find_source(name: str, parameters: Mapping[str, Any], folder: str = "") -> Domain | str:
    """A domain with its parameters checked, or else the path of a file, which is looked for from `folder`."""
    path = os.path.join(folder, os.path.expanduser(name))
    if name.lower() in DOMAINS and (name in DOMAINS or not os.path.isfile(path)):
        return configured(name.lower(), parameters)
    if not os.path.exists(path):
        if not name or name.isidentifier():
            one_of("domain or file", name, DOMAINS)
        raise InputError(f"{path}: no such file")
    if parameters:
        raise InputError(f"{next(iter(parameters))} can be set only for a domain, and {name} is a file")
    return path


def open_source(name: str, parameters: Mapping[str, Any]) -> Problem:
    source = find_source(name, parameters)
    return source.build() if isinstance(source, Domain) else files.load_problem(source)
