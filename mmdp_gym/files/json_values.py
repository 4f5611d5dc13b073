"""Strict JSON, read through values that know their place in the file, such as `agents[0].rules[3].next`."""

import json
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NoReturn

from mmdp_gym.checks import one_of
from mmdp_gym.errors import InputError
from mmdp_gym.files import sizes
from mmdp_gym.files.source import shown, within
from mmdp_gym.files.versions import NEWEST

_TRAILING_COMMA = re.compile(r",\s*(?=[]}])")


@dataclass(frozen=True)
class _Duplicate:
    """Stands in for an object with a repeated key until its place is known."""

    key: str


@dataclass(slots=True)
class Node:
    """A JSON value. Every number is a float."""

    value: Any
    parent: "Node | None" = None
    key: str | int = ""

    @property
    def place(self) -> str:
        if self.parent is None:
            return "the top level"
        above = self.parent.place if self.parent.parent else ""
        is_word = isinstance(self.key, str) and self.key.isidentifier()
        return f"{above}.{self.key}".lstrip(".") if is_word else f"{above}[{shown(self.key)}]"

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")

    def expected(self, what: str) -> NoReturn:
        if isinstance(self.value, list):
            found = f"a list of {len(self.value)}"
        elif isinstance(self.value, dict | _Duplicate):
            found = "an object" if self.value else "an empty object"
        elif isinstance(self.value, str):
            found = f"the text {shown(self.value)}"
        else:
            found = json.dumps(self.value).removesuffix(".0")
        self.refuse(f"expected {what}, not {found}")

    @property
    def is_object(self) -> bool:
        return isinstance(self.value, dict | _Duplicate)

    def members(self) -> dict[str, "Node"]:
        if isinstance(self.value, _Duplicate):
            self.refuse(f"the key {shown(self.value.key)} appears twice")
        if not isinstance(self.value, dict):
            self.expected("an object")
        return {key: Node(value, self, key) for key, value in self.value.items()}

    def fields(self, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, "Node"]:
        """The members of an object with these keys. Any such object may also have a "description"."""
        members = self.members()
        if description := members.pop("description", None):
            description.text()
        for key in members:
            if key not in required and key not in optional:
                with within(self.place):
                    one_of("key", key[:60], (*required, *optional, "description"))
        for key in required:
            if key not in members:
                self.refuse(f"the key {key!r} is missing")
        return members

    def items(self) -> list["Node"]:
        if not isinstance(self.value, list) or not self.value:
            self.expected("a list of at least 1")
        return [Node(value, self, index) for index, value in enumerate(self.value)]

    def text(self) -> str:
        return self.value if isinstance(self.value, str) else self.expected("text in double quotes")

    def choice(self, kind: str, choices: Collection[str]) -> str:
        text = self.text()
        with within(self.place):
            return one_of(kind, text[:60], choices)

    def flag(self) -> bool:
        return self.value if isinstance(self.value, bool) else self.expected("true or false")

    def number(self, least: float = -math.inf, most: float = math.inf) -> float:
        if not (isinstance(self.value, float) and math.isfinite(self.value) and least <= self.value <= most):
            bounds = f" from {least:g} to {most:g}" if most < math.inf else f" of at least {least:g}"
            self.expected("a finite number" + bounds * (least > -math.inf))
        return float(self.value)

    def whole(self, least: int = 1, most: float = math.inf) -> int:
        if not (isinstance(self.value, float) and self.value.is_integer() and least <= self.value <= most):
            self.expected(
                "a whole number " + (f"from {least} to {most}" if most < math.inf else f"of at least {least}")
            )
        return int(self.value)

    def duration(self) -> timedelta:
        """From a number of seconds."""
        return timedelta(seconds=self.number(1e-6, timedelta.max.days * 86_400))

    def size(self, what: str, least: int = 1) -> int:
        """A count that is within the named size limit."""
        count = self.whole(least)
        with within(self.place):
            return sizes.check_size(what, count)

    def texts(self, *, or_null: bool = False) -> list[Any]:
        """A list of texts, without a node for each."""
        kinds = {str, type(None)} if or_null else {str}
        if not (isinstance(self.value, list) and self.value and set(map(type, self.value)) <= kinds):
            next(item for item in self.items() if type(item.value) not in kinds).text()
        return list(self.value)

    def version(self) -> int:
        """Call this on the top level before all else: a newer file may have keys that are unknown here."""
        version = node.whole() if (node := self.members().get("version")) else 1
        if version > NEWEST:
            raise InputError(
                f"the file has format version {version:g}, newer than this mmdp-gym reads ({NEWEST}); upgrade mmdp-gym"
            )
        return version


def parse(text: str) -> Node:
    depth = sizes.check_json(text)
    try:
        root = Node(json.loads(text, object_pairs_hook=_object, parse_int=float))
    except json.JSONDecodeError as error:
        # From 3.13 on, Python points at a trailing comma, and before that at the bracket which follows it.
        comma = _TRAILING_COMMA.match(text, error.pos)
        at = json.JSONDecodeError(error.msg, text, comma.end() if comma else error.pos)
        raise InputError(f"line {at.lineno}, column {at.colno}: not valid JSON: {_cause(at)}") from None
    except RecursionError:
        raise sizes.too_large("levels of nesting") from None
    sizes.check_size("levels of nesting", depth)  # only now, since brackets that were never closed are another mistake
    return root


def _object(pairs: list[tuple[str, object]]) -> dict[str, object] | _Duplicate:
    members = dict(pairs)
    if len(members) == len(pairs):
        return members
    return _Duplicate(Counter(key for key, _ in pairs).most_common(1)[0][0])


def _cause(error: json.JSONDecodeError) -> str:
    """The parser's complaint, or the slip that usually lies behind it."""
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not after.strip():
        return "the file ends too soon"
    if after.startswith(("//", "/*", "#")):
        return 'JSON has no comments; use a "description" key'
    if after.startswith(("]", "}")) and before.endswith(","):
        return f"remove the comma before {after[0]}"
    if after[0] in "'\u2018\u2019\u201c\u201d\u201e":
        return 'use straight double quotes (")'
    return f"{error.msg.removesuffix(' at')} at {shown(after[:20].splitlines()[0] or after[0])}"
