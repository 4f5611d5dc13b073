"""Figures 2, 3 and 4 of de Nijs et al. (2017), from the runs of a sweep."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mmdp_gym.experiments.plots.canvas import Style, altered, drawing, plain_log_scale, styles
from mmdp_gym.experiments.result import Failure
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.runtime.status import Status

_DOMAIN_TITLES = {"lottery": "Lottery", "tcl": "TCL", "maze": "Maze"}
_OUT_OF_TIME = (Status.TIME_LIMIT, Failure.NO_PLAN)
_RISK_LABEL = "violation probability (dotted: alpha)\n(line: exact; marker: measured)"
_TIME_LABEL = "planning time (s)"


class Series(NamedTuple):
    """One line of a figure: a planner with its settings, at one alpha or at any."""

    label: str
    planner: str
    alpha: float | None = None

    def among(self, runs: Sequence[Run]) -> list[Run]:
        """The runs that belong to this series."""
        return [
            run
            for run in runs
            if re.sub(r":(alpha|time_limit)=[^:]*", "", run.result.planner) == self.planner
            and self.alpha in (None, run.result.alpha)
        ]


CG = Series("CG", "cg")
CMDP = Series("CMDP", "cmdp")
HOEFFDING = Series("Hoeffding (CG), 0.05", "hoeffding", 0.05)
DYNAMIC = Series("Dynamic (CG), 0.005", "dynamic", 0.005)
DIRECT = Series("Direct, 0.005", "direct", 0.005)
MILP = Series("MILP", "milp")
LDD_GAPS = Series("LDD+GAPS", "ldd-gaps")
PRUNED = Series("CG, pruning after 50", "cg:gap=1e-4:prune_after=50")
UNPRUNED = Series("CG, no pruning", "cg:gap=1e-4:prune_after=none")
BUDGET_DYNAMIC = Series("Dynamic (CG), 0.05", "dynamic", 0.05)
BUDGET_DIRECT = Series("Direct, 0.05", "direct", 0.05)

_FIGURE_2 = (
    CG,
    CMDP,
    HOEFFDING,
    Series("Hoeffding (CMDP), 0.05", "hoeffding:inner=cmdp", 0.05),
    DYNAMIC,
    Series("Dynamic (CMDP), 0.005", "dynamic:inner=cmdp", 0.005),
    MILP,
    LDD_GAPS,
    DIRECT,
)
_FIGURE_3 = (UNPRUNED, PRUNED, Series("CG, pruning after 3", "cg:gap=1e-4:prune_after=3"), CMDP)
_FIGURE_4 = (CG, HOEFFDING, BUDGET_DYNAMIC, Series("Dynamic (CG), 0.1", "dynamic", 0.1), BUDGET_DIRECT)


def runs_of(figure: int, domain: str, runs: Sequence[Run]) -> list[Run]:
    """Figure 3 alone sets the number of TCL states."""
    return [run for run in runs if run.place["domain"] == domain and ("n_states" in run.place) == (figure == 3)]


def percent_of_optimum(run: Run, runs: Sequence[Run]) -> float | None:
    """The value against the optimum in expectation. Negative values are costs, so their ratio is turned over."""
    optima = [other for other in CG.among(runs) if other.place["agents"] == run.place["agents"]]
    if not optima or optima[0].result.status != Status.OPTIMAL:
        return None
    value = run.result.expected_value
    optimum = optima[0].result.expected_value
    if value is None or optimum is None:
        return None
    if value < 0:
        return 100 * optimum / value
    return 100 * value / optimum if optimum else None


def draw_figure_2(runs: Sequence[Run], path: Path) -> None:
    """Value, risk and time against the number of agents, in three domains."""
    with drawing(path, 10.5, 8.6) as figure:
        panels = figure.subplots(3, 3, sharex="col")
        for (domain, title), (value, risk, time) in zip(_DOMAIN_TITLES.items(), panels.T, strict=True):
            chart = _Chart(own := runs_of(2, domain, runs), _FIGURE_2, "agents")
            chart.draw(value, partial(percent_of_optimum, runs=own), log=True)
            chart.draw_risk(risk, floor=1e-4)
            chart.draw(time, field_of("plan_seconds"), log=True)
            value.set_title(title)
            time.set_xlabel("agents")
            plain_log_scale(time, "x", base=2)
        for axes, label in zip(panels[:, 0], ("value (% of CG)", _RISK_LABEL, _TIME_LABEL), strict=True):
            axes.set_ylabel(label)
        chart.add_legend(figure, columns=5)


def draw_figure_3(runs: Sequence[Run], path: Path) -> None:
    """Time against the horizon, with and without pruning."""
    with drawing(path, 6.5, 4.4) as figure:
        axes = figure.add_subplot(title="TCL with 100 agents of 80 states", xlabel="horizon", ylabel=_TIME_LABEL)
        chart = _Chart(runs_of(3, "tcl", runs), _FIGURE_3, "horizon")
        chart.draw(axes, field_of("plan_seconds"), log=True)
        plain_log_scale(axes, "x", base=2)
        chart.add_legend(figure, columns=3)


def draw_figure_4(runs: Sequence[Run], path: Path) -> None:
    """Value, risk and time against the advertising budget."""
    with drawing(path, 10.5, 3.8) as figure:
        figure.suptitle("Advertising with 1000 agents", fontsize="medium")
        value, risk, time = figure.subplots(1, 3, sharex=True)
        chart = _Chart(runs_of(4, "advertising", runs), _FIGURE_4, "budget")
        chart.draw(value, field_of("expected_value"), log=False)
        chart.draw_risk(risk, floor=0.01)
        chart.draw(time, field_of("plan_seconds"), log=True)
        for axes, label in ((value, "expected value"), (risk, _RISK_LABEL), (time, _TIME_LABEL)):
            axes.set(xlabel="budget", ylabel=label)
            axes.locator_params("x", nbins=4)
        chart.add_legend(figure, columns=6)


def field_of(name: str) -> Callable[[Run], float | None]:
    """What reads one field of a run's result."""
    return attrgetter(f"result.{name}")


class _Chart:
    """Some series against one column. A log scale leaves out what is zero."""

    def __init__(self, runs: Sequence[Run], series: Sequence[Series], x: str) -> None:
        self._x = x
        self._runs = {one.label: sorted(one.among(runs), key=lambda run: run.place[x]) for one in series}
        self._styles = styles((one.label, one.planner.partition(":")[0]) for one in series)
        for index, style in enumerate(self._styles.values()):  # later markers are smaller, and so hide no earlier one
            style["markersize"] = 8 - 4 * index / len(series)

    def draw(self, axes: Axes, measure: Callable[[Run], float | None], *, log: bool) -> None:
        self._draw_lines(axes, measure, measure, floor=1e-9 if log else -float("inf"))
        if log:
            plain_log_scale(axes, "y")

    def draw_risk(self, axes: Axes, floor: float) -> None:
        self._draw_lines(axes, field_of("max_violation_probability"), field_of("max_violation_estimate"), floor)
        results = [run.result for runs in self._runs.values() for run in runs]
        for alpha in {result.alpha for result in results if result.alpha and result.joint is not None}:
            axes.axhline(alpha, color="0.4", linewidth=0.8, linestyle=":", zorder=1)
        axes.set_ylim(floor, 1.5)
        plain_log_scale(axes, "y")

    def _draw_lines(
        self, axes: Axes, line: Callable[[Run], float | None], marker: Callable[[Run], float | None], floor: float
    ) -> None:
        def points(runs: list[Run], measure: Callable[[Run], float | None]) -> tuple[list[float], list[float]]:
            heights = [float("nan") if y is None or y < floor else y for y in map(measure, runs)]
            return [run.place[self._x] for run in runs], heights

        for label, runs in self._runs.items():
            style = self._styles[label]
            axes.plot(*points(runs, line), **altered(style, marker=""))
            for cut_short, face in ((False, style["color"]), (True, "white")):
                chosen = [run for run in runs if (run.result.status in _OUT_OF_TIME) == cut_short]
                axes.plot(*points(chosen, marker), **altered(style, linestyle="", markerfacecolor=face))

    def add_legend(self, figure: Figure, columns: int) -> None:
        hollow: Style = {"color": "0.3", "marker": "o", "markerfacecolor": "white", "linestyle": ""}
        entries = self._styles | {"hollow: at its time limit": hollow}
        handles = [Line2D([], [], **style) for style in entries.values()]
        figure.legend(handles, list(entries), loc="outside lower center", ncols=columns, fontsize="small")
