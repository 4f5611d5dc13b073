"""The XML syntax of ConstrainedPlanningToolbox files, read as a stream that holds one agent at a time.

Expat parses the document. Nearly all of it is tables of nested `item` elements, and a call into Python for each
item is slow. So where expat has just opened a table that holds nothing but items and plain numbers, the table's
bytes are parsed in one go instead, and bytes that were seen before are not parsed again.
"""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from io import BufferedReader
from typing import Any, NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np

from mmdp_gym.errors import InputError
from mmdp_gym.files.sizes import MAX_SIZES, check_size, too_large
from mmdp_gym.files.source import shown
from mmdp_gym.files.text import unicode_encoding

_BLOCK = 1 << 20
_REMEMBERED_BYTES = 1 << 22
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_PYTHON_LIST = re.compile(rb"<item>\[([^<\[\]]*)\]</item>")
_FLAGS = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}
_PLAIN_BYTES = b"<item/>0123456789.+-E \t\r\n"


@dataclass(slots=True)
class Element:
    """`items` holds the element's own number, or each `item` in it as a number or a list. The rest are `children`."""

    name: str
    line: int
    items: list[Any] = field(default_factory=list)
    children: dict[str, list["Element"]] = field(default_factory=dict)


class _Table(NamedTuple):
    items: list[Any]
    line_ends: int
    elements: int
    depth: int


class Reader:
    """Reads one document.

    Args:
        grammar: the names that may appear in each element that is not a table; under "" is the root's name.
        agent: the name of the element that holds an agent.
        closed: called with each finished element other than an item. It returns whether its parent keeps it.
    """

    def __init__(self, grammar: Mapping[str, tuple[str, ...]], agent: str, closed: Callable[[Element], bool]) -> None:
        self._grammar = grammar
        self._agent = agent
        self._closed = closed
        self._open = [Element("", 1)]
        self._text = ""
        self._just_opened = -1  # the byte at which the last start tag began
        self._last_tag_end = self._fed = self._skipped_lines = self._elements = 0
        self._seen: dict[bytes, _Table | None] = {}
        self._seen_bytes = 0
        tables = {name for names in grammar.values() for name in names} - set(grammar)
        self._table_start = re.compile(f"<({'|'.join(sorted(tables))})>".encode())
        # Names and numbers are ASCII, so Latin-1 reads them whatever the file declares.
        self._parser = expat.ParserCreate("iso-8859-1")
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.StartDoctypeDeclHandler = self._doctype

    def read(self, file: BufferedReader) -> Element:
        """The root element."""
        try:
            rest = b""
            for block in _blocks(file):
                rest = self._read_block(rest + block)
            self._parser.Parse(rest, True)
        except expat.ExpatError as error:
            inside = f" in <{self._open[-1].name}>" if len(self._open) > 1 else ""
            cause = expat.ErrorString(error.code).replace("no element found", "the file ends too soon")
            raise InputError(f"line {self._line}: not valid XML{inside}: {cause}") from None
        ((root,),) = self._open[0].children.values()
        return root

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"line {self._line}: {cause}")

    def _check_size(self, what: str, size: int) -> None:
        if size > MAX_SIZES[what]:
            self._refuse(str(too_large(what)))

    def _read_block(self, block: bytes) -> bytes:
        """Returns the start of a table that the next block may complete."""
        done = 0
        if not self._fed:  # XML forbids blank lines above its declaration, but people leave them
            done = len(block) - len(block.lstrip())
            self._skipped_lines += block.count(b"\n", 0, done)
        while tag := self._table_start.search(block, done):
            end = block.find(b"</" + tag[1], tag.end())
            if end < 0:
                keep = tag.start() if len(block) - tag.start() <= _BLOCK else len(block)
                self._feed(block[done:keep])
                return block[keep:]
            self._feed(block[done : tag.end()])
            done = tag.end()
            opened = self._just_opened == self._fed - len(tag[0])  # not so in a comment
            if opened and (table := self._table(block[done:end])):
                self._open[-1].items = table.items
                self._skipped_lines += table.line_ends
                self._count(table.elements, table.depth)
                done = end
        self._feed(block[done:])
        return b""

    def _table(self, content: bytes) -> _Table | None:
        if content not in self._seen:
            if self._seen_bytes > _REMEMBERED_BYTES:
                self._seen = {}
                self._seen_bytes = 0
            self._seen[content] = _plain_table(content)
            self._seen_bytes += len(content)
        return self._seen[content]

    def _feed(self, data: bytes) -> None:
        self._parser.Parse(data)
        self._fed += len(data)
        # Expat may not have reported the latest tags yet, so this only stops a gap that never ends.
        self._check_size("bytes between two tags", (self._fed - self._last_tag_end) // 2)

    def _passed_tag(self, length: int) -> None:
        start = self._parser.CurrentByteIndex
        self._check_size("bytes between two tags", start - self._last_tag_end)
        self._last_tag_end = start + length

    def _count(self, elements: int, depth: int) -> None:
        """For so many more elements, which reach so deep below the innermost open one."""
        self._elements += elements
        self._check_size("elements in one agent", self._elements)
        self._check_size("levels of nesting", len(self._open) - 1 + depth)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._passed_tag(len(f"<{name}>") + sum(len(f' {key}="{value}"') for key, value in attributes.items()))
        name = name.rpartition(":")[2]
        parent = self._open[-1]
        if name not in (expected := self._grammar.get(parent.name, ("item",))):
            where = f"in <{parent.name}>" if parent.name else "as the root"
            self._refuse(f"unexpected element {shown(name)} {where}; expected {', '.join(expected)}")
        self._no_text(parent)
        if name == self._agent:
            self._elements = 0
        self._count(1, 1)
        self._just_opened = self._parser.CurrentByteIndex
        self._open.append(Element(name, self._line))

    def _characters(self, text: str) -> None:
        self._text += text

    def _no_text(self, element: Element) -> None:
        if self._text.strip():
            self._refuse(f"stray text {shown(self._text.strip())} in <{element.name}>")
        self._text = ""

    def _end(self, name: str) -> None:
        self._passed_tag(len(f"</{name}>"))
        element = self._open.pop()
        value: float | list[Any] = element.items
        if not element.items and element.name not in self._grammar and (text := self._text.strip()):
            value = self._list(element.name, text) if text[0] + text[-1] == "[]" else self._value(element.name, text)
            element.items = value if isinstance(value, list) else [value]
            self._text = ""
        self._no_text(element)
        if element.name == "item":
            self._open[-1].items.append(value)
        elif self._closed(element):
            self._open[-1].children.setdefault(element.name, []).append(element)
        else:
            self._elements = 0

    def _list(self, name: str, text: str) -> list[float]:
        """A list as Python or NumPy prints it."""
        inside = _NUMPY_SCALAR.sub(r"\1", text[1:-1])
        numbers = inside.split(",") if "," in inside else inside.split()
        self._count(len(numbers), 1)
        return [self._value(name, number.strip()) for number in numbers]

    def _value(self, name: str, text: str) -> float:
        if name.startswith(("has", "use")):
            if text.lower() not in _FLAGS:
                self._refuse(f"<{name}> holds {shown(text)}, which is neither true nor false")
            return _FLAGS[text.lower()]
        if not _NUMBER.fullmatch(text):
            self._refuse(f"<{name}> holds {shown(text)}, which is not a number")
        return float(text)

    def _doctype(self, name: str, system_id: str | None, public_id: str | None, has_internal_subset: bool) -> None:
        if system_id or has_internal_subset:
            self._refuse("a DOCTYPE can declare entities, which are never expanded; remove it")


def _blocks(file: BufferedReader) -> Iterator[bytes]:
    """The file in blocks, in an encoding that agrees with ASCII and has no byte-order mark."""
    encoding = unicode_encoding(file.peek())
    size = 0
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    while block := file.read(_BLOCK):
        size = check_size("bytes unpacked", size + len(block))
        yield block if encoding == "utf-8-sig" and block.isascii() else decoder.decode(block).encode("ascii", "replace")


def _plain_table(content: bytes) -> _Table | None:
    """None if it takes expat to read this content."""
    if _has_long_gap(content):
        return None
    if b"[" in content:
        content = _PYTHON_LIST.sub(_as_items, content)
    if content.translate(None, _PLAIN_BYTES):
        return None
    text = b" ".join(content.split()).replace(b"> <", b"><").replace(b"<item/>", b"<item></item>")
    text = text.replace(b"</item><item>", b"],[").replace(b"<item>", b"[").replace(b"</item>", b"]")
    # Only an item that holds items, or nothing, is a list: the brackets around a number become spaces.
    codes = np.frombuffer(b"[" + text + b"]", np.uint8).copy()
    opens, closes = codes == ord("["), codes == ord("]")
    is_bracket = opens | closes
    depth = int(np.cumsum(opens[is_bracket] * 2 - 1).max()) - 1
    codes[1:-1][(opens[1:-1] & ~is_bracket[2:]) | (closes[1:-1] & ~is_bracket[:-2])] = ord(" ")
    try:
        return _Table(_parse_json(codes.tobytes().decode()), content.count(b"\n"), text.count(b"["), depth)
    except (ValueError, RecursionError):
        return None


def _has_long_gap(content: bytes) -> bool:
    most = MAX_SIZES["bytes between two tags"]
    return len(content) > most and max(map(len, content.split(b"<"))) > most


def _as_items(python_list: re.Match[bytes]) -> bytes:
    if not python_list[1]:
        return b"<item/>"
    return b"<item><item>" + python_list[1].replace(b",", b"</item><item>") + b"</item></item>"


_parse_json = json.JSONDecoder(parse_int=float).decode
