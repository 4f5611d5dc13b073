"""The container of saved problems and plans: a zip file of a JSON header and raw little-endian arrays.

Nothing in it is code. An array is unpacked only once its size is known to be the one that the header implies.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BufferedReader, BytesIO
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.errors import InputError
from mmdp_gym.files import atomic, json_values
from mmdp_gym.files.sizes import check_json, check_size
from mmdp_gym.files.source import FilePath, within
from mmdp_gym.files.text import decode, read_bytes

_HEADER = "mmdp-gym.json"
_BLOCK = 1 << 22


def write_archive(path: FilePath, header: Mapping[str, object], arrays: Mapping[str, NDArray[np.generic]]) -> None:
    """Each array's member is named after it and its type, as in `rewards.float64`."""
    members: dict[str, Any] = {_HEADER: json.dumps(header).encode()}
    for name, array in arrays.items():
        little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        members[f"{name}.{array.dtype.name}"] = little_endian.reshape(-1).view(np.uint8)
    with within(f"cannot write {path}"):
        check_json(members[_HEADER].decode())
        check_size("bytes unpacked", sum(map(len, members.values())))
    with atomic.writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            # A ZipInfo has a fixed date, so equal content gives equal files.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)


class Archive:
    """An open archive. Its `header` is read at once, and each array on demand."""

    def __init__(self, file: BufferedReader) -> None:
        with _unzipping("the file"):
            self._zip = zipfile.ZipFile(file if file.seekable() else BytesIO(read_bytes(file, "bytes unpacked")))
        self._members = {member.filename: member for member in self._zip.infolist()}
        if _HEADER not in self._members:
            raise InputError(f"this zip file was not saved by mmdp-gym: it has no {_HEADER}")
        check_size("bytes unpacked", sum(member.file_size for member in self._members.values()))
        with within(_HEADER):
            check_size("bytes of JSON", self._members[_HEADER].file_size)
        data = self._unpack(_HEADER)
        with within(_HEADER):
            root = json_values.parse(decode(data.tobytes()))
        self.version = root.version()
        self.header = root.fields(("version", "problem"), ("plan",))

    def has(self, name: str, dtype: str) -> bool:
        return f"{name}.{dtype}" in self._members

    def array(self, name: str, dtypes: str | tuple[str, ...], *shape: int) -> NDArray[Any]:
        """The array of this name and shape, whose type is one of `dtypes`."""
        for dtype in [dtypes] if isinstance(dtypes, str) else dtypes:
            if member := self._members.get(f"{name}.{dtype}"):
                expected = math.prod(shape) * np.dtype(dtype).itemsize
                if member.file_size != expected:
                    damaged(name, f"has {member.file_size:,} bytes instead of {expected:,}")
                stored = self._unpack(member.filename).view(np.dtype(dtype).newbyteorder("<"))
                return stored.astype(dtype, copy=False).reshape(shape)
        damaged(name, "is missing")

    def _unpack(self, name: str) -> NDArray[np.uint8]:
        member = self._members[name]
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            damaged(name, "is compressed by an unknown method")
        data = bytearray()
        with _unzipping(name), self._zip.open(member) as stream:
            while block := stream.read(_BLOCK):
                data += block
        if len(data) != member.file_size:
            damaged(name, "is cut short")
        return np.frombuffer(data, np.uint8)


def damaged(name: str, cause: str) -> NoReturn:
    raise InputError(f"the file is damaged: {name} {cause}")


def require(name: str, valid: NDArray[np.bool_], what: str) -> None:
    if not valid.all():
        damaged(name, f"must hold {what}, and does not at entry {np.argmin(valid)}")


@contextmanager
def _unzipping(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError) as error:
        raise InputError(f"{what} is damaged or cut short ({str(error)[:100] or 'no more data'})") from None
