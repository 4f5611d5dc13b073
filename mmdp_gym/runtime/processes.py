"""Child processes that can be killed in mid-call, and that never outlive their parent.

They are plain subprocesses, because multiprocessing needs a main guard in the user's script, and cannot start from a
daemon such as a Dask worker. They are reused, because a fresh one takes a second or two to load the kernels.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from enum import Enum, auto
from functools import partial
from typing import IO, Any, TypeVar, cast

from mmdp_gym.errors import MMDPGymError
from mmdp_gym.runtime.compiling import Event, Stopwatch, announce, stopwatch

_Message = TypeVar("_Message")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_EXIT_SECONDS = 10.0
_IDLE_SECONDS = 10.0
_POLL_SECONDS = 0.05

# Before anything is imported, the pipes move off the standard streams. What a solver prints must not end up among the
# replies. And on Windows, loading a library such as SciPy's hangs while a thread waits on a piped standard input.
_START = f"""
import os, sys
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
del sys.argv[1:]
from {__name__} import serve
serve(requests, replies)
"""

# A child has a process group of its own, since Ctrl-C is for the parent to handle.
if sys.platform == "win32":
    _OWN_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    _OWN_GROUP: dict[str, Any] = {"start_new_session": True}


class ChildTimeoutError(MMDPGymError):
    """The call took too long, and its process was killed."""


class ChildDiedError(MMDPGymError):
    """The process could not start, or ended in the middle of a call. An error that a task lets escape ends it."""


class _Reply(Enum):
    MESSAGE = auto()
    DONE = auto()
    FAILED = auto()
    LOST = auto()


class Child:
    """A Python process that runs picklable tasks, one at a time, in its main thread.

    Args:
        threads: for our own work, and for numerical libraries unless the environment says otherwise. None leaves
            the defaults.
        quiet: discard what it prints, which otherwise goes to standard error.
    """

    def __init__(self, threads: int | None = None, *, quiet: bool = False) -> None:
        variables = dict(os.environ)
        if threads is not None:
            variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | variables | {"NUMBA_NUM_THREADS": str(threads)}
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if quiet else None,
                env=variables,
                **_OWN_GROUP,
            )
        except OSError as error:
            raise ChildDiedError(f"its process could not start: {error}") from None
        self._requests = cast(IO[bytes], self._process.stdin)
        self._replies = cast(IO[bytes], self._process.stdout)
        self._killed = False

    @property
    def alive(self) -> bool:
        """Whether it can take a task."""
        return self._process.poll() is None

    def call(self, task: Callable[[], _Message], timeout: float | None = None) -> _Message:
        """Return `task()`, or raise ChildTimeoutError after `timeout` seconds, not counting any compiling."""
        waited = Stopwatch()
        deadline = math.inf if timeout is None else waited.now() + timeout
        results: list[_Message] = []
        with closing(self.stream(partial(_send_result, task))) as batches:
            for batch in batches:
                for message in batch:
                    if message is Event.COMPILING:
                        announce()
                    elif isinstance(message, Event):
                        waited.set_paused(self, message is Event.PAUSED)
                    else:
                        results.append(message)
                if not results and waited.now() >= deadline:
                    raise ChildTimeoutError(f"stopped after {timeout:g} s")
        return results[0]

    def stream(self, task: Callable[[Callable[[_Message], None]], None]) -> Generator[list[_Message], None, None]:
        """Run `task(send)`, and yield what it has sent since the last batch, until it returns.

        A batch comes many times a second, empty if need be, so that the caller can watch a clock. Closing the
        generator before its end kills the child.
        """
        inbox: queue.SimpleQueue[tuple[_Reply, Any]] = queue.SimpleQueue()
        threading.Thread(target=self._exchange, args=[pickle.dumps(task), inbox], daemon=True).start()
        kind = _Reply.MESSAGE
        try:
            while kind is _Reply.MESSAGE:
                batch = []
                for kind, content in _arrivals(inbox):
                    if kind is _Reply.MESSAGE:
                        batch.append(pickle.loads(content))
                if not self.alive:
                    self.kill()  # a process that it forked would keep the pipe open
                yield batch
        finally:
            if kind is not _Reply.DONE:
                self.kill()
        if kind is _Reply.FAILED:
            raise ChildDiedError(f"its process ended with {content}")
        if kind is _Reply.LOST:
            raise ChildDiedError(f"its process ended with {_describe_exit(self._process.wait())}")

    def kill(self) -> None:
        """End the process, and on POSIX its group. Any thread may do so; a call under way raises ChildDiedError."""
        if sys.platform != "win32" and not self._killed:  # only once, as the group's id may be given out again
            self._killed = True
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """End the process, and release its pipes."""
        self.kill()
        self._replies.close()
        with suppress(OSError):
            self._requests.close()

    def _exchange(self, request: bytes, inbox: "queue.SimpleQueue[tuple[_Reply, Any]]") -> None:
        """In a thread, because a pipe cannot be read or written with a timeout on every system."""
        kind = _Reply.MESSAGE
        try:
            _write(self._requests, request)
            while kind is _Reply.MESSAGE:
                kind, content = pickle.load(self._replies)
                inbox.put((kind, content))
        except Exception:
            # A pipe closes a moment before its process ends, and killing it then would hide the exit code.
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
            inbox.put((_Reply.LOST, None))


def _arrivals(inbox: "queue.SimpleQueue[_Message]") -> list[_Message]:
    try:
        first = inbox.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return []
    return [first, *(inbox.get() for _ in range(inbox.qsize()))]


def _describe_exit(code: int) -> str:
    return f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"


def _send_result(task: Callable[[], _Message], send: Callable[[_Message | Event], None]) -> None:
    stopwatch.tell_parent = send
    try:
        send(task())
    finally:
        stopwatch.tell_parent = None


def _write(pipe: IO[bytes], content: object) -> None:
    pickle.dump(content, pipe)
    pipe.flush()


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
        """Borrow an idle child, or a new one."""
        child = self._take()
        try:
            yield child
        finally:
            with self._lock:
                self._busy.remove(child)
                if child.alive:
                    timer = self._idle[child] = threading.Timer(_IDLE_SECONDS, self._retire, [child])
                    timer.daemon = True
                    timer.start()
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
                raise ChildDiedError("its pool was closed")
            child = self._living_idle_child() or Child(self._threads)
            self._busy.add(child)
            return child

    def _living_idle_child(self) -> Child | None:
        while self._idle:
            child = self._pop_idle()
            if child.alive:
                return child
            child.close()
        return None

    def _pop_idle(self) -> Child:
        child, timer = self._idle.popitem()
        timer.cancel()
        return child

    def _retire(self, child: Child) -> None:
        with self._lock:
            if self._idle.pop(child, None):
                child.close()


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The child's main loop."""
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    replying = threading.Lock()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(requests))
        finally:  # the pipe closes when the parent ends, however it ends
            os._exit(0)

    def reply(kind: _Reply, content: object = None) -> None:
        with replying:  # a solver may call back from several threads
            _write(replies, (kind, content))

    def send(message: object) -> None:
        reply(_Reply.MESSAGE, pickle.dumps(message))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            pickle.loads(tasks.get())(send)
        except BaseException as error:
            reply(_Reply.FAILED, traceback.format_exception_only(error)[-1].strip())
        else:
            sys.stdout.flush()  # it will be killed rather than exit, which would lose what the task printed
            reply(_Reply.DONE)
