"""Child processes that can be killed in mid-call, and that never outlive their parent.

They are plain subprocesses, because a Dask worker is a daemon and may not use multiprocessing. They are reused,
because a fresh one takes a second or two to load the kernels.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar, cast

from mmdp_gym.errors import MMDPGymError

_Result = TypeVar("_Result")

_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_IDLE_SECONDS = 10.0


class ChildTimeoutError(MMDPGymError):
    """The call took too long, and its process was killed."""


class ChildDiedError(MMDPGymError):
    """The process ended in the middle of a call."""


class Child:
    def __init__(self, threads: int) -> None:
        variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | dict(os.environ)
        variables["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=variables,
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        self._requests, self._replies = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, task: Callable[[], _Result], timeout: float | None) -> _Result:
        """Run `task`, which must handle its own errors, in the child."""
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self.kill()

        with _after(timeout, expire):
            try:
                pickle.dump(pickle.dumps(task), self._requests)
                self._requests.flush()
                return cast(_Result, pickle.load(self._replies))
            except (EOFError, OSError, pickle.UnpicklingError):
                code = self._process.wait()
        if expired.is_set():
            raise ChildTimeoutError(f"stopped after {timeout:g} s")
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        raise ChildDiedError(f"its process ended with {cause}")

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        self._replies.close()
        with suppress(OSError):
            self._requests.close()


class ChildPool:
    """Lends children to threads. An idle child goes after a while, since a Dask worker may never be told to close."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._lock = threading.Lock()
        self._busy: set[Child] = set()
        self._idle: dict[Child, threading.Timer] = {}
        self._closed = False

    @contextmanager
    def child(self) -> Iterator[Child]:
        child = self._take()
        try:
            yield child
        finally:
            with self._lock:
                self._busy.remove(child)
                if child.alive:
                    self._idle[child] = _start_timer(_IDLE_SECONDS, lambda: self._retire(child))
                else:
                    child.close()

    def close(self) -> None:
        """Kill every child. Calls under way raise ChildDiedError."""
        with self._lock:
            self._closed = True
            for child in self._busy:
                child.kill()
            while self._idle:
                self._pop_idle().close()

    def _take(self) -> Child:
        with self._lock:
            if self._closed:
                raise ChildDiedError("the sweep was stopped")
            while not (child := self._pop_idle() if self._idle else Child(self._threads)).alive:
                child.close()
            self._busy.add(child)
            return child

    def _pop_idle(self) -> Child:
        child, timer = self._idle.popitem()
        timer.cancel()
        return child

    def _retire(self, child: Child) -> None:
        with self._lock:
            if self._idle.pop(child, None):
                child.close()


def _start_timer(seconds: float, action: Callable[[], None]) -> threading.Timer:
    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), action)
    timer.daemon = True
    timer.start()
    return timer


@contextmanager
def _after(seconds: float | None, action: Callable[[], None]) -> Iterator[None]:
    """Do `action` if the block lasts that long. Once the block is left, it has either been done or never will be."""
    timer = _start_timer(threading.TIMEOUT_MAX if seconds is None else seconds, action)
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def serve() -> None:
    """The child's main loop."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not end up among the replies
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen(requests: Any) -> None:
        try:
            while True:
                tasks.put(pickle.load(requests))
        finally:  # the pipe closes when the parent ends, however it ends
            os._exit(0)

    threading.Thread(target=listen, args=[os.fdopen(os.dup(0), "rb")], daemon=True).start()
    while True:
        pickle.dump(pickle.loads(tasks.get())(), replies)
        replies.flush()
