"""Compiled kernels on disk, in the user's cache folder.

numba's own cache writes into the install folder, and notices only changes to a kernel's own file. Here each compiled
kernel is one file, named by a digest of all that went into it. A file that cannot be read or written costs a
compilation and nothing else.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils
from platformdirs import user_cache_path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """`NUMBA_CACHE_DIR` if that is set, and otherwise where the system keeps a user's caches."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return (Path(chosen, "mmdp-gym") if chosen else user_cache_path("mmdp-gym", appauthor=False)) / "kernels"


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            content = self._path(signature).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        with suppress(Exception):
            path, payload = self._path(signature), serialize.dumps(compiled._reduce())
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{uuid.uuid4().hex}.draft")
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def is_unfilled(self) -> bool:
        """Whether this kernel could be stored, and has not been for any types of argument."""
        with suppress(OSError, RuntimeError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            return os.access(cache_folder(), os.W_OK) and not any(cache_folder().glob(f"{self._stem()}-*"))
        return False

    def _stem(self) -> str:
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        tools = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK, str(numba.config.OPT)
        return f"{self._dispatcher.__name__}-{_digest([*_ingredients(self._dispatcher, set()), processor, tools])}"

    def _path(self, signature: Any) -> Path:
        arguments, _ = sigutils.normalize_signature(signature)
        return cache_folder() / f"{self._stem()}-{_digest([_layout(argument) for argument in arguments])}"


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _layout(numba_type: Any) -> object:
    """A type's name leaves out the fields of a named tuple, which a kernel reads by position."""
    members = numba_type if isinstance(numba_type, numba.types.BaseTuple) else ()
    return str(numba_type), getattr(numba_type, "fields", None), [_layout(member) for member in members]


def _ingredients(value: Any, seen: set[Callable[..., Any]]) -> Iterator[object]:
    """All that compiling freezes: a function's code and options, and the constants and functions that it names."""
    if function := getattr(value, "py_func", None):
        yield function.__module__, function.__qualname__
        if function not in seen:
            seen.add(function)
            yield sorted((name, repr(option)) for name, option in value.targetoptions.items()), function.__defaults__
            yield from _code_ingredients(function.__code__, function.__globals__, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, ModuleType) or callable(value):
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)
    else:
        yield repr(value)


def _code_ingredients(code: CodeType, namespace: dict[str, Any], seen: set[Callable[..., Any]]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        yield from _code_ingredients(constant, namespace, seen) if isinstance(constant, CodeType) else [repr(constant)]
    for value in (namespace[name] for name in code.co_names if name in namespace):
        yield from _ingredients(value, seen)
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in ("numpy", "numba"):
            for member in (vars(value)[name] for name in code.co_names if name in vars(value)):
                yield from _ingredients(member, seen)
