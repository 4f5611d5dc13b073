"""Results as points. Every plot draws them here, so that each marks those that break their alpha."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from mmdp_gym.experiments.averages import grouped, mean_and_margin
from mmdp_gym.experiments.plots.canvas import Style, altered, literal
from mmdp_gym.experiments.result import Result, Verdict
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.experiments.verdicts import judge_risk

RED = "#d7191c"
_RINGS = {Verdict.OVER: (RED, "over alpha"), Verdict.UNPROVEN: ("0.45", "not shown to be within alpha")}
# The value axis ends at this many times the median distance from the best result.
_REACH = 4
_NAME_POINTS = 8.5
# Where a name may stand, in half its own width and height from the point.
_SIDES = ((1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1), (0, -2), (0, 2))


class Point(NamedTuple):
    """One entrant at one alpha. `x` is its risk, unless a plot puts something else there."""

    label: str
    alpha: float | None
    x: float
    value: float
    x_range: tuple[float, float] | None
    value_margin: float
    is_measured: bool
    verdict: Verdict
    on_scale: tuple[float, ...] = ()
    """Values that the axis must reach."""


def points_of(results: Sequence[Result]) -> list[Point]:
    """Means over the seeds, with the range of the risks, the 95% interval of the value, and the worst verdict."""
    # Where any alpha is joint, so are all the risks that are drawn.
    joint = any(result.joint for result in results)
    largest_alpha = max(result.alpha or 0 for result in results) or 1
    points = []
    for seeds in grouped(results, lambda result: (result.planner, result.alpha)):
        risks = [judge_risk(result, largest_alpha, joint).risk or 0 for result in seeds]
        value, value_margin = mean_and_margin([result.value or 0 for result in seeds])
        verdicts = {_verdict_of(result, joint) for result in seeds}
        point = Point(
            label=seeds[0].planner,
            alpha=seeds[0].alpha,
            x=sum(risks) / len(risks),
            value=value or 0,
            x_range=(min(risks), max(risks)),
            value_margin=value_margin or 0,
            is_measured=seeds[0].is_measured,
            verdict=next((verdict for verdict in _RINGS if verdict in verdicts), Verdict.WITHIN),
        )
        points.append(point)
    return points


def _verdict_of(result: Result, joint: bool) -> Verdict | None:
    """`joint` is the plot's, for a result that has an alpha only from its place in a grid."""
    if result.ruling:
        return result.ruling.verdict
    if not result.alpha:
        return None
    return judge_risk(result, result.alpha, joint if result.joint is None else result.joint).verdict


def draw_value_against_risk(axes: Axes, results: Sequence[Result], style: dict[str, Style]) -> list[Point]:
    """A point for each planner and alpha, a line at each alpha, and a shade over the risks above them all."""
    points = points_of(results)
    joint = any(result.joint for result in results)
    alphas = {result.alpha for result in results if result.alpha and (result.joint or not joint)}
    for alpha in alphas:
        axes.axvline(alpha, color=RED, linewidth=0.9, linestyle=":", zorder=2.5, label="alpha")
    if alphas:
        axes.axvspan(max(alphas), 2, color=RED, alpha=0.06, linewidth=0)

    # Linear below the smallest risk, so that a risk of zero has a place.
    smallest = min(risk for risk in (0.01, *alphas, *(point.x for point in points)) if risk)
    threshold = 10.0 ** math.floor(math.log10(max(smallest, min(alphas, default=0.01) / 100)))
    axes.set_xscale("symlog", linthresh=threshold, linscale=0.7)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set(xlim=(-0.3 * threshold, 1.8), xlabel=f"risk of {'any' if joint else 'the worst'} limit", ylabel="value")
    draw_points(axes, points, style)
    return points


def draw_points(axes: Axes, points: Sequence[Point], style: dict[str, Style]) -> None:
    """Draw them, and fit the value axis. One that is far below the rest stands in a strip at the bottom."""
    low, high = _value_range(points)
    axes.set_ylim(low, high)
    if any(point.value < low for point in points):
        axes.axhspan(low - 0.12 * (high - low), low, color="#e3e8f2", zorder=2.2, label="below the scale")
        axes.set_yticks([tick for tick in axes.get_yticks() if low <= tick <= high])
        axes.set_ylim(low - 0.12 * (high - low), high)
    for label, look in style.items():
        own = [point for point in points if point.label == label]
        axes.plot([point.x for point in own], [point.value for point in own], **altered(look, marker=""))
    for point, height in zip(points, _heights(points), strict=True):
        look = altered(style[point.label], linestyle="", markersize=7, zorder=3)
        if height == point.value:
            bar: Style = {"color": look["color"], "linewidth": 1.2, "zorder": 3}
            axes.vlines(point.x, height - point.value_margin, height + point.value_margin, **bar)
            axes.hlines(height, *point.x_range or (point.x, point.x), **bar)
        axes.plot(point.x, height, **look, fillstyle="none" if point.is_measured else "full")
        if point.is_measured:
            axes.plot([], [], "o", color="0.3", fillstyle="none", label="hollow: measured")
        if point.verdict in _RINGS:
            colour, meaning = _RINGS[point.verdict]
            axes.plot(point.x, height, "o", color=colour, fillstyle="none", markersize=13, zorder=4, label=meaning)


def name_points(axes: Axes, points: Sequence[Point], *, labels: bool) -> None:
    """Write the value of each point below the scale, and all `labels` if wanted. Call it once the axes are laid out."""
    names: dict[tuple[float, float], list[str]] = {}
    for point, height in zip(points, _heights(points), strict=True):
        words = [literal(point.label, 24)] if labels else []
        if height != point.value:
            words.append(figure(point.value, 3))
        names.setdefault((round(point.x, 9), height), []).append(" ".join(words))
    pixels = axes.figure.dpi / 72
    centres = axes.transData.transform(list(names))
    taken = [Bbox([centre, centre]).padded(6 * pixels) for centre in centres]
    for (place, texts), centre in zip(names.items(), centres, strict=True):
        text = ", ".join(dict.fromkeys(filter(None, texts)))
        name = axes.annotate(text, place, (0, 0), textcoords="offset pixels", ha="center", va="center", zorder=5)
        name.set(fontsize=_NAME_POINTS, in_layout=False, usetex=False)
        size = np.array(name.get_window_extent().size)
        middles = centre + np.array(_SIDES) * (size / 2 + 8 * pixels)
        boxes = [Bbox([middle - size / 2, middle + size / 2]) for middle in middles]
        box = min(boxes, key=lambda box: box.count_overlaps(taken) + 4 - axes.bbox.count_contains(box.corners()))
        name.set_anncoords("offset points")
        name.set_position((box.p0 + size / 2 - centre) / pixels)
        taken.append(box)


def _value_range(points: Sequence[Point]) -> tuple[float, float]:
    best = max(point.value for point in points)
    reach = max(_REACH * np.median(np.unique([best - point.value for point in points])), 0.75 * abs(best))
    # The best result within alpha is the one to see, however much more the others earn by breaking it.
    safe = [point.value for point in points if point.alpha and point.verdict is Verdict.WITHIN]
    wanted = [value for point in points for value in point.on_scale]
    near = [point for point in points if point.value >= min(best - reach, max(safe, default=best), *wanted)]
    low = min([point.value - min(point.value_margin, reach) for point in near] + wanted)
    high = max([point.value + min(point.value_margin, reach) for point in near] + wanted)
    room = 0.08 * (high - low or abs(best) or 1)
    return low - room, high + room


def _heights(points: Sequence[Point]) -> list[float]:
    low, high = _value_range(points)
    return [point.value if point.value >= low else low - 0.06 * (high - low) for point in points]
