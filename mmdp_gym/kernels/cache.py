"""Compiled kernels on disk, in the user's cache folder.

numba's own cache writes into the install folder, and notices only changes to a kernel's own file. Here each compiled
kernel is one file, named by a digest of all that went into it. A file that cannot be read or written costs a
compilation and nothing else.
"""

import hashlib
import logging
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from platformdirs import user_cache_path

from mmdp_gym.kernels import numba_internals
from mmdp_gym.kernels.cache_key import arguments_digest, kernel_digest
from mmdp_gym.kernels.numba_internals import CompileResult, Dispatcher, NumbaType, TargetContext
from mmdp_gym.runtime.compiling import announce, stopwatch

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Room for the kernels of many versions and processors, as a home folder that a cluster shares must hold.
_MAX_BYTES = 128 * 2**20


def cache_folder() -> Path:
    """A folder in `NUMBA_CACHE_DIR` if that is set, and otherwise where the system keeps a user's caches."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return (Path(chosen, "mmdp-gym") if chosen else user_cache_path("mmdp-gym", appauthor=False)) / "kernels"


def entry_path(dispatcher: Dispatcher, argument_types: Iterable[NumbaType]) -> Path:
    """Where a kernel is kept, once it is compiled for these types of argument."""
    digests = kernel_digest(dispatcher), arguments_digest(argument_types)
    return cache_folder() / "-".join([dispatcher.__name__, *digests])


def keep_on_disk(dispatcher: Dispatcher) -> None:
    """Give a kernel this cache in place of numba's own."""
    if (replaced := numba_internals.own_cache(dispatcher)) is None:
        _warn_of_no_cache()
    else:
        numba_internals.set_cache(dispatcher, KernelCache(dispatcher, replaced))


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger("mmdp_gym").warning(
        "mmdp-gym: this release cannot store kernels under numba %s, so every run compiles them", numba.__version__
    )


class KernelCache:
    """What a numba dispatcher asks before it compiles, and tells afterwards. Other requests go to the `replaced`."""

    def __init__(self, dispatcher: Dispatcher, replaced: object) -> None:
        self.dispatcher = dispatcher
        self._replaced = replaced

    def __getattr__(self, name: str) -> object:
        return getattr(self._replaced, name)

    @stopwatch.paused()
    def load_overload(self, sig: object, target_context: TargetContext) -> CompileResult | None:
        """The stored kernel for these types of argument, or None."""
        with suppress(Exception):
            path = entry_path(self.dispatcher, numba_internals.argument_types(sig))
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                with suppress(OSError):  # a read-only cache still serves
                    os.utime(path)
                return numba_internals.rebuilt(payload, target_context)
        announce()
        return None

    @stopwatch.paused()
    def save_overload(self, sig: object, cres: CompileResult) -> None:
        """Store a kernel, whole or not at all."""
        with suppress(Exception):
            path = entry_path(self.dispatcher, numba_internals.argument_types(sig))
            payload = numba_internals.serialised(cres)
            path.parent.mkdir(parents=True, exist_ok=True)
            _drop_least_recently_used(path.parent, _MAX_BYTES - _CHECKSUM_BYTES - len(payload))
            draft = path.with_name(f"{uuid.uuid4().hex}.draft")
            try:
                draft.write_bytes(_checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _drop_least_recently_used(folder: Path, most_bytes: int) -> None:
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be at the same job
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > most_bytes:
            with suppress(OSError):
                path.unlink()
