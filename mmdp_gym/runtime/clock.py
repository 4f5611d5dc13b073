"""When to stop: at a time limit, or on Ctrl-C."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mmdp_gym.errors import NoPlanError
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import stopwatch
from mmdp_gym.runtime.cores import let_others_run
from mmdp_gym.runtime.status import Iteration, Status


class EarlyInterrupt(KeyboardInterrupt):
    """A first Ctrl-C came before some search had a result. A planner that holds another plan returns that instead."""


class Clock:
    """Tells a planner when to stop. Planners poll `stop` between steps, so that they always stop in a valid state.

    It stands still while kernels are compiled, or loaded from their cache.
    """

    def __init__(self, time_limit: float | None = None, parent: "Clock | None" = None) -> None:
        self._start = stopwatch.now()
        self._limit = math.inf if time_limit is None else time_limit
        self._parent = parent
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return stopwatch.now() - self._start

    @property
    def remaining(self) -> float:
        """Seconds until the time limit; infinite if there is none."""
        return max(0.0, min(self._limit - self.elapsed, self._parent.remaining if self._parent else math.inf))

    @property
    def stop(self) -> Status | None:
        """Why to stop now, if at all."""
        let_others_run()
        if self.interrupted:
            return Status.INTERRUPTED
        return (self._parent.stop if self._parent else None) or (None if self.remaining else Status.TIME_LIMIT)

    def within(self, seconds: float | None) -> "Clock":
        """A clock that stops with this one, or after `seconds`."""
        return Clock(seconds, self)

    def cancel(self) -> None:
        """Stop this clock and those within it, as Ctrl-C would, but not the one that it is within."""
        self.interrupted = True

    def no_plan(self, planner: str) -> BaseException:
        """What to raise on having to stop before there is any valid plan."""
        if self.stop is Status.INTERRUPTED:
            return EarlyInterrupt()
        return NoPlanError(f"{planner} reached its time limit before it had a valid plan; raise time_limit")

    def record(
        self,
        history: list[Iteration],
        value: float,
        bound: float = math.nan,
        risk: float = math.nan,
        *,
        best: float = math.nan,
    ) -> None:
        """Add an iteration to a history, and report it as progress; or the `best` value, if iterates go up and down."""
        history.append(Iteration(self.elapsed, float(value), float(bound), float(risk)))
        figures = (
            {"value": best, "bound": bound} if math.isfinite(best) else {"value": value, "bound": bound, "risk": risk}
        )
        known = "".join(f", {name} {figure:.6g}" for name, figure in figures.items() if math.isfinite(figure))
        progress.report(f"iteration {len(history)}{known}")


@contextmanager
def stopping_on_interrupt(clock: Clock) -> Iterator[None]:
    """The first Ctrl-C stops the clock; a second raises KeyboardInterrupt. A program's own handler is left alone."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def stop(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.interrupted = True

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
