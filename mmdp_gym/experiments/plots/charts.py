"""Plots of a comparison, of a frontier and of one plan's history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mmdp_gym.experiments.plots.canvas import Style, add_legend, altered, drawing, literal, plain_log_scale, styles
from mmdp_gym.experiments.plots.points import RED, draw_points, draw_value_against_risk, name_points, points_of
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.files.source import FilePath
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import registry
from mmdp_gym.plans.days import with_scenarios
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rollouts.report import Report

_MAX_RESOURCES = 3
_MAX_NAMES = 12
_MAX_CURVES = 4
_SCENARIO_STYLE: Style = {"color": "0.5", "alpha": 0.22, "linewidth": 0, "zorder": 1}
_LIMIT_STYLE: Style = {"color": "black", "linewidth": 2, "linestyle": (0, (3, 1.5)), "zorder": 3}


def plot_comparison(trials: Sequence[Trial], title: str, path: FilePath | None) -> Figure:
    """Value against risk, and use over time against the limit, for the trials that were rolled out."""
    trials = [trial for trial in trials if trial.report]
    results = [trial.result() for trial in trials]
    style = _styles(trials)
    leading = _leading(results)
    all_reports = {trial.label: trial.report for trial in trials if trial.report}
    reports = {result.planner: all_reports[result.planner] for result in leading}
    problem = next(iter(reports.values())).problem
    resources = _most_violated(problem, list(all_reports.values()))
    # Many bands would blur into one, so only one row gets its band: the best with an alpha, if there is one.
    banded = max(leading, key=lambda result: (bool(result.alpha), result.value)).planner
    if days := trials[0].days:
        parts = [part.problem for part in days.parts()]
        limits = np.concatenate([part.constraints.scenarios for part in parts])
        problem = with_scenarios(problem, limits) if len(parts) > 1 else parts[0]

    with drawing(path, 12, 3.2 + 1.3 * len(resources)) as figure:
        figure.suptitle(literal(title))
        grid = figure.add_gridspec(len(resources), 2, width_ratios=(4, 5))
        left = figure.add_subplot(grid[:, 0], title="Value against risk")
        points = draw_value_against_risk(left, results, style)
        for row, resource in enumerate(resources):
            axes = figure.add_subplot(grid[row, 1])
            _draw_use(axes, reports, resource, style, banded)
            _draw_limit(axes, problem, resource)
        left_out = len(problem.resources) - len(resources)
        axes.set_xlabel(f"step ({left_out} less violated resources are not shown)" if left_out else "step")
        named = len(points) <= _MAX_NAMES
        add_legend(figure, {label: look for label, look in style.items() if label in reports or not named})
        name_points(left, points, labels=named)
    return figure


def _leading(results: Sequence[Result]) -> list[Result]:
    """The few whose use is drawn: the user's own first, then the best that promise something, each value once."""
    if len(results) <= _MAX_CURVES:
        return list(results)
    distinct = {result.value: result for result in results}.values()
    ranked = sorted(distinct, key=lambda one: (one.planner not in registry.NAMES, bool(one.promise), one.value))
    return ranked[-_MAX_CURVES:]


def _most_violated(problem: Problem, reports: list[Report]) -> list[int]:
    parts = problem.constraints.of_resource
    violations = np.array([sum(report.violation_frequency[part].max() for report in reports) for part in parts])
    return sorted(np.argsort(-violations, kind="stable")[:_MAX_RESOURCES].tolist())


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
    lowest = constraints.lowest[steps]
    mean = constraints.mean[steps]
    highest = constraints.highest[steps]
    label = "limit: mean" if constraints.is_uncertain else "limit"
    axes.plot(edges, np.where(np.isfinite(mean), mean, np.nan), label=label, **_LIMIT_STYLE)
    if (lowest < highest).any():
        axes.fill_between(edges, lowest, highest, label="limit: all scenarios", **_SCENARIO_STYLE)
        if np.isinf(highest).any():  # a scenario without a limit: the band runs off the top
            axes.update_datalim([(0, limit) for limit in lowest[np.isfinite(lowest)]])
            _, top = axes.set_ylim(*axes.get_ylim())
            axes.fill_between(edges, lowest, top, where=np.isinf(highest).tolist(), **_SCENARIO_STYLE)

    top = axes.get_ylim()[1]
    if axes.dataLim.y0 < 0:
        axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    if constraints.cumulative[resource] and 0 < 3 * mean[0] < top:  # a far higher use would flatten the others
        axes.set_ylim(min(axes.dataLim.y0, 0) - 0.05 * mean[0], 2 * mean[0])


def plot_frontier(trials: Sequence[Trial], title: str, path: FilePath | None) -> Figure:
    """Value against alpha. A planner that takes no alpha is judged at each."""
    trials = [trial for trial in trials if trial.result().value is not None]
    results = [trial.result() for trial in trials]
    alphas = sorted({result.alpha for result in results if result.alpha})
    style = _styles(trials)
    with drawing(path, 9, 4.8) as figure:
        figure.suptitle(literal(title, 80))
        axes = figure.add_subplot()
        if alphas:
            at_each = [replace(result, alpha=alpha) for result in results if not result.alpha for alpha in alphas]
            judged = points_of([*(result for result in results if result.alpha), *at_each])
            points = [point._replace(x=point.alpha or 0, x_range=None) for point in judged]
            draw_points(axes, points, style)
            axes.set(ylabel="value", xlabel="alpha: the accepted probability of violation")
            plain_log_scale(axes, "x")
        else:
            points = draw_value_against_risk(axes, results, style)
        add_legend(figure, style)
        name_points(axes, points, labels=False)
    return figure


def plot_history(plan: Plan, path: str) -> None:
    """Value, bound and risk as planning or learning went on."""
    history = np.array(plan.history, dtype=np.float64)
    seconds, value, bound, risk = np.where(np.isfinite(history), history, np.nan).T
    has_risk = not np.isnan(risk).all()
    with drawing(path, 7, 5.5 if has_risk else 4) as figure:
        figure.suptitle(literal(f"{plan.planner}: {plan.status}"))
        panels = figure.subplots(2 if has_risk else 1, sharex=True, squeeze=False)[:, 0]
        panels[0].plot(seconds, value, ".-", label="value")
        if not np.isnan(bound).all():
            panels[0].plot(seconds, bound, ".--", label="upper bound")
            panels[0].legend()
        panels[0].set_ylabel("value")
        if has_risk:
            panels[1].plot(seconds, risk, ".-")
            panels[1].set_ylabel("risk")
            if plan.alpha is not None:
                panels[1].axhline(float(np.max(plan.alpha)), color=RED, linestyle=":", label="alpha")
                panels[1].legend()
        panels[-1].set_xlabel("seconds")


def _styles(trials: Sequence[Trial]) -> dict[str, Style]:
    return styles((trial.label, trial.planner_name) for trial in trials)
