"""Performance profiles (Dolan and Moré, 2002, as Agarwal and others, 2021, draw them for scores)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmdp_gym.errors import InputError
from mmdp_gym.experiments.benchmark import bootstrap
from mmdp_gym.experiments.benchmark.summaries import Overall
from mmdp_gym.experiments.plots.canvas import Style, add_legend, altered, drawing, styles_by_label
from mmdp_gym.files.source import FilePath


def plot_profiles(entrants: Sequence[Overall], path: FilePath | None) -> Figure:
    """For each entrant, the share of its runs that score more than each threshold."""
    if not entrants:
        raise InputError("there is nothing to plot, since no run has finished")
    style = styles_by_label(entrant.label for entrant in entrants)
    end = max(100.0, *(run.score or 0 for entrant in entrants for run in entrant.runs))
    with drawing(path, 7.5, 4.2) as figure:
        axes = figure.add_subplot(xlabel="score", ylabel="share of runs with a higher score")
        for entrant in entrants:
            _draw_profile(axes, entrant, end, style[entrant.label])
        axes.set(xlim=(0, end), ylim=(-0.02, 1.02))
        add_legend(figure, {entrant.shown_label: style[entrant.label] for entrant in entrants})
    return figure


def _draw_profile(axes: Axes, entrant: Overall, end: float, look: Style) -> None:
    thresholds = np.unique([0, *np.concatenate(entrant.strata), end])
    estimates = [
        bootstrap.estimate(partial(bootstrap.share_above, threshold=threshold), entrant.strata, entrant.resamples)
        for threshold in thresholds
    ]
    shares, low, high = np.array(estimates, dtype=np.float64).T
    axes.step(thresholds, shares, where="post", **altered(look, markersize=4))
    if entrant.resamples:
        axes.fill_between(thresholds, low, high, step="post", color=look["color"], alpha=0.15, linewidth=0)
