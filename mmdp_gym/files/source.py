"""Opening input files, so that whatever goes wrong is an InputError that names the file and the place."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import TypeAlias

from mmdp_gym.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"expected the path of a file, not {shown(path)}")
    return Path(path)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Start the message of any InputError from the block with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def reading(path: FilePath) -> Iterator[BufferedReader]:
    """The file's bytes, unpacked on the fly if it is gzipped."""
    with within(given := as_path(path)):
        try:
            with given.open("rb") as file:
                yield BufferedReader(gzip.GzipFile(fileobj=file)) if file.peek().startswith(b"\x1f\x8b") else file
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"the gzip data is damaged or cut short ({error})") from None
        except FileNotFoundError:
            raise InputError("no such file") from None
        except OSError as error:
            if os.path.isdir(given):
                raise InputError("this is a directory, not a file") from None
            raise InputError(f"cannot be read: {error.strerror or error}") from None


def file_digest(path: FilePath) -> str:
    """Stands for a file's content."""
    with reading(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def shown(value: object) -> str:
    """A value from a file, short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
