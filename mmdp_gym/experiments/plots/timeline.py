"""The figure of a backtest."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.experiments.plots.canvas import drawing
from mmdp_gym.files.source import FilePath

# The feedback, the plan that was calibrated once, and the plan without limits. Without the second, the last is grey.
_LEADING_COLOUR = "#0072b2"
_OTHER_COLOURS = ("#e69f00", "#777777")
# A plan that violates on most days leaves the picture, so that the others stay readable.
_HEADROOM = 2.5


class Curve(NamedTuple):
    """A plan's violations, as 0 or 1, and its values on each day."""

    label: str
    violations: Floats
    values: Floats


def plot_days(
    days: Sequence[date] | range,
    curves: Sequence[Curve],
    alpha: float,
    allowance: float,
    counted_apart: Bools,
    fallbacks: Bools,
    path: FilePath | None,
) -> Figure:
    """The first curve is the one with the promise. The two masks are about its days."""
    # As text, a time loses its zone and keeps its clock, where numpy would move it to UTC.
    x = np.array(days) if isinstance(days, range) else np.array([f"{day:%Y-%m-%d %H:%M}" for day in days], "M8[m]")
    allowed = alpha * np.arange(1, len(x) + 1) + allowance
    leading, *others = curves
    charged = leading._replace(violations=leading.violations * ~counted_apart)
    colours = [_LEADING_COLOUR, *_OTHER_COLOURS[len(_OTHER_COLOURS) - len(others) :]]
    with drawing(path, 9, 5.2) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
        for curve, colour in zip([charged, *others], colours, strict=True):
            layer = 3 if curve is charged else 2
            label = f"{curve.label}: {curve.violations.mean():.1%}"
            above.step(x, curve.violations.cumsum(), where="post", color=colour, label=label, zorder=layer)
            below.plot(x, curve.values, color=colour, zorder=layer)
        above.plot(x, allowed, "k--", linewidth=1, label=f"allowed: {100 * alpha:.6g}%, plus {allowance:g}")
        if counted_apart.any():
            heights = charged.violations.cumsum()[counted_apart]
            above.plot(x[counted_apart], heights, "x", color="#d55e00", label="counted apart", zorder=4)
        if fallbacks.any():
            below.plot(x[fallbacks], leading.values[fallbacks], ".", color="#d55e00", label="fallback", zorder=4)
        highest = max(curve.violations.sum() for curve in curves)
        above.set(
            ylabel="days violated so far", ylim=(0, 1.05 * np.clip(highest, allowed[-1], _HEADROOM * allowed[-1]))
        )
        above.yaxis.set_major_locator(MaxNLocator(integer=True))
        below.set_ylabel("value of the day")
        if isinstance(days, range):
            below.set_xlabel("day")
        else:
            figure.autofmt_xdate()
        figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    return figure
