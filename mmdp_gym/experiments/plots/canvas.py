"""What all plots share. They use no pyplot, so they need no display and leave the user's own figures alone."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from mmdp_gym.experiments.specs import PLANNERS
from mmdp_gym.files import atomic
from mmdp_gym.labels import printable

Style = dict[str, Any]

_SETTINGS: dict[Any, Any] = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.titlesize": "large",
    "font.size": 9,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "text.parse_math": True,
    "text.usetex": False,
}
# Okabe and Ito's colours first, which stay apart for colour-blind readers; in the order of PLANNERS.
_COLOURS = (
    *("#000000", "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"),
    *("#777777", "#b5b53c", "#8c564b", "#6a3d9a"),
)
_MARKERS = "Xo^sDv<*pPh"
_LINES = ("-", "--", ":", "-.")


@contextmanager
def drawing(path: str | Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches, which is written to `path` at the end of the block."""
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the plot is still right, with a box in its place
        figure = Figure((width, height), dpi=100, layout="constrained")
        yield figure
        with atomic.writing(path) as file:
            _save(figure, file, Path(path).suffix[1:].lower())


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
    """For each (label, planner name): the planner's own colour and marker, and a line that tells its variants apart."""
    chosen: dict[str, Style] = {}
    names: list[str] = []
    for label, name in dict(series).items():
        index, variant = list(PLANNERS).index(name) if name in PLANNERS else -1, names.count(name)
        marker = _MARKERS[(index + variant) % len(_MARKERS)]
        chosen[label] = {"color": _COLOURS[index], "marker": marker, "linestyle": _LINES[variant % len(_LINES)]}
        names.append(name)
    return chosen


def altered(style: Style, **changes: Any) -> Style:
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
