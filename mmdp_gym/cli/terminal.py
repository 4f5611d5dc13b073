"""What goes where: results to standard output, and everything else to standard error."""

import ctypes
import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress

from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.result_table import ResultTable
from mmdp_gym.labels import printable
from mmdp_gym.runtime import progress_display

INTERRUPTED = 130
"""The exit code after Ctrl-C."""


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
    with _stdout_to_stderr(), progress_display.showing():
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
