"""How kernels are compiled and spread over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar, cast

import numba

from mmdp_gym.kernels.cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Below this many table entries, handing work to another thread costs more than it saves.
_WORTH_A_THREAD = 100_000


def kernel(function: _Function) -> _Function:
    """Compile on first call and cache on disk. Kernels release the GIL, so that plain threads run them in parallel."""
    dispatcher = numba.njit(function, **_OPTIONS)
    if dispatcher is not function:  # it is, under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(dispatcher)
    return cast(_Function, dispatcher)


def subroutine(function: _Function) -> _Function:
    """For code that only kernels call. Without an entry point for Python, it compiles in half the time."""
    return cast(_Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def is_missing_from_cache(compiled: Any) -> bool:
    """Whether a kernel has a folder for its cache, but was never stored there."""
    return hasattr(compiled, "_cache") and bool(compiled._cache.is_unfilled())


def thread_count() -> int:
    """The usable cores, or NUMBA_NUM_THREADS. Results never depend on it."""
    return int(numba.config.NUMBA_NUM_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="mmdp_gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_slices(task: Callable[[int, int], None], count: int, work: float) -> None:
    """Run `task(low, high)` over slices of `range(count)`, in parallel if `work` table entries make that pay."""
    slices = max(1, min(thread_count(), count, int(work // _WORTH_A_THREAD)))
    edges = [count * index // slices for index in range(slices + 1)]
    futures = [_pool().submit(task, edges[index], edges[index + 1]) for index in range(1, slices)]
    try:
        task(0, edges[1])
    finally:
        wait(futures)
    for future in futures:
        future.result()
