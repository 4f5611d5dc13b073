"""Plots of a comparison, of a frontier and of one plan's history."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mmdp_gym.experiments.plots.canvas import Style, altered, drawing, literal, plain_log_scale, styles
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.files.source import FilePath
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.report import Report

_MAX_RESOURCES = 3
_MIN_RISK_SHOWN = 1e-7
_LEGEND_ROWS = 20
_SCENARIO_STYLE: Style = {"color": "0.5", "alpha": 0.22, "linewidth": 0, "zorder": 1}
_LIMIT_STYLE: Style = {"color": "black", "linewidth": 2, "linestyle": (0, (3, 1.5)), "zorder": 3}


def plot_comparison(trials: Sequence[Trial], title: str, path: FilePath | None) -> Figure:
    """Value against risk, and use over time against the limit, for the trials that were rolled out."""
    trials = [trial for trial in trials if trial.report]
    reports = {trial.label: trial.report for trial in trials if trial.report}
    style = _styles(trials)
    problem = next(iter(reports.values())).problem
    resources = _most_violated(problem, list(reports.values()))
    # Many bands would blur into one, so only one row gets its band: the best with an alpha, if there is one.
    banded = max(trials, key=lambda trial: (bool(trial.alpha), trial.value)).label

    legend: list[tuple[Artist, str]] = [(Line2D([], [], **style[label]), literal(label, 32)) for label in reports]
    if problem.constraints.is_uncertain:
        legend.append((Line2D([], [], **_LIMIT_STYLE), "limit: mean"))
        legend.append((Patch(**_SCENARIO_STYLE), "limit: all scenarios"))
    else:
        legend.append((Line2D([], [], **_LIMIT_STYLE), "limit"))
    columns = math.ceil(len(legend) / _LEGEND_ROWS)

    with drawing(path, 9.5 + 1.5 * columns, 3.2 + 1.3 * len(resources)) as figure:
        figure.suptitle(literal(title))
        grid = figure.add_gridspec(len(resources), 2, width_ratios=(2, 3))
        _draw_value_against_risk(figure.add_subplot(grid[:, 0]), trials, style)
        for row, resource in enumerate(resources):
            axes = figure.add_subplot(grid[row, 1])
            _draw_use(axes, reports, resource, style, banded)
            _draw_limit(axes, problem, resource)
        left_out = len(problem.resources) - len(resources)
        axes.set_xlabel(f"step ({left_out} less violated resources are not shown)" if left_out else "step")
        figure.legend(*zip(*legend, strict=True), loc="outside right center", ncols=columns)
    return figure


def _most_violated(problem: Problem, reports: list[Report]) -> list[int]:
    parts = problem.constraints.of_resource
    violations = np.array([sum(report.violation_frequency[part].max() for report in reports) for part in parts])
    return sorted(np.argsort(-violations, kind="stable")[:_MAX_RESOURCES].tolist())


def _draw_value_against_risk(axes: Axes, trials: Sequence[Trial], style: dict[str, Style]) -> None:
    """Where alpha is joint, so is the risk that is drawn. A row without a plan has only measured figures."""
    joint = any(trial.joint for trial in trials)
    computed = "any_violation_bound" if joint else "max_violation_probability"
    measured = "any_violation_frequency" if joint else "max_violation_frequency"
    rows = [trial.row() for trial in trials]
    risks = [row[measured] if row[computed] is None else row[computed] for row in rows]
    for trial, risk in zip(trials, risks, strict=True):
        look = altered(style[trial.label], linestyle="", markersize=8, alpha=0.85, clip_on=False)
        axes.plot([risk], np.array([trial.value]), fillstyle="full" if trial.risk else "none", **look)
    alphas = {trial.alpha for trial in trials if trial.alpha and trial.joint == joint}
    for alpha in alphas:
        axes.axvline(alpha, color="0.4", linewidth=0.8, linestyle=":")
        axes.annotate(" alpha", (alpha, 0.01), xycoords=("data", "axes fraction"), color="0.4")

    # Linear below the smallest risk, so that a risk of zero has a place.
    smallest = min(risk for risk in (0.01, *alphas, *risks) if risk)
    threshold = 10.0 ** math.floor(math.log10(max(smallest, _MIN_RISK_SHOWN)))
    axes.set_xscale("symlog", linthresh=threshold, linscale=0.7)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    title = "Value against risk" + " (hollow: measured)" * any(trial.risk is None for trial in trials)
    axes.set(xlim=(-0.2 * threshold, 1.3), title=title, ylabel="expected value")
    event = "probability of violating any limit" if joint else "highest probability of violating a limit"
    is_bound = joint or any(row["probability_is_exact"] is False for row in rows)
    axes.set_xlabel(event + " (upper bound)" * is_bound)


def _draw_use(axes: Axes, reports: dict[str, Report], resource: int, style: dict[str, Style], banded: str) -> None:
    problem = reports[banded].problem
    for label, report in reports.items():
        look = altered(style[label], markersize=3.5, markevery=1 + problem.horizon // 30)
        axes.plot(problem.constraints.running(report.step_use_mean)[:, resource], **look)
    cumulative = problem.constraints.cumulative[resource]
    quantiles = reports[banded].cumulative_use_quantiles if cumulative else reports[banded].step_use_quantiles
    low, high = quantiles[[0, -1], :, resource]
    axes.fill_between(range(problem.horizon), low, high, color=style[banded]["color"], alpha=0.18, linewidth=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    name = literal(problem.resources[resource].name, 40)
    axes.set_title(f"{name}: mean use, and for {literal(banded, 24)} its 5% to 95% range")
    axes.set_ylabel("use so far" if cumulative else "use")


def _draw_limit(axes: Axes, problem: Problem, resource: int) -> None:
    """The limit as a staircase, in a band from its lowest scenario to its highest."""
    constraints = problem.constraints
    edges = (np.arange(problem.horizon + 1) - 0.5).repeat(2)[1:-1]
    steps = constraints.index[:, resource].repeat(2)
    lowest, mean, highest = constraints.lowest[steps], constraints.mean[steps], constraints.highest[steps]
    axes.plot(edges, np.where(np.isfinite(mean), mean, np.nan), **_LIMIT_STYLE)
    if (lowest < highest).any():
        axes.fill_between(edges, lowest, highest, **_SCENARIO_STYLE)
        if np.isinf(highest).any():  # a scenario without a limit: the band runs off the top
            axes.update_datalim([(0, limit) for limit in lowest[np.isfinite(lowest)]])
            _, top = axes.set_ylim(*axes.get_ylim())
            axes.fill_between(edges, lowest, top, where=np.isinf(highest).tolist(), **_SCENARIO_STYLE)

    top = axes.get_ylim()[1]
    if axes.dataLim.y0 < 0:
        axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    if constraints.cumulative[resource] and 0 < 3 * mean[0] < top:  # a spendthrift would flatten the others
        axes.set_ylim(min(axes.dataLim.y0, 0) - 0.05 * mean[0], 2 * mean[0])


def plot_frontier(trials: Sequence[Trial], title: str, path: FilePath) -> None:
    """Value against alpha. A planner that takes no alpha is a level line."""
    trials = [trial for trial in trials if trial.value is not None]
    with drawing(path, 8, 4.5) as figure:
        figure.suptitle(literal(title, 80))
        axes = figure.add_subplot(ylabel="expected value", xlabel="alpha: the accepted probability of violation")
        handles = {}
        for label, style in _styles(trials).items():
            alphas, values = zip(*((trial.alpha, trial.value) for trial in trials if trial.label == label), strict=True)
            if alphas[0] is None:
                handles[label] = axes.axhline(values[0], **altered(style, marker=""))
            else:
                handles[label] = axes.plot(alphas, values, **style)[0]
        if any(trial.alpha for trial in trials):
            plain_log_scale(axes, "x")
        labels, columns = [literal(label, 32) for label in handles], math.ceil(len(handles) / _LEGEND_ROWS)
        figure.legend(handles.values(), labels, loc="outside right center", ncols=columns)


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
    return styles((trial.label, trial.planner_name) for trial in trials)
