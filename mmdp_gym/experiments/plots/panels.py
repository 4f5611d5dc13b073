"""Figures of the runs of a sweep or of the benchmark: a panel for each problem, and intervals over the seeds."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mmdp_gym.errors import InputError
from mmdp_gym.experiments.averages import grouped, mean_and_margin
from mmdp_gym.experiments.plots.canvas import Style, add_legend, altered, drawing, literal, styles
from mmdp_gym.experiments.plots.points import RED, Point, draw_points, draw_value_against_risk, name_points, points_of
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.experiments.verdicts import Row, value_of
from mmdp_gym.files.source import FilePath

_COLUMNS = 4
_MAX_PANELS = 40


def plot_runs(rows: Sequence[Row], path: FilePath | None) -> Figure:
    """Value against risk."""
    panels = _panels(rows)
    style, (down, across) = _styles(panels), _shape(panels)
    with drawing(path, 2.6 + 3.8 * across, 0.3 + 3.2 * down) as figure:
        drawn = []
        for number, runs in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, number, title=literal(runs[0]["panel"], 44))
            drawn.append((axes, draw_value_against_risk(axes, runs, style)))
        add_legend(figure, style)
        for axes, points in drawn:
            name_points(axes, points, labels=False)
    return figure


def plot_learning(rows: Sequence[Row], path: FilePath | None) -> Figure:
    """Value and risk in training, with each planner's value as a level. The points are the final results."""
    panels = [runs for runs in _panels(rows, by_alpha=True) if any(run["learning_curve"] for run in runs)]
    if not panels:
        raise InputError("there is no learning curve to draw, since no run is of ppo or ppo-lagrangian")
    style, (down, across) = _styles(panels), _shape(panels)
    with drawing(path, 2.6 + 3.8 * across, 0.3 + 4.8 * down) as figure:
        grid, drawn = figure.add_gridspec(2 * down, across, height_ratios=[3, 2] * down), []
        for number, runs in enumerate(panels):
            row, column = divmod(number, across)
            value = figure.add_subplot(grid[2 * row, column], title=literal(runs[0]["panel"], 44), ylabel="value")
            risk = figure.add_subplot(grid[2 * row + 1, column], sharex=value, xlabel="env steps")
            end = max(run["learning_curve"][-1][0] for run in runs if run["learning_curve"])
            drawn.append((value, _draw_learning((value, risk), runs, style, 1.05 * end)))
            risk.axhline(alpha := runs[0]["alpha"], color=RED, linewidth=0.9, linestyle=":", label="alpha")
            risk.set_yscale("symlog", linthresh=alpha, linscale=0.5)
            risk.set_yticks([0, alpha, 1], ["0", f"{alpha:g}", "1"])
            risk.set(xlim=(0, 1.12 * end), ylim=(0, 1.2), ylabel="risk")
            risk.xaxis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))
        add_legend(figure, style)
        for axes, points in drawn:
            name_points(axes, points, labels=False)
    return figure


def _draw_learning(pair: tuple[Axes, Axes], runs: list[Row], style: dict[str, Style], end: float) -> list[Point]:
    (value, risk), points = pair, []
    for own, point in zip(grouped(runs, "planner"), points_of(runs), strict=True):
        look = style[point.label]
        if curves := [run["learning_curve"] for run in own if run["learning_curve"]]:
            _draw_curves(pair, curves, look)
            # The worst quarter of training would flatten the rest.
            seen = [value for curve in curves for _, value, _ in curve if value is not None] or [point.value]
            point = point._replace(on_scale=(point.value, *np.quantile(seen, [0.25, 1])))
            risk.plot([end] * 3, [point.x, *(point.x_range or ())], **altered(look, markevery=[0]))
        else:
            value.axhline(point.value, **altered(look, marker="", linestyle="--", linewidth=1))
        points.append(point._replace(x=end, x_range=None))
    draw_points(value, points, style)
    return points


def _draw_curves(pair: tuple[Axes, Axes], curves: list[list[list[float]]], look: Style) -> None:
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


def _panels(rows: Sequence[Row], *, by_alpha: bool = False) -> list[list[Row]]:
    """The runs with a result, by problem. Each gets the title of its `panel`."""
    not_of_problem, seen, runs = {"domain", "seed", *Trial("").row()}, Counter[str](), []
    for row in (row for row in rows if value_of(row) is not None):
        given = [key for key in row if key not in not_of_problem or (by_alpha and key == "alpha")]
        title = row.get("instance") or ", ".join([row["domain"], *(f"{key} {row[key]}" for key in given)])
        # Two grids may differ only in a setting, such as `steps`. Their runs are not seeds of one another.
        seen[run := repr((title, row["planner"], row["alpha"], row["seed"]))] += 1
        runs.append(row | {"panel": title, "planner": row["planner"] + f" ({seen[run]})" * (seen[run] > 1)})
    if not runs:
        raise InputError("there is nothing to plot, since no run has a result")
    return grouped(runs, "panel")


def _shape(panels: list[list[Row]]) -> tuple[int, int]:
    if len(panels) > _MAX_PANELS:
        raise InputError(f"cannot plot {len(panels):,} problems in one figure; the limit is {_MAX_PANELS}")
    down = math.ceil(len(panels) / _COLUMNS)
    return down, math.ceil(len(panels) / down)


def _styles(panels: list[list[Row]]) -> dict[str, Style]:
    return styles((run["planner"], run["planner"].partition(":")[0].lower()) for runs in panels for run in runs)
