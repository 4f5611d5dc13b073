"""Text files as people save them: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ends."""

import codecs
from typing import BinaryIO

from mmdp_gym.errors import InputError
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import FilePath, reading

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK = 1 << 20


def read_text(path: FilePath) -> str:
    """The text of a Unicode file. A code page is refused, since nothing tells which one it is."""
    with reading(path) as file:
        return decode(read_bytes(file, "bytes of text"))


def read_bytes(file: BinaryIO, limit: str) -> bytes:
    """All of a file, if it is within the named size limit."""
    data = bytearray()
    while block := file.read(_BLOCK):
        check_size(limit, len(data) + len(block))
        data += block
    return bytes(data)


def unicode_encoding(head: bytes) -> str:
    """The Unicode encoding that the first bytes of a file point to."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of ASCII characters give UTF-16 away.
    even, odd = head[:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode(data: bytes, code_page: str | None = None) -> str:
    """`data` as text whose lines end in a line feed. `code_page` serves where it is not valid UTF-8."""
    encoding = unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None or encoding != "utf-8-sig":
            line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise InputError(
                f"line {line}: byte 0x{error.object[error.start]:02x} is not valid {error.encoding.upper()}; "
                "save the file with the encoding UTF-8"
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(code_page, "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
