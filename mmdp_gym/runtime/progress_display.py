"""Progress on standard error: a bar in a terminal, and otherwise a line now and then."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from mmdp_gym.labels import printable
from mmdp_gym.runtime import progress

_SECONDS_BETWEEN_LOG_LINES = 5.0


def showing() -> AbstractContextManager[None]:
    """Show the progress that is reported in the block."""
    return _progress_bar() if sys.stderr.isatty() else progress.listening(_ProgressLog())


@contextmanager
def _progress_bar() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    text = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1))
    columns = TimeElapsedColumn(), BarColumn(16), text
    with Progress(*columns, console=Console(stderr=True), transient=True, expand=True, refresh_per_second=4) as bar:
        task = bar.add_task("reading", total=None)

        def show(message: str, fraction: float | None) -> None:
            # Set directly, because `update` cannot go back to an unknown total, and stops the clock at the end.
            bar.tasks[0].total = None if fraction is None else 1
            bar.tasks[0].completed = min(fraction or 0, 0.999)
            bar.update(task, description=printable(message))

        with progress.listening(show):
            yield


class _ProgressLog:
    """For a file or a pipe: a line now and then, and none for short work."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    def __call__(self, message: str, fraction: float | None) -> None:
        if (now := time.monotonic()) - self._last >= _SECONDS_BETWEEN_LOG_LINES:
            self._last = now
            print(f"[{now - self._start:4.0f} s] {printable(message)}", file=sys.stderr, flush=True)
