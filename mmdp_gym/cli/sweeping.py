"""`sweep` and `reproduce`."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from mmdp_gym.cli import options, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.result import Failure
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.labels import counted

Fresh = Annotated[bool, typer.Option("--fresh", help="Run the cells of your own planners and domains again.")]

_FAILURES_SHOWN = 10


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        terminal.tell(record.getMessage())


_sweep_log = logging.getLogger("mmdp_gym.experiments.sweep")
_sweep_log.addHandler(_Teller())
_sweep_log.setLevel(logging.INFO)
_sweep_log.propagate = False  # or a user's file that sets up logging would make each line appear twice


@dataclass(frozen=True)
class Workers:
    jobs: Annotated[int | None, typer.Option(metavar="N", help="Local processes.  [default: one per core]")] = None
    scheduler: options.Scheduler = None
    retry: Annotated[bool, typer.Option("--retry", help="Run the cells that failed or timed out again.")] = False

    def __post_init__(self) -> None:
        if options.check_count("--jobs", self.jobs) and self.scheduler is not None:
            raise InputError("--jobs is for local processes; a cluster runs one cell on each worker thread")


@dataclass(frozen=True)
class Figures:
    plot: Annotated[str | None, typer.Option(metavar="FILE", help="Also draw value against risk.")] = None
    curves: Annotated[str | None, typer.Option(metavar="FILE", help="Also draw the learning curves.")] = None

    def draw(self, runs: Sequence[Run]) -> None:
        if self.plot or self.curves:
            from mmdp_gym.experiments.plots import panels
        if self.plot:
            panels.plot_runs(runs, self.plot)
        if self.curves:
            panels.plot_learning(runs, self.curves)


def sweep(
    grid: Annotated[str, typer.Argument(metavar="GRID.toml", help="The grid to run.")],
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE.csv", help="The results.  [default: GRID.csv]")
    ] = None,
    *,
    workers: Workers,
    fresh: Fresh = False,
    figures: Figures,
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
    from mmdp_gym.experiments.sweep.execution import Sweep
    from mmdp_gym.experiments.sweep.grid import read_grid

    with terminal.working():
        cells = read_grid(grid)
        output = str(Path(grid).with_suffix(".csv")) if output is None else output
        check_outputs(output, figures, [grid])
        runs = Sweep(cells, Path(output), retry=workers.retry, fresh=fresh).run(workers.jobs, workers.scheduler)
    print_tally(runs, output)
    figures.draw(runs)


def reproduce(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the figures and results go.")
    ] = "reproduction",
    full: Annotated[
        bool, typer.Option("--full/--quick", help="The paper's sizes and time limits (hours), or a part (minutes).")
    ] = False,
    *,
    workers: Workers,
) -> None:
    """Redraw the paper's Figures 2, 3 and 4.

    The paper is de Nijs, Walraven, de Weerdt and Spaan, AAAI 2017. This is a sweep: run it again to resume.
    """
    from mmdp_gym.experiments.paper import reproduction
    from mmdp_gym.experiments.sweep.execution import Sweep

    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {output}: {error.strerror}") from None
    options.check_outputs(*(folder / name for name in reproduction.FILES))
    check_outputs(results := folder / "results.csv", Figures(), [])
    with terminal.working():
        runs = Sweep(reproduction.cells(full=full), results, retry=workers.retry).run(workers.jobs, workers.scheduler)
    print_tally(runs, results)
    table = reproduction.write_all(runs, folder)
    terminal.print_line()
    terminal.print_table(table[0], table[1:], labels=3)
    terminal.print_text(f"Wrote {', '.join(reproduction.FILES)} to {folder}")


def check_outputs(output: str | Path, figures: Figures, inputs: list[str], others: Sequence[str | None] = ()) -> None:
    """The CSV, its journal, both figures and any other outputs can be written."""
    from mmdp_gym.experiments.sweep.execution import journal_path

    options.check_outputs(plot=figures.curves)
    options.check_outputs(output, figures.curves, *others, plot=figures.plot, inputs=inputs)
    options.check_outputs(journal_path(Path(output)))


def print_tally(runs: Sequence[Run], output: str | Path, *, failures: bool = True) -> None:
    """Print how the cells ended, and why the first failures failed."""
    statuses = Counter(run.result.status for run in runs)
    tally = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    terminal.print_text(f"{counted(len(runs), 'cell')} in {output}: {tally}", hanging=2)
    if not failures:
        return
    failed = [run for run in runs if run.result.status in (Failure.FAILED, Failure.CRASHED, Failure.TIMED_OUT)]
    for run in failed[:_FAILURES_SHOWN]:
        place = f"{run.place['domain']} with {counted(run.place['agents'], 'agent')}"
        cell = f"{run.result.planner} on {place}, seed {run.seed}"
        terminal.print_text(f"{run.result.status}: {cell}: {run.result.note}", hanging=2)
    if len(failed) > _FAILURES_SHOWN:
        terminal.print_text(f"The CSV lists {len(failed) - _FAILURES_SHOWN:,} more.")
