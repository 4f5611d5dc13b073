"""What all plots share. They use no pyplot, so they need no display and leave the user's own figures alone."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any, BinaryIO

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from mmdp_gym.experiments.plots.suffixes import plot_format
from mmdp_gym.files import atomic
from mmdp_gym.files.source import FilePath
from mmdp_gym.labels import printable
from mmdp_gym.planners import registry

Style = dict[str, Any]

_LEGEND_ROWS = 20
# Okabe and Ito's colours first, which stay apart for colour-blind readers.
_COLOURS = (
    *("#000000", "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"),
    *("#777777", "#b5b53c", "#8c564b", "#6a3d9a", "#17626b", "#e7298a"),
)
_MARKERS = "Xo^sDv<*pPh>d"
_LINES = ("-", "--", ":", "-.")


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot is loaded."""

    def _repr_png_(self) -> bytes:
        _save(self, file := BytesIO(), "png")
        return file.getvalue()


@contextmanager
def drawing(path: FilePath | None, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches, which is written to `path`, if there is one, at the end of the block."""
    kind = "" if path is None else plot_format(path)
    figure = _NotebookFigure((width, height), dpi=100, layout="constrained")
    yield figure
    _restyle(figure)
    if path is not None:
        with atomic.writing(path) as file:
            _save(figure, file, kind)


def _restyle(figure: Figure) -> None:
    """Set on the figure itself, since matplotlib's settings are shared by all threads and belong to the user."""
    for axes in figure.axes:
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
        axes.spines[["right", "top"]].set_visible(False)
        axes.tick_params(labelsize="small")
        axes.title.set_fontsize("medium")
    for legend in figure.legends:
        legend.set_frame_on(False)
    for text in figure.findobj(Text):  # what `literal` counts on
        text.set(usetex=False, parse_math=True)


def add_legend(figure: Figure, style: dict[str, Style]) -> None:
    """A key to these series and to all that has a label in the figure's axes. It completes the layout."""
    marks: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    handles = [*(Line2D([], [], **look) for look in style.values()), *marks.values()]
    labels = [*(literal(label, 32) for label in style), *marks]
    columns = math.ceil(len(labels) / _LEGEND_ROWS)
    figure.set_figwidth(figure.get_figwidth() + 1.5 * (columns - 1))
    figure.legend(handles, labels, loc="outside right center", ncols=columns, fontsize="small")
    _restyle(figure)
    figure.draw_without_rendering()


def _save(figure: Figure, file: BinaryIO, kind: str) -> None:
    if kind != "png":
        figure.savefig(file, format=kind)
        return
    # A plot has few colours, and with a palette it takes a third of the space.
    figure.savefig(full := BytesIO(), format=kind)
    small = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(file, kind, optimize=True)


def literal(text: str, longest: int = 110) -> str:
    """`text` as matplotlib must be given it to show it as it is."""
    shown = printable(text)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}...{shown[3 - longest // 2 :]}"
    return shown.replace("$", r"\$")


def styles(series: Iterable[tuple[str, str]]) -> dict[str, Style]:
    """A look for each (label, planner name), of which there may be any number.

    A built-in planner has the same colour in every plot, and others get those that are left. Series of one colour
    differ in marker and line.
    """
    names = dict(series)
    place_of = {name: registry.NAMES.index(name) % len(_COLOURS) for name in names.values() if name in registry.NAMES}
    left = [place for place in reversed(range(len(_COLOURS))) if place not in place_of.values()]
    spare = itertools.chain(left, itertools.cycle(range(len(_COLOURS))))
    uses: Counter[int] = Counter()
    chosen: dict[str, Style] = {}
    for label, name in names.items():
        place = place_of[name] if name in place_of else next(spare)
        marker = _MARKERS[(place + uses[place]) % len(_MARKERS)]
        chosen[label] = {"color": _COLOURS[place], "marker": marker, "linestyle": _LINES[uses[place] % len(_LINES)]}
        uses[place] += 1
    return chosen


def styles_by_label(labels: Iterable[str]) -> dict[str, Style]:
    """The same for labels such as `dynamic:alpha=0.01`, which start with the planner's name if it is a built-in one."""
    return styles((label, label.partition(":")[0].lower()) for label in labels)


def altered(style: Style, **changes: Any) -> Style:
    """A copy of a style, with changes. A type checker would narrow the values of `dict(style, ...)`."""
    return style | changes


def plain_log_scale(axes: Axes, axis: str, base: int = 10) -> None:
    """A log scale whose ticks read 0.01 and 100, with ticks in between where it spans little."""
    ticks = getattr(axes, f"{axis}axis")
    if not ticks.get_data_interval()[1] > 0:  # nothing to show
        return
    getattr(axes, f"set_{axis}scale")("log", base=base, nonpositive="mask")
    low, high = ticks.get_view_interval()
    if base == 10 and high < 300 * low:
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_formatter(NullFormatter())
