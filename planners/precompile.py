"""Compiling on all cores the kernels that some planners are about to call.

numba compiles on one thread, and learns a kernel's types of argument only at its first call. So `.ci/record-kernels`
notes them in a file beside this one. What that file lacks or has wrong costs only time: it compiles when it is called.
"""

import gc
import json
import pkgutil
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from mmdp_gym.kernels.cache import cache_folder, entry_path
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import announce, stopwatch
from mmdp_gym.runtime.cores import thread_count
from mmdp_gym.runtime.processes import Child, ChildDiedError

SIGNATURES = Path(__file__).with_name("kernel_signatures.jsonl")
MEASURING = "measuring"
"""Stands beside the names of planners, for the exact risk and the rollouts of a plan."""

# Each takes some 400 MB, and with more the longest kernel decides the time.
_MAX_PROCESSES = 6
_LOCK_SECONDS = 300.0
_POLL_SECONDS = 0.2

_ready: set[str] = set()


class Signature(NamedTuple):
    """A line of the file: a kernel as `module:name`, the planners that call it, and its types of argument."""

    kernel: str
    callers: list[str]
    arguments: list[Any]

    def cache_entry(self) -> Path:
        return entry_path(pkgutil.resolve_name(self.kernel), map(_numba_type, self.arguments))

    def compile(self) -> None:
        gc.disable()  # it would take an eighth of the time, in a process that is about to end
        with suppress(Exception):
            pkgutil.resolve_name(self.kernel).compile(tuple(map(_numba_type, self.arguments)))


def precompile(planners: Iterable[str]) -> None:
    """Fill the cache for the planners of these names, if there are several cores and the cache can be written."""
    names = set(planners) - _ready
    # In a frozen application, a child process would be the whole application again.
    in_parallel = thread_count() > 1 and not getattr(sys, "frozen", False)
    with stopwatch.paused(), suppress(OSError, NotImplementedError):  # the latter where a file system has no locks
        if names and in_parallel and len(list(islice(_missing(names), 2))) > 1:
            from filelock import FileLock

            announce()
            # Workers that start together must not each fill the machine with compilers.
            with FileLock(cache_folder() / "lock", timeout=_LOCK_SECONDS):
                missing = list(_missing(names))
                _compile_in_children(deque(missing))
                for signature in missing:
                    # An empty entry counts as damaged, but keeps later runs from trying this again.
                    signature.cache_entry().touch()
    _ready.update(names)


def recorded() -> list[Signature]:
    return [Signature(*json.loads(line)) for line in SIGNATURES.read_text().splitlines()]


def _missing(names: set[str]) -> Iterator[Signature]:
    for signature in recorded():
        with suppress(Exception):  # the file is out of date
            if names.intersection(signature.callers) and not signature.cache_entry().exists():
                yield signature


def _numba_type(description: Any) -> Any:
    match description:
        case ["array", dtype, *details]:
            return types.Array(_numba_type(dtype), *details)
        case [tuple_class, *members]:
            return types.BaseTuple.from_types(list(map(_numba_type, members)), pkgutil.resolve_name(tuple_class))
    return getattr(types, description)


def _compile_in_children(todo: deque[Signature]) -> None:
    def work(child: Child, take: Callable[[], Signature]) -> None:
        with suppress(IndexError, ChildDiedError):
            while True:
                child.call(take().compile)

    total = len(todo)
    threads = []
    with ExitStack() as stack, suppress(ChildDiedError):
        for number in range(min(thread_count(), total, _MAX_PROCESSES)):
            child = stack.enter_context(closing(Child(threads=1, quiet=True)))
            # From both ends, since neighbours share subroutines, which a process compiles only once.
            threads.append(threading.Thread(target=work, args=[child, todo.pop if number % 2 else todo.popleft]))
            threads[-1].start()
            stack.callback(threads[-1].join)
            stack.callback(child.kill)
        for thread in threads:
            while thread.is_alive():
                started = total - len(todo)
                progress.report(f"compiling kernel {started} of {total}", started / total)
                thread.join(_POLL_SECONDS)
