"""All that we use of numba beyond its documented interface. Where a part has changed, kernels still compile and run."""

import inspect
import pickle
import pkgutil
from collections.abc import Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any, Protocol, TypeAlias, runtime_checkable

# numba has no type annotations, so these only say what is meant.
Dispatcher: TypeAlias = Any
NumbaType: TypeAlias = Any
CompileResult: TypeAlias = Any
TargetContext: TypeAlias = Any

_CACHE_METHODS = {"load_overload": ["sig", "target_context"], "save_overload": ["sig", "cres"]}


@runtime_checkable
class Lock(Protocol):
    def acquire(self) -> object: ...

    def release(self) -> object: ...


def compiler_lock() -> Lock | None:
    """What a thread holds while it compiles."""
    with suppress(ImportError, AttributeError):
        if isinstance(lock := pkgutil.resolve_name("numba.core.compiler_lock:global_compiler_lock"), Lock):
            return lock
    return None


def known_options(options: Mapping[str, bool]) -> dict[str, bool]:
    """Those of these undocumented options of `njit` that numba still has."""
    with suppress(ImportError, AttributeError):
        known = pkgutil.resolve_name("numba.core.cpu:CPUTargetOptions")
        return {name: value for name, value in options.items() if hasattr(known, name)}
    return {}


def own_cache(dispatcher: Dispatcher) -> object | None:
    """The cache that numba gave a kernel, if numba asks it in the way that we know."""
    with suppress(AttributeError):
        cache: object = dispatcher._cache
        if all(
            list(inspect.signature(getattr(cache, name)).parameters) == ours for name, ours in _CACHE_METHODS.items()
        ):
            return cache
    return None


def set_cache(dispatcher: Dispatcher, cache: object) -> None:
    dispatcher._cache = cache


# The callers of the functions below take any exception to mean that the kernel cannot be cached.


def argument_types(signature: object) -> tuple[NumbaType, ...]:
    from numba.core import sigutils

    return tuple(sigutils.normalize_signature(signature)[0])


def processor(dispatcher: Dispatcher) -> object:
    """The kind of processor that a kernel is compiled for, with its features."""
    return dispatcher.targetctx.codegen().magic_tuple()


def intrinsic_definition(value: Any) -> FunctionType | None:
    """The function that generates the code, if the value is an intrinsic."""
    from numba.core.extending import _Intrinsic

    definition: FunctionType | None = value._defn if isinstance(value, _Intrinsic) else None
    return definition


def serialised(compiled: CompileResult) -> bytes:
    from numba.core import serialize

    if compiled.library.has_dynamic_globals:
        raise TypeError("the kernel holds addresses of this process")
    return bytes(serialize.dumps(compiled._reduce()))


def rebuilt(payload: bytes, context: TargetContext) -> CompileResult:
    from numba.core import compiler

    context.refresh()
    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
