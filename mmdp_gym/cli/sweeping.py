"""`sweep` and `reproduce`."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym.cli import options, results, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.trial import Failure, Row

if TYPE_CHECKING:
    from mmdp_gym.experiments.sweep.cells import Cell

Jobs = Annotated[int | None, typer.Option("--jobs", metavar="N", help="Local processes.  [default: one per core]")]
Retry = Annotated[bool, typer.Option("--retry", help="Run the cells that failed or timed out again.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Run the cells of your own planners and domains again.")]
Plot = Annotated[str | None, typer.Option("--plot", metavar="FILE", help="Also draw value against risk.")]
Curves = Annotated[str | None, typer.Option("--curves", metavar="FILE", help="Also draw the learning curves.")]

_FAILURES_SHOWN = 10


def sweep(
    grid: Annotated[str, typer.Argument(metavar="GRID.toml", help="The grid to run.")],
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE.csv", help="The results.  [default: GRID.csv]")
    ] = None,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
    retry: Retry = False,
    fresh: Fresh = False,
    plot: Plot = None,
    curves: Curves = None,
) -> None:
    """Run a grid of experiments into one CSV.

    Each finished cell is kept at once: run the same command again to resume. A grid looks like this:

    \b
        domains = ["lottery", "tcl"]
        sizes = [10, 100]
        planners = ["cg", "dynamic"]
        alphas = [0.01, 0.05]
        seeds = [0, 1, 2]
        timeout = 600
    """
    from mmdp_gym.experiments.sweep.grid import read_grid

    check_workers(jobs, scheduler)
    with terminal.working():
        cells = read_grid(grid)
    output = str(Path(grid).with_suffix(".csv")) if output is None else output
    check_outputs(output, plot, curves, [grid])
    print_tally(rows := run_cells(cells, output, jobs, scheduler, retry, fresh), output)
    draw(rows, plot, curves)


def reproduce(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the figures and results go.")
    ] = "reproduction",
    full: Annotated[
        bool, typer.Option("--full/--quick", help="The paper's sizes and time limits (hours), or a part (minutes).")
    ] = False,
    jobs: Jobs = None,
    scheduler: options.Scheduler = None,
    retry: Retry = False,
) -> None:
    """Redraw the paper's Figures 2, 3 and 4.

    The paper is de Nijs, Walraven, de Weerdt and Spaan, AAAI 2017. This is a sweep: run it again to resume.
    """
    from mmdp_gym.experiments.paper import reproduction

    check_workers(jobs, scheduler)
    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {output}: {error.strerror}") from None
    options.check_outputs(*(folder / name for name in reproduction.FILES))
    rows = run_cells(reproduction.cells(full=full), folder / "results.csv", jobs, scheduler, retry)
    print_tally(rows, folder / "results.csv")
    table = reproduction.write_all(rows, folder)
    terminal.print_line()
    terminal.print_table(table[0], table[1:], labels=3)
    terminal.print_text(f"Wrote {', '.join(reproduction.FILES)} to {folder}")


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    """At most one of `--jobs` and `--scheduler` is given."""
    options.check_count("--jobs", jobs)
    if jobs is not None and scheduler is not None:
        raise InputError("--jobs is for local processes; a cluster runs one cell on each worker thread")


def check_outputs(output: str, plot: str | None, curves: str | None, inputs: list[str]) -> None:
    """The CSV and both figures can be written."""
    options.check_outputs(plot=curves)
    options.check_outputs(output, curves, plot=plot, inputs=inputs)


def draw(rows: list[Row], plot: str | None, curves: str | None) -> None:
    """Write the figures that were asked for."""
    if plot or curves:
        from mmdp_gym.experiments.plots import panels
    if plot:
        panels.plot_runs(rows, plot)
    if curves:
        panels.plot_learning(rows, curves)


def run_cells(
    cells: list["Cell"],
    output: str | Path,
    jobs: int | None,
    scheduler: str | None,
    retry: bool,
    fresh: bool = False,
    derive: Callable[[Row], Row] = lambda _: {},
) -> list[Row]:
    """Run or resume a sweep into the CSV `output`, and return its rows with the columns that `derive` adds."""
    from mmdp_gym.experiments.sweep.execution import Sweep, journal_path

    options.check_outputs(output)
    options.check_outputs(journal := journal_path(Path(output)))
    runner = Sweep(cells, Path(output), retry=retry, fresh=fresh, derive=derive)
    if kept := len(runner.rows()):
        terminal.tell(f"{kept:,} of {results.counted(len(cells), 'cell')} already done, in {journal}")
        if own := runner.count_reused_own_code():
            terminal.tell(
                f"reusing {results.counted(own, 'result')} of your own code; the files that it reads are not watched, "
                "so pass --fresh if one has changed"
            )
    elif unused := runner.count_unused():
        terminal.tell(f"{journal} keeps {results.counted(unused, 'result')} of other settings, code or versions")
    try:
        with terminal.working():
            runner.run(jobs=jobs, scheduler=scheduler)
    except KeyboardInterrupt:
        terminal.tell(f"{len(runner.rows()):,} of {results.counted(len(cells), 'cell')} kept; run it again to resume")
        raise
    return runner.rows()


def print_tally(rows: list[Row], output: str | Path, *, failures: bool = True) -> None:
    """Print how the cells ended, and why the first failures failed."""
    tally = ", ".join(f"{count:,} {status}" for status, count in Counter(row["status"] for row in rows).most_common())
    terminal.print_text(f"{results.counted(len(rows), 'cell')} in {output}: {tally}", hanging=2)
    failed = [row for row in rows if failures and row["status"] in (Failure.FAILED, Failure.CRASHED, Failure.TIMED_OUT)]
    for row in failed[:_FAILURES_SHOWN]:
        place = f"{row['domain']} with {results.counted(row['agents'], 'agent')}"
        cell = f"{row['planner']} on {place}, seed {row['seed']}"
        terminal.print_text(f"{row['status']}: {cell}: {row['note']}", hanging=2)
    if len(failed) > _FAILURES_SHOWN:
        terminal.print_text(f"The CSV lists {len(failed) - _FAILURES_SHOWN:,} more.")
