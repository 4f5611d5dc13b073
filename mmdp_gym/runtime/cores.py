"""Work side by side in threads, on no more cores than the process may use. Kernels release the GIL for this.

Every caller has one core, which it passes on to its tasks while it waits for them. The others are borrowed from one
count for the whole process, so tasks may start tasks of their own.
"""

import contextvars
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Generic, Self, TypeVar

from mmdp_gym.runtime.compiling import stopwatch

_Result = TypeVar("_Result")

_TURN_SECONDS = 0.02
# On Windows, a wait without a timeout does not end on Ctrl-C.
_POLL_SECONDS = 0.1

_has_one_core = contextvars.ContextVar("has_one_core", default=False)
_end_of_turn = contextvars.ContextVar[Callable[[], None] | None]("end_of_turn", default=None)


def usable_cores() -> int:
    """Those that the process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """NUMBA_NUM_THREADS, or else the usable cores. Without a time limit it changes no result."""
    if _has_one_core.get():
        return 1
    chosen = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return max(1, int(chosen)) if chosen.isdecimal() else usable_cores()


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a task of a cluster, whose workers already fill their machines."""
    token = _has_one_core.set(True)
    try:
        yield
    finally:
        _has_one_core.reset(token)


class _SpareCores:
    """All but the caller's own. `changed` also guards the state of every `Tasks`."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.changed = threading.Condition()
        self._borrowed = 0

    def borrow(self, wanted: int) -> int:
        with self.changed:
            granted = max(0, min(wanted, thread_count() - 1 - self._borrowed))
            self._borrowed += granted
            return granted

    def give_back(self, count: int) -> None:
        with self.changed:
            self._borrowed -= count
            if count:
                self.changed.notify_all()


_spare = _SpareCores()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_spare.reset)


@contextmanager
def spare_cores(wanted: int) -> Iterator[int]:
    """Borrow up to so many idle cores, for a moment's work in threads of the caller's own."""
    granted = _spare.borrow(wanted)
    try:
        yield granted
    finally:
        _spare.give_back(granted)


def side_by_side(tasks: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """The results of the tasks, which are begun in order. Each sees the caller's context variables.

    After an error no further task is begun, and that of the earliest task is raised once the running ones have ended.
    A KeyboardInterrupt does not wait for them, so long tasks should poll a `Clock`.
    """
    listed = list(tasks)
    if len(listed) <= 1 or thread_count() == 1:
        return [task() for task in listed]
    with Tasks[_Result]() as threads:
        futures = [threads.start(task) for task in listed]
        threads.wait(futures, all)
        return [future.result() for future in futures]


def let_others_run() -> None:
    """In a task that takes turns, wait here if others are due. `Clock.stop` calls this."""
    if end_turn := _end_of_turn.get():
        end_turn()


@contextmanager
def keeping_the_core() -> Iterator[None]:
    """For a block that polls a clock while another thread does its work, and so could not really pause."""
    token = _end_of_turn.set(None)
    try:
        yield
    finally:
        _end_of_turn.reset(token)


class _Task(Generic[_Result]):
    def __init__(self, work: Callable[[], _Result], account: Hashable | None) -> None:
        self.work = work
        self.account = account
        self.context = contextvars.copy_context()
        self.future: Future[_Result] = Future()
        self.resumed = threading.Semaphore(0)
        self.turn_began = 0.0


class Tasks(Generic[_Result]):
    """A context in which tasks run in threads, as many at a time as there are cores to be had.

    Tasks with an `account` take turns: whenever one polls a clock, its core may pass to the account that has had the
    least time. The others run to their end. An error in one task cancels all that have not begun, and so does leaving.
    """

    def __init__(self) -> None:
        self._unfinished: list[_Task[_Result]] = []
        self._running: set[_Task[_Result]] = set()
        self._seconds: defaultdict[Hashable | None, float] = defaultdict(float)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with _spare.changed:
            self._cancel_waiting()
            begun = [task.future for task in self._unfinished]
        if error_type is not KeyboardInterrupt:
            self.wait(begun, all)

    def start(self, work: Callable[[], _Result], account: Hashable | None = None) -> Future[_Result]:
        """Queue a task. It begins during a `wait`, at the earliest."""
        task = _Task(work, account)
        with _spare.changed:
            self._unfinished.append(task)
        return task.future

    def wait(self, futures: Collection[Future[_Result]], enough: Callable[[Iterable[bool]], bool]) -> None:
        """Until `any` or `all` of the futures are done."""
        with _spare.changed:
            while not enough(future.done() for future in futures):
                self._hand_out_cores()
                _spare.changed.wait(_POLL_SECONDS)

    def _hand_out_cores(self) -> None:
        while waiting := [task for task in self._unfinished if task not in self._running]:
            if self._running and not _spare.borrow(1):
                return
            task = min(waiting, key=lambda task: self._seconds[task.account])
            self._running.add(task)
            task.turn_began = stopwatch.now()
            if task.future.running():
                task.resumed.release()
            else:
                self._begin(task)

    def _begin(self, task: _Task[_Result]) -> None:
        task.future.set_running_or_notify_cancel()
        try:
            threading.Thread(target=task.context.run, args=[self._run, task], name="mmdp_gym", daemon=True).start()
        except RuntimeError:  # the system allows no more threads
            task.account = None
            task.context.run(self._run, task)

    def _run(self, task: _Task[_Result]) -> None:
        _end_of_turn.set(None if task.account is None else lambda: self._end_turn(task))
        try:
            result = task.work()
        except BaseException as error:
            with _spare.changed:
                task.future.set_exception(error)
                self._cancel_waiting()
                self._finish(task)
        else:
            with _spare.changed:
                task.future.set_result(result)
                self._finish(task)

    def _finish(self, task: _Task[_Result]) -> None:
        self._unfinished.remove(task)
        self._give_up_core(task)
        _spare.changed.notify_all()

    def _end_turn(self, task: _Task[_Result]) -> None:
        if stopwatch.now() - task.turn_began >= _TURN_SECONDS:
            with _spare.changed:
                self._give_up_core(task)
            task.resumed.acquire()

    def _give_up_core(self, task: _Task[_Result]) -> None:
        self._seconds[task.account] += stopwatch.now() - task.turn_began
        self._running.remove(task)
        if self._running:
            _spare.give_back(1)
        self._hand_out_cores()

    def _cancel_waiting(self) -> None:
        self._unfinished = [task for task in self._unfinished if not task.future.cancel()]
