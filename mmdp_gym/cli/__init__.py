"""The `mmdp-gym` command. Commands import the planners and plots only when they run, which keeps `--help` quick."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from mmdp_gym.cli import benchmarking, browsing, comparing, daily, evaluating, exporting, planning, sweeping
from mmdp_gym.cli.groups import with_groups
from mmdp_gym.cli.terminal import INTERRUPTED, print_line, tell
from mmdp_gym.errors import InputError, MissingExtraError, MMDPGymError
from mmdp_gym.version import __version__

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_app.command()(with_groups(comparing.compare))
_app.command()(with_groups(comparing.frontier))
_app.command()(with_groups(planning.plan))
_app.command()(with_groups(daily.next_day))
_app.command()(with_groups(daily.backtest))
_app.command()(with_groups(evaluating.evaluate))
_app.command()(exporting.export)
_app.command()(with_groups(browsing.inspect))
_app.command("list")(browsing.list_choices)
_app.command()(with_groups(sweeping.sweep))
_app.command()(with_groups(benchmarking.benchmark))
_app.command()(with_groups(sweeping.reproduce))


@_app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Multi-agent planning under shared resource limits. To start: mmdp-gym compare tcl"""
    if version:
        print_line(f"mmdp-gym {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print_line(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. An error is one line on standard error, unless MMDP_GYM_DEBUG is set."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # the process is ours. A plot is still right with a box in place of a letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
    try:
        code: int = _app(arguments, prog_name="mmdp-gym", standalone_mode=False) or 0
    except KeyboardInterrupt:
        code = INTERRUPTED
    except Exception as error:
        if os.environ.get("MMDP_GYM_DEBUG"):
            raise
        message, code = _explained(error)
        tell(f"error: {message}")
    if code == INTERRUPTED:
        tell("interrupted")
    if arguments is None:  # the process is about to end, and collecting numba's objects would delay that noticeably
        gc.freeze()
    return code


def _explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, typer.TyperException):
        command = getattr(getattr(error, "ctx", None), "command_path", "mmdp-gym")
        return f"{' '.join(error.format_message().split()).rstrip('.')} (see {command} --help)", 2
    if isinstance(error, InputError | MissingExtraError):
        return str(error), 2
    if isinstance(error, MMDPGymError | OSError):
        return str(error), 1
    if isinstance(error, MemoryError):
        return "out of memory; try fewer agents, steps or states", 1
    return f"unexpected {type(error).__name__}: {error} (set MMDP_GYM_DEBUG=1 to see where)", 1
