"""Small charts for frames, drawn with Pillow. A matplotlib figure is slow, and is styled by process-wide settings."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from matplotlib import get_data_path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageDraw, ImageFont

from mmdp_gym.arrays import Ints

Range = tuple[float, float]

_FONT = ImageFont.truetype(str(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), 12)
_LINE_HEIGHT = 16
_TICK_LENGTH = 4
_PIXELS_PER_TICK = 40
_LEGEND_COLUMNS = 3


class Picture:
    """A white image, on which positions are pixels from the top left."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (width, height), "white")
        self.pen = ImageDraw.Draw(self._image)

    def stamp(self, x: float, y: float, shape: Image.Image, colour: str = "black", align: float = 0.5) -> None:
        """Paint a shape at mid-height `y`. It starts at `x` if `align` is 0, and ends there if it is 1."""
        self.pen.bitmap((round(x - align * shape.width), round(y - shape.height / 2)), shape, colour)

    def text(self, x: float, y: float, words: str, colour: str = "black", align: float = 0.5) -> None:
        for number, line in enumerate(words.splitlines()):
            self.stamp(x, y + number * _LINE_HEIGHT, _lettering(line), colour, align)

    def array(self) -> NDArray[np.uint8]:
        return np.array(self._image)


class Chart:
    """A part of a picture, on which positions are in the units that `scale` sets."""

    def __init__(self, picture: Picture, left: int, top: int, right: int, bottom: int) -> None:
        self._picture = picture
        self._left = left
        self._top = top
        self._right = right
        self._bottom = bottom

    def scale(self, x: Range, y: Range) -> None:
        """Set the values at the left and the right edge, and those at the bottom and the top."""
        self._x_range, self._y_range = x, y

    def x_axis(self, title: str, *, ticks: bool = True, numbers: bool = True) -> None:
        """The bottom edge, with ticks at whole numbers."""
        pen = self._picture.pen
        bottom = self._bottom
        pen.line((self._left, bottom, self._right, bottom), "black")
        for value in _ticks(*self._x_range, (self._right - self._left) * 3 // 4, whole=True) if ticks else ():
            x = int(self._x(value))
            pen.line((x, bottom, x, bottom + _TICK_LENGTH), "black")
            self._picture.text(x, bottom + 14, f"{value:.0f}" if numbers else "")
        self.caption(title)

    def y_axis(self, title: str = "", names: Sequence[str] = ()) -> None:
        """The left edge, with round numbers, or with `names` at 0, 1 and so on."""
        pen = self._picture.pen
        left = self._left
        pen.line((left, self._top, left, self._bottom), "black")
        marks: dict[float, str] = dict(enumerate(names))
        marks = marks or {value: f"{value:zg}" for value in _ticks(*self._y_range, self._bottom - self._top)}
        for value, name in marks.items():
            y = int(self._y(value))
            pen.line((left - _TICK_LENGTH, y, left, y), "black")
            self._picture.text(left - 8, y, name, align=1)
        x = left - 20 - max(_lettering(name).width for name in marks.values())
        self._picture.stamp(x, (self._top + self._bottom) / 2, _lettering(title).transpose(Image.Transpose.ROTATE_90))

    def caption(self, words: str) -> None:
        self._picture.text((self._left + self._right) / 2, self._bottom + 32, words)

    def legend(self, colours: Mapping[str, str]) -> None:
        for number, (name, colour) in enumerate(colours.items()):
            row, column = divmod(number, _LEGEND_COLUMNS)
            x, y = self._left + 50 + 130 * column, self._top + 10 + row * _LINE_HEIGHT
            self._picture.stamp(x, y, _disc(11), colour)
            self._picture.text(x + 12, y, name, align=0)

    def boxes(self, left: ArrayLike, right: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> None:
        """Filled rectangles, cut off at the chart's edges, and at least a pixel wide and high."""
        for x0, x1, y0, y1 in _distinct(self._x(left), self._x(right), self._y(low), self._y(high)):
            self._picture.pen.rectangle((x0, min(y0, y1), x1, max(y0, y1)), colour)

    def lines(self, x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike, colour: str, width: int) -> None:
        for ends in _distinct(self._x(x0), self._y(y0), self._x(x1), self._y(y1)):
            self._picture.pen.line(ends, colour, width)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, diameter: float) -> None:
        disc = _disc(round(diameter))
        for column, row in _distinct(self._x(x), self._y(y)):
            self._picture.stamp(column, row, disc, colour)

    def text(self, x: float, y: float, words: str, colour: str = "black", align: float = 0.5) -> None:
        self._picture.text(int(self._x(x)), int(self._y(y)), words, colour, align)

    def _x(self, values: ArrayLike) -> Ints:
        return _pixels(values, *self._x_range, self._left, self._right)

    def _y(self, values: ArrayLike) -> Ints:
        return _pixels(values, *self._y_range, self._bottom, self._top)


def _pixels(values: ArrayLike, start: float, end: float, first: int, last: int) -> Ints:
    shares = np.minimum(np.maximum(np.subtract(values, start) / (end - start), 0), 1)
    pixels: Ints = np.rint(first + shares * (last - first)).astype(np.int64)
    return pixels


def _distinct(*columns: Ints) -> Iterable[tuple[int, ...]]:
    """The rows that differ. In a large team, most marks fall on others."""
    return set(zip(*(column.ravel().tolist() for column in np.broadcast_arrays(*columns)), strict=True))


@lru_cache(maxsize=256)
def _ticks(low: float, high: float, pixels: int, *, whole: bool = False) -> list[float]:
    count = max(pixels // _PIXELS_PER_TICK, 3)
    locator = MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 2)
    return [float(value) for value in locator.tick_values(low, high) if low <= value <= high] or [low]


@lru_cache(maxsize=4096)
def _lettering(words: str) -> Image.Image:
    shape = Image.new("L", (int(_FONT.getlength(words)) + 1, _LINE_HEIGHT))
    ImageDraw.Draw(shape).text((0, 0), words, fill=255, font=_FONT)
    return shape


@lru_cache(maxsize=32)
def _disc(diameter: int) -> Image.Image:
    """Drawn large and then reduced, which smooths its edge."""
    shape = Image.new("L", (4 * diameter, 4 * diameter))
    ImageDraw.Draw(shape).ellipse((0, 0, shape.width - 1, shape.height - 1), fill=255)
    return shape.reduce(4)
