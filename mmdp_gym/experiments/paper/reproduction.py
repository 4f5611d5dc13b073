"""The experiments of de Nijs et al. (2017) as a sweep, with its figures and a table beside the paper's values."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mmdp_gym.experiments.paper import figures
from mmdp_gym.experiments.paper.figures import Series
from mmdp_gym.experiments.sweep.cells import Cell
from mmdp_gym.experiments.sweep.grid import read_grid
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.files import atomic
from mmdp_gym.runtime.status import Status

_DRAWINGS = {
    "figure-2.png": figures.draw_figure_2,
    "figure-3.png": figures.draw_figure_3,
    "figure-4.png": figures.draw_figure_4,
}
_TABLE = "table.md"
FILES = (*_DRAWINGS, _TABLE)

_AXIS_OF_FIGURE = {2: "agents", 3: "horizon", 4: "budget"}
_COLUMN_OF_MEASURE = {"value": "expected_value", "risk": "max_violation_probability", "seconds": "plan_seconds"}


class _Point(NamedTuple):
    figure: int
    domain: str
    x: int
    series: Series
    measure: str
    paper: float | None
    """Read from the paper's plot, so approximate."""


_POINTS = (
    _Point(2, "lottery", 512, figures.CG, "risk", 0.264),
    _Point(2, "lottery", 64, figures.MILP, "% of CG", 1.56),
    _Point(2, "lottery", 8, figures.DYNAMIC, "% of CG", 12.9),
    _Point(2, "lottery", 8, figures.DIRECT, "% of CG", None),
    _Point(2, "lottery", 512, figures.DYNAMIC, "% of CG", 10.2),
    _Point(2, "lottery", 512, figures.DYNAMIC, "seconds", 120),
    _Point(2, "tcl", 256, figures.CG, "risk", 0.474),
    _Point(2, "tcl", 256, figures.HOEFFDING, "% of CG", 70.9),
    _Point(2, "tcl", 256, figures.DYNAMIC, "% of CG", 82.4),
    _Point(2, "tcl", 256, figures.DIRECT, "% of CG", None),
    _Point(2, "tcl", 256, figures.DYNAMIC, "risk", 0.0046),
    _Point(2, "tcl", 256, figures.DYNAMIC, "seconds", 212),
    _Point(2, "tcl", 4, figures.LDD_GAPS, "% of CG", 53.6),
    _Point(2, "maze", 128, figures.HOEFFDING, "% of CG", 72.5),
    _Point(2, "maze", 128, figures.LDD_GAPS, "% of CG", 97.6),
    _Point(2, "maze", 128, figures.DYNAMIC, "% of CG", 99.9),
    _Point(2, "maze", 128, figures.DIRECT, "% of CG", None),
    _Point(2, "maze", 128, figures.DYNAMIC, "risk", 0.0055),
    _Point(3, "tcl", 64, figures.UNPRUNED, "seconds", 223),
    _Point(3, "tcl", 64, figures.PRUNED, "seconds", 29.3),
    _Point(3, "tcl", 128, figures.PRUNED, "seconds", 332),
    _Point(4, "advertising", 8000, figures.CG, "value", 24280),
    _Point(4, "advertising", 8000, figures.CG, "risk", 0.498),
    _Point(4, "advertising", 8000, figures.HOEFFDING, "value", 5029),
    _Point(4, "advertising", 8000, figures.BUDGET_DYNAMIC, "value", 23150),
    _Point(4, "advertising", 8000, figures.BUDGET_DIRECT, "value", None),
    _Point(4, "advertising", 8000, figures.BUDGET_DYNAMIC, "seconds", 78),
)


def cells(*, full: bool) -> list[Cell]:
    """The paper's experiments, or a part of them that takes minutes."""
    return read_grid(str(Path(__file__).with_name("paper_full.toml" if full else "paper_quick.toml")))


def write_all(runs: Sequence[Run], folder: Path) -> list[list[str]]:
    """Write `FILES`, and return the table with its header."""
    for name, draw in _DRAWINGS.items():
        draw(runs, folder / name)
    table = [["Figure", "Instance", "Planner, alpha", "Measure", "Paper", "Here"]]
    for point in _POINTS:
        instance = f"{point.domain}, {_AXIS_OF_FIGURE[point.figure]} {point.x}"
        paper = "-" if point.paper is None else f"{point.paper:g}"
        table.append([str(point.figure), instance, point.series.label, point.measure, paper, _measured(point, runs)])
    lines = [table[0], ["---"] * 4 + ["---:"] * 2, *table[1:]]
    atomic.write_text(folder / _TABLE, "".join(f"| {' | '.join(line)} |\n" for line in lines))
    return table


def _measured(point: _Point, runs: Sequence[Run]) -> str:
    """The figure, with a star if its planner was cut short; or else why there is none."""
    runs = figures.runs_of(point.figure, point.domain, runs)
    run = next((run for run in point.series.among(runs) if run.place[_AXIS_OF_FIGURE[point.figure]] == point.x), None)
    if run is None or run.result.failed:
        return str(run.result.status) if run else "not run"
    column = _COLUMN_OF_MEASURE.get(point.measure)
    value = figures.field_of(column)(run) if column else figures.percent_of_optimum(run, runs)
    if value is None:
        return "no optimum"
    text = f"{value:.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{text}*" if run.result.status == Status.TIME_LIMIT else text
