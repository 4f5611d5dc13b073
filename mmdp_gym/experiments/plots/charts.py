"""Plots of a comparison, of a frontier and of one plan's history."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mmdp_gym.experiments.plots.canvas import Style, altered, drawing, literal, plain_log_scale, styles
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.report import Report

_MOST_RESOURCES = 3
_LEAST_RISK_SHOWN = 1e-7
_LIMIT_STYLE: Style = {"color": "black", "linewidth": 2, "linestyle": (0, (3, 1.5)), "zorder": 3}


def plot_comparison(trials: Sequence[Trial], title: str, path: str) -> None:
    """Value against risk, and use over time against the limit."""
    reports = {trial.label: trial.report for trial in trials if trial.report}
    style = _styles(trials)
    problem = next(iter(reports.values())).problem
    violations = np.sum(
        [report.violation_frequency[problem.constraint_of].max(axis=0) for report in reports.values()], 0
    )
    resources = np.sort(np.argsort(-violations, kind="stable")[:_MOST_RESOURCES])
    with drawing(path, 11, 3.2 + 1.3 * len(resources)) as figure:
        figure.suptitle(literal(title))
        grid = figure.add_gridspec(len(resources), 2, width_ratios=(2, 3))
        _draw_value_against_risk(figure.add_subplot(grid[:, 0]), [trial for trial in trials if trial.report], style)
        for row, resource in enumerate(resources):
            _draw_use(axes := figure.add_subplot(grid[row, 1]), reports, resource, style, _banded(trials))
        left_out = len(problem.resources) - len(resources)
        axes.set_xlabel(f"step ({left_out} less violated resources are not shown)" if left_out else "step")
        handles = [*(Line2D([], [], **style[label]) for label in reports), Line2D([], [], **_LIMIT_STYLE)]
        figure.legend(handles, [*(literal(label, 32) for label in reports), "limit"], loc="outside right center")


def _banded(trials: Sequence[Trial]) -> str:
    """Many bands would blur into one, so only one plan gets its band: the best with an alpha, if there is one."""
    return max((bool(trial.alpha), trial.report.mean_return, trial.label) for trial in trials if trial.report)[-1]


def _draw_value_against_risk(axes: Axes, trials: list[Trial], style: dict[str, Style]) -> None:
    rows = [trial.row() for trial in trials]
    for row in rows:
        look = altered(style[row["planner"]], linestyle="", markersize=8, alpha=0.85, clip_on=False)
        axes.plot(row["max_violation_probability"], row["expected_value"], **look)
    alphas = {row["alpha"] for row in rows if row["alpha"]}
    for alpha in alphas:
        axes.axvline(alpha, color="0.4", linewidth=0.8, linestyle=":")
        axes.annotate(" alpha", (alpha, 0.01), xycoords=("data", "axes fraction"), color="0.4")
    # Linear below the smallest risk, so that a risk of zero has a place.
    smallest = min(risk for risk in (0.01, *alphas, *(row["max_violation_probability"] for row in rows)) if risk)
    threshold = 10.0 ** math.floor(math.log10(max(smallest, _LEAST_RISK_SHOWN)))
    axes.set_xscale("symlog", linthresh=threshold, linscale=0.7)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set(xlim=(-0.2 * threshold, 1.3), title="Value against risk", ylabel="expected value")
    exact = all(row["probability_is_exact"] for row in rows)
    axes.set_xlabel(f"highest probability of violating a limit{'' if exact else ' (upper bound)'}")


def _draw_use(axes: Axes, reports: dict[str, Report], resource: int, style: dict[str, Style], banded: str) -> None:
    problem = next(iter(reports.values())).problem
    budget, edges = problem.is_budget[resource], np.arange(problem.horizon + 1) - 0.5
    for label, report in reports.items():
        mean = report.step_use_mean[:, resource]
        quantiles = (report.cumulative_use_quantiles if budget else report.step_use_quantiles)[:, :, resource]
        look = altered(style[label], markersize=3.5, markevery=1 + problem.horizon // 30)
        axes.plot(mean.cumsum() if budget else mean, **look)
        if label == banded:
            axes.fill_between(range(problem.horizon), *quantiles[[0, -1]], color=look["color"], alpha=0.18, lw=0)
    limits = problem.limits[problem.constraint_of[:, resource]]
    limits = np.where(np.isfinite(limits), limits, np.nan)
    axes.plot(edges.repeat(2)[1:-1], limits.repeat(2), **_LIMIT_STYLE)
    if budget and limits[0] > 0 and axes.get_ylim()[1] > 3 * limits[0]:  # a spendthrift would flatten the others
        axes.set_ylim(-0.05 * limits[0], 2 * limits[0])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    name = literal(problem.resources[resource].name, 40)
    axes.set_title(f"{name}: mean use, and for {literal(banded, 24)} its 5% to 95% range")
    axes.set_ylabel("use so far" if budget else "use")


def plot_frontier(trials: Sequence[Trial], title: str, path: str) -> None:
    """Value against alpha. A planner that takes no alpha is a level line."""
    with drawing(path, 8, 4.5) as figure:
        figure.suptitle(literal(title, 80))
        axes = figure.add_subplot(ylabel="expected value", xlabel="alpha: the accepted probability of violation")
        handles = {}
        for label, style in _styles(trials).items():
            points = [
                (trial.alpha, trial.plan.expected_value) for trial in trials if trial.label == label and trial.plan
            ]
            if points[0][0] is None:
                handles[label] = axes.axhline(points[0][1], **altered(style, marker=""))
            else:
                handles[label] = axes.plot(*zip(*points, strict=True), **style)[0]
        if any(trial.alpha and trial.plan for trial in trials):
            plain_log_scale(axes, "x")
        figure.legend(handles.values(), [literal(label, 32) for label in handles], loc="outside right center")


def plot_history(plan: Plan, path: str) -> None:
    """Value, bound and risk as planning or learning went on."""
    history = np.array(plan.history, dtype=np.float64)
    seconds, value, bound, risk = np.where(np.isfinite(history), history, np.nan).T
    has_risk = not np.isnan(risk).all()
    with drawing(path, 7, 5.5 if has_risk else 4) as figure:
        figure.suptitle(literal(f"{plan.planner}: {plan.status}"))
        panels = figure.subplots(1 + has_risk, sharex=True, squeeze=False)[:, 0]
        panels[0].plot(seconds, value, ".-", label="value")
        if not np.isnan(bound).all():
            panels[0].plot(seconds, bound, ".--", label="upper bound")
            panels[0].legend()
        panels[0].set_ylabel("value")
        if has_risk:
            panels[1].plot(seconds, risk, ".-", color="C3")
            panels[1].set_ylabel("risk")
        panels[-1].set_xlabel("seconds")


def _styles(trials: Sequence[Trial]) -> dict[str, Style]:
    return styles((trial.label, trial.plan.planner) for trial in trials if trial.plan)
