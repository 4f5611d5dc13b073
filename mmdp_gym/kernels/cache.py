"""Compiled kernels on disk, in the user's cache folder.

numba's own cache writes into the install folder, and notices only changes to a kernel's own file. Here each compiled
kernel is one file, named by a digest of all that went into it. A file that cannot be read or written costs a
compilation and nothing else.
"""

import hashlib
import os
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, compiler, serialize, sigutils
from platformdirs import user_cache_path

from mmdp_gym.kernels.cache_key import arguments_digest, kernel_digest
from mmdp_gym.runtime.compiling import announce, stopwatch

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Room for the kernels of many versions and processors, as a home folder that a cluster shares must hold.
_MAX_BYTES = 128 * 2**20


def cache_folder() -> Path:
    """A folder in `NUMBA_CACHE_DIR` if that is set, and otherwise where the system keeps a user's caches."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return (Path(chosen, "mmdp-gym") if chosen else user_cache_path("mmdp-gym", appauthor=False)) / "kernels"


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @stopwatch.paused()
    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored kernel for these types of argument, or None."""
        with suppress(Exception):
            path = self.path(signature)
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                with suppress(OSError):  # a read-only cache still serves
                    os.utime(path)
                context.refresh()  # not sooner, since it would hold up the notice below
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        announce()
        return None

    @stopwatch.paused()
    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a kernel, whole or not at all."""
        with suppress(Exception):
            if compiled.library.has_dynamic_globals:  # it holds addresses of this process
                return
            path, payload = self.path(signature), serialize.dumps(compiled._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            _drop_least_recently_used(path.parent, _MAX_BYTES - _CHECKSUM_BYTES - len(payload))
            draft = path.with_name(f"{uuid.uuid4().hex}.draft")
            try:
                draft.write_bytes(_checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def path(self, signature: Any) -> Path:
        """Where the kernel for these types of argument is kept."""
        argument_types, _ = sigutils.normalize_signature(signature)
        digests = kernel_digest(self._dispatcher), arguments_digest(argument_types)
        return cache_folder() / "-".join([self._dispatcher.__name__, *digests])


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
