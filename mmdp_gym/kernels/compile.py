"""How kernels are compiled and spread over threads."""

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mmdp_gym.kernels.cache import keep_on_disk
from mmdp_gym.kernels.numba_internals import Dispatcher, compiler_lock, known_options
from mmdp_gym.runtime.compiling import stopwatch
from mmdp_gym.runtime.cores import spare_cores, thread_count

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"} | known_options({"no_cfunc_wrapper": True})
_SUBROUTINE_OPTIONS = _OPTIONS | known_options({"no_cpython_wrapper": True})
# Below this many table entries, handing work to another thread costs more than it saves.
_WORTH_A_THREAD = 100_000


def kernel(function: _Function) -> _Function:
    """Compile on first call and cache on disk. Kernels release the GIL, so that plain threads run them in parallel."""
    dispatcher = numba.njit(function, **_OPTIONS)
    if dispatcher is not function:  # it is, under NUMBA_DISABLE_JIT
        keep_on_disk(dispatcher)
    return cast(_Function, dispatcher)


def subroutine(function: _Function) -> _Function:
    """For code that only kernels call. Without an entry point for Python, it compiles in half the time."""
    return cast(_Function, numba.njit(function, **_SUBROUTINE_OPTIONS))


def compiled_for(function: _Function, *arguments: object) -> _Function:
    """A kernel's code for the types of these arguments. A call to it skips numba's check of those types."""
    dispatcher: Dispatcher = function
    compiled = dispatcher.compile(tuple(map(numba.typeof, arguments))) if hasattr(function, "compile") else None
    return cast(_Function, compiled) if callable(compiled) else function


class _PauseWhileCompiling(event.Listener):  # type: ignore[misc]
    def on_start(self, started: event.Event) -> None:
        stopwatch.set_paused(id(started.data), True)

    def on_end(self, ended: event.Event) -> None:
        stopwatch.set_paused(id(ended.data), False)


event.register("numba:compile", _PauseWhileCompiling())


@cache
def _queue_of_threads() -> "queue.SimpleQueue[Callable[[], None]]":
    """Not a ThreadPoolExecutor, which takes no work once the main thread has ended."""
    jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get()()

    for _ in range(thread_count() - 1):
        with suppress(RuntimeError):  # callers do the work that no thread takes
            threading.Thread(target=serve, name="mmdp_gym", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_queue_of_threads.cache_clear)
    # A lock that another thread holds at a fork would stay locked in the child.
    if _lock := compiler_lock():
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def in_slices(task: Callable[[int, int], None], count: int, work: float) -> None:
    """Run `task(low, high)` over slices of `range(count)`, in parallel if `work` table entries make that pay."""
    slices = max(1, min(thread_count(), count, int(work // _WORTH_A_THREAD)))
    if slices == 1:
        task(0, count)
        return
    edges = [count * index // slices for index in range(slices + 1)]
    futures: dict[int, Future[None]] = {index: Future() for index in range(1, slices)}

    def run(indices: range) -> None:
        for index in indices:
            if futures[index].set_running_or_notify_cancel():
                try:
                    task(edges[index], edges[index + 1])
                    futures[index].set_result(None)
                except BaseException as error:
                    futures[index].set_exception(error)

    with spare_cores(slices - 1) as helpers:
        try:
            for helper in range(helpers):
                # From the last slice down, while the caller goes up from the first.
                _queue_of_threads().put(partial(run, range(slices - 1 - helper, 0, -helpers)))
            task(0, edges[1])
            for index, future in futures.items():
                if future.cancel():  # no thread has started on it
                    task(edges[index], edges[index + 1])
        finally:
            errors = [future.exception() for future in futures.values() if not future.cancel()]
    for error in filter(None, errors):
        raise error
