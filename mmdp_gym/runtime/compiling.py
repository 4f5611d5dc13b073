"""Waiting for the compiler: the user is told so once, and it counts against no time limit and in no reported time."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cache


class Event(Enum):
    """What a child process passes on to the parent that waits for it."""

    PAUSED = auto()
    RESUMED = auto()
    COMPILING = auto()


class Stopwatch:
    """Monotonic seconds that stand still while any thread has paused them. Pauses may nest."""

    def __init__(self) -> None:
        self._lost = 0.0
        self._paused_at: float | None = None
        self.forget_other_threads()

    def now(self) -> float:
        """Only the difference between two readings has a meaning."""
        with self._lock:
            return (time.monotonic() if self._paused_at is None else self._paused_at) - self._lost

    def set_paused(self, holder: object, paused: bool) -> None:
        """Begin or end the pause of one `holder`."""
        with self._lock:
            (self._holders.add if paused else self._holders.discard)(holder)
            if self._holders and self._paused_at is None:
                self._paused_at = time.monotonic()
                if self.tell_parent:
                    self.tell_parent(Event.PAUSED)
            elif not self._holders and self._paused_at is not None:
                self._lost = self._lost + time.monotonic() - self._paused_at
                self._paused_at = None
                if self.tell_parent:
                    self.tell_parent(Event.RESUMED)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out the time of the block."""
        holder = object()
        try:
            self.set_paused(holder, True)
            yield
        finally:
            self.set_paused(holder, False)

    def forget_other_threads(self) -> None:
        """After a fork they are gone, and would never end their pauses."""
        self.tell_parent: Callable[[Event], None] | None = None
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self.set_paused(None, False)


stopwatch = Stopwatch()
"""The time of this process, less what it has spent on compiling kernels and on loading them."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=stopwatch.forget_other_threads)


@cache
def announce() -> None:
    """Say why nothing seems to happen. Where logging is not set up, Python prints a warning to standard error."""
    if stopwatch.tell_parent:
        stopwatch.tell_parent(Event.COMPILING)
    elif not os.environ.get("MMDP_GYM_QUIET"):
        logging.getLogger("mmdp_gym").warning(
            "mmdp-gym: compiling for this machine, which can take a minute the first time and counts against no "
            "time limit (MMDP_GYM_QUIET=1 hides this line)"
        )
