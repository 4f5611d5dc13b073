"""Tables in Markdown and LaTeX. Whatever a cell holds is shown as it is, and is never read as markup."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mmdp_gym.labels import printable

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    # After the line break that ends a row, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


class Text(NamedTuple):
    """A cell, with the letters of the notes that apply to it."""

    text: str
    notes: str = ""


@dataclass(frozen=True)
class Table:
    """A table whose first column is labels, and the rest figures.

    Attributes:
        footer: rows that sum up the others.
        notes: what stands below the table, each with its letter if cells refer to it.
    """

    header: Sequence[Text]
    rows: Sequence[Sequence[Text]]
    footer: Sequence[Sequence[Text]] = ()
    notes: Sequence[Text] = ()

    def as_markdown(self) -> str:
        """A pipe table, and a paragraph of notes."""
        rule = ["---", *["---:"] * (len(self.header) - 1)]
        header, *body = ([_markdown_cell(cell) for cell in row] for row in (self.header, *self.rows, *self.footer))
        lines = [f"| {' | '.join(cells)} |" for cells in (header, rule, *body)]
        if self.notes:
            lines.append("")
            lines += [f"({letter}) {_markdown(text)}" if letter else _markdown(text) for text, letter in self.notes]
        return "\n".join(lines) + "\n"

    def as_latex(self) -> str:
        """A `tabular`, which needs no package."""
        width = len(self.header)
        lines = [rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", r"\hline"]
        for part in ([self.header], self.rows, self.footer):
            if part:
                lines += [" & ".join(map(_latex_cell, row)) + r" \\" for row in part]
                lines.append(r"\hline")
        for text, letter in self.notes:
            note = _superscript(letter) + _latex(text)
            lines.append(rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {note}}} \\")
        return "\n".join([*lines, r"\end{tabular}"]) + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~$&]", r"\\\g<0>", printable(text))


def _markdown_cell(cell: Text) -> str:
    return f"{_markdown(cell.text)} ({cell.notes})" if cell.notes else _markdown(cell.text)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in printable(text))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def _latex_cell(cell: Text) -> str:
    return _latex(cell.text) + _superscript(cell.notes)


def _superscript(letters: str) -> str:
    return rf"\textsuperscript{{{letters}}}" if letters else ""
