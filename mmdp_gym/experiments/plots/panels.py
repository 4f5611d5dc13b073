"""Figures of the runs of a sweep or of the benchmark: a panel for each problem, and intervals over the seeds."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mmdp_gym.errors import InputError
from mmdp_gym.experiments.averages import grouped, mean_and_margin
from mmdp_gym.experiments.plots.canvas import Style, add_legend, altered, drawing, literal, styles_by_label
from mmdp_gym.experiments.plots.points import RED, Point, draw_points, draw_value_against_risk, name_points, points_of
from mmdp_gym.experiments.result import CurvePoint, Result
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.files.source import FilePath

_COLUMNS = 4
_MAX_PANELS = 40


class _Panel(NamedTuple):
    title: str
    results: list[Result]


def plot_runs(runs: Sequence[Run], path: FilePath | None) -> Figure:
    """Value against risk."""
    panels = _panels(runs)
    style = _styles(panels)
    down, across = _shape(panels)
    with drawing(path, 2.6 + 3.8 * across, 0.3 + 3.2 * down) as figure:
        drawn = []
        for number, (title, results) in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, number, title=literal(title, 44))
            drawn.append((axes, draw_value_against_risk(axes, results, style)))
        add_legend(figure, style)
        for axes, points in drawn:
            name_points(axes, points, labels=False)
    return figure


def plot_learning(runs: Sequence[Run], path: FilePath | None) -> Figure:
    """Value and risk in training, with each planner's value as a level. The points are the final results."""
    panels = [panel for panel in _panels(runs, by_alpha=True) if _curves_of(panel.results)]
    if not panels:
        raise InputError("there is no learning curve to draw, since no run is of ppo or ppo-lagrangian")
    style = _styles(panels)
    down, across = _shape(panels)
    with drawing(path, 2.6 + 3.8 * across, 0.3 + 4.8 * down) as figure:
        grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 2] * down)
        drawn = []
        for number, (title, results) in enumerate(panels):
            row, column = divmod(number, across)
            value = figure.add_subplot(grid[2 * row, column], title=literal(title, 44), ylabel="value")
            risk = figure.add_subplot(grid[2 * row + 1, column], sharex=value, xlabel="env steps")
            end = max(curve[-1].steps for curve in _curves_of(results))
            drawn.append((value, _draw_learning((value, risk), results, style, 1.05 * end)))
            alpha = results[0].alpha
            assert alpha is not None  # every cell has one
            risk.axhline(alpha, color=RED, linewidth=0.9, linestyle=":", label="alpha")
            risk.set_yscale("symlog", linthresh=alpha, linscale=0.5)
            risk.set_yticks([0, alpha, 1], ["0", f"{alpha:g}", "1"])
            risk.set(xlim=(0, 1.12 * end), ylim=(0, 1.2), ylabel="risk")
            risk.xaxis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))
        add_legend(figure, style)
        for axes, points in drawn:
            name_points(axes, points, labels=False)
    return figure


def _curves_of(results: Sequence[Result]) -> list[Sequence[CurvePoint]]:
    return [result.learning_curve for result in results if result.learning_curve]


def _draw_learning(pair: tuple[Axes, Axes], results: list[Result], style: dict[str, Style], end: float) -> list[Point]:
    value, risk = pair
    points = []
    for seeds, point in zip(grouped(results, lambda result: result.planner), points_of(results), strict=True):
        look = style[point.label]
        if curves := _curves_of(seeds):
            _draw_curves(pair, curves, look)
            # The worst quarter of training would flatten the rest.
            seen = [at.value for curve in curves for at in curve if at.value is not None] or [point.value]
            point = point._replace(on_scale=(point.value, *np.quantile(seen, [0.25, 1])))
            risk.plot([end] * 3, [point.x, *(point.x_range or ())], **altered(look, markevery=[0]))
        else:
            value.axhline(point.value, **altered(look, marker="", linestyle="--", linewidth=1))
        points.append(point._replace(x=end, x_range=None))
    draw_points(value, points, style)
    return points


def _draw_curves(pair: tuple[Axes, Axes], curves: list[Sequence[CurvePoint]], look: Style) -> None:
    """Means over the seeds, with the value's 95% interval and the risk's range, for as long as all of them trained."""
    tables = [np.array(curve, dtype=np.float64).T for curve in curves]
    steps = min(tables, key=lambda table: table[0, -1])[0]
    for column, axes in enumerate(pair, 1):
        heights = np.transpose([np.interp(steps, table[0], table[column]) for table in tables])
        if np.isnan(heights).any():  # a user's learner may record no risk
            continue
        mean, margin = np.array([mean_and_margin(list(seeds)) for seeds in heights], dtype=np.float64).T
        axes.plot(steps, mean, **altered(look, marker=""))
        band = (mean - margin, mean + margin) if axes is pair[0] else (heights.min(axis=1), heights.max(axis=1))
        axes.fill_between(steps, *band, color=look["color"], alpha=0.2, linewidth=0)


def _panels(runs: Sequence[Run], *, by_alpha: bool = False) -> list[_Panel]:
    """The runs with a result, by problem."""
    panels: dict[str, list[Result]] = {}
    seen: Counter[tuple[object, ...]] = Counter()
    for run in runs:
        result = run.result
        if result.value is None:
            continue
        title = _title_of(run, by_alpha)
        # Two grids may differ only in a setting, such as `steps`. Their runs are not seeds of one another.
        cell = title, result.planner, result.alpha, run.seed
        seen[cell] += 1
        if seen[cell] > 1:
            result = replace(result, planner=f"{result.planner} ({seen[cell]})")
        panels.setdefault(title, []).append(result)
    if not panels:
        raise InputError("there is nothing to plot, since no run has a result")
    return [_Panel(title, results) for title, results in panels.items()]


def _title_of(run: Run, by_alpha: bool) -> str:
    if "instance" in run.place:
        return str(run.place["instance"])
    settings = {"alpha": run.result.alpha, **run.place} if by_alpha else run.place
    return ", ".join([run.place["domain"], *(f"{key} {value}" for key, value in settings.items() if key != "domain")])


def _shape(panels: list[_Panel]) -> tuple[int, int]:
    if len(panels) > _MAX_PANELS:
        raise InputError(f"cannot plot {len(panels):,} problems in one figure; the limit is {_MAX_PANELS}")
    down = math.ceil(len(panels) / _COLUMNS)
    return down, math.ceil(len(panels) / down)


def _styles(panels: list[_Panel]) -> dict[str, Style]:
    return styles_by_label(result.planner for panel in panels for result in panel.results)
