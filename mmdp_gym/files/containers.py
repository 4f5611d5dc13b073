"""Tables that come packed."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

from mmdp_gym.errors import InputError
from mmdp_gym.files.sizes import check_size
from mmdp_gym.files.source import shown

ZIP = b"PK\x03\x04"


@contextmanager
def unpacking(kind: str) -> Iterator[None]:
    """The libraries pass on whatever their parsers raise."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"this is no {kind}, or a damaged one ({shown(error)}); save it again") from None


def unzipped(data: bytes) -> bytes:
    """The only file in a zip archive. Anything else, a workbook included, stays as it is."""
    if not data.startswith(ZIP):
        return data
    with unpacking("zip archive, no .xlsx workbook"), zipfile.ZipFile(BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            return data
        if "content.xml" in names:
            raise InputError("this is an OpenDocument file; save it as .xlsx or as CSV")
        tables = [name for name in names if name.lower().endswith(".csv")] or names
        if len(tables) != 1:
            raise InputError(f"this zip archive holds {shown(tables)}; unpack it, and name one file")
        check_size("bytes of text", archive.getinfo(tables[0]).file_size)
        return archive.read(tables[0])
