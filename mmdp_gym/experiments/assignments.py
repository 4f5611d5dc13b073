"""Settings as they are typed on a command line."""

import ast
import math
from collections.abc import Iterable
from typing import Any

from mmdp_gym.errors import InputError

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
