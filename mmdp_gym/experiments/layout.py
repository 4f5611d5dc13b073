"""Paragraphs and tables as plain text that fits the terminal."""

import shutil
import textwrap
from collections.abc import Sequence

from mmdp_gym.labels import printable

_UNLIMITED = 100_000


def wrapped(text: str, hanging: int = 0) -> str:
    """A paragraph, whose later lines are indented by `hanging`."""
    wrapper = textwrap.TextWrapper(_width(), subsequent_indent=" " * hanging, break_long_words=False)
    wrapper.break_on_hyphens = False
    return wrapper.fill(printable(text))


def tabulated(header: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int = 1, repeated: int = 1) -> str:
    """A table whose first `labels` columns are text, and the rest numbers. A line break in a heading is kept.

    No cell is ever cut. Columns that do not fit go into a further table, which repeats the first `repeated`.
    """
    from rich.cells import cell_len

    headings = [name.split("\n") for name in header]
    height = max(map(len, headings))
    columns = []
    widths = []
    for index, heading in enumerate(headings):
        cells = [""] * (height - len(heading)) + heading + [printable(row[index]) for row in rows]
        widths.append(max(map(cell_len, cells)))
        padding = [" " * (widths[-1] - cell_len(cell)) for cell in cells]
        columns.append([cell + pad if index < labels else pad + cell for cell, pad in zip(cells, padding, strict=True)])

    gap = 2 if sum(widths) + 2 * (len(widths) - 1) <= _width() else 1
    tables = []
    for part in _parts_that_fit(widths, gap, repeated):
        lines = zip(*(columns[index] for index in part), strict=True)
        tables.append("".join(f"{(' ' * gap).join(cells).rstrip()}\n" for cells in lines))
    return "\n".join(tables)


def _parts_that_fit(widths: list[int], gap: int, repeated: int) -> list[list[int]]:
    parts = [list(range(repeated))]
    for index in range(repeated, len(widths)):
        if len(parts[-1]) > repeated and sum(widths[shown] + gap for shown in parts[-1]) + widths[index] > _width():
            parts.append(list(range(repeated)))
        parts[-1].append(index)
    return parts


def _width() -> int:
    """A pipe has no width, unless COLUMNS gives it one."""
    return shutil.get_terminal_size(fallback=(_UNLIMITED, 0)).columns
