"""What goes where: results to standard output, and everything else to standard error."""

import ctypes
import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress

from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.result_table import ResultTable
from mmdp_gym.labels import printable
from mmdp_gym.runtime import progress

INTERRUPTED = 130
"""The exit code after Ctrl-C."""

_SECONDS_BETWEEN_LOG_LINES = 5.0


def tell(message: str) -> None:
    """One line on standard error."""
    print(f"mmdp-gym: {printable(message)}", file=sys.stderr)


def print_line(text: str = "") -> None:
    """Text on standard output, as it is."""
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has seen enough, as with `| head`, but the command's files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_json(value: object) -> None:
    """Strict JSON on standard output."""
    print_line(json.dumps(value, indent=2, allow_nan=False))


def print_text(text: str, hanging: int = 0) -> None:
    """A paragraph, whose later lines are indented by `hanging`."""
    print_line(wrapped(text, hanging))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int = 1) -> None:
    """A table as `tabulated` lays it out, and a blank line."""
    print_line(tabulated(header, rows, labels=labels))


def print_results(title: str, results: Sequence[Result], details: bool = True) -> None:
    """Results as a table, with its key and notes."""
    print_line(ResultTable(title, results, command_line=True, details=details).as_text())


@contextmanager
def working() -> Iterator[None]:
    """For long work: show its progress, and keep what it prints, also from C, out of standard output."""
    with _stdout_to_stderr(), _progress_bar() if sys.stderr.isatty() else progress.listening(_ProgressLog()):
        yield


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError, TypeError):  # there is no one C library to name on Windows
            ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)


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
