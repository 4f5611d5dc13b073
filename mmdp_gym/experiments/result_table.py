"""The rows of trials as people read them: a table, a key and notes."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.trial import Row, is_over_alpha
from mmdp_gym.labels import printable
from mmdp_gym.model.problem import Problem
from mmdp_gym.runtime.status import Status

_UNKNOWN = "-"
_TEXT_COLUMNS = 2
# Equal returns have a standard error of about this share of their size, rather than 0.
_ROUNDING_NOISE = 1e-14
_CUT_SHORT = {
    Status.TIME_LIMIT: "the best plan so far, which a higher {prefix}time{dash}limit may improve",
    Status.ITERATION_LIMIT: "stopped at its limit of iterations or {prefix}steps",
    Status.INTERRUPTED: "the best plan so far",
}


def figure(value: float | None, digits: int = 6) -> str:
    """`digits` significant digits, or all those before the point, up to a billion."""
    if value is None or math.isnan(value):
        return _UNKNOWN
    text = f"{value + 0.0:.{digits}g}"  # adding zero turns -0 into 0
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e9 else text


def chance(value: float | None, exact: bool | None = True) -> str:
    """A probability, marked if it is only an upper bound."""
    if value is None:
        return _UNKNOWN
    text = f"{value:.0f}" if value in (0, 1) else f"{value:.4f}" if value > 0.000995 else f"{value:.1e}"
    return text if exact else f"<={text}"


def percent(share: float | None) -> str:
    """A share such as a gap, with the digits that its size calls for."""
    if share is None:
        return _UNKNOWN
    text = f"{share:.2%}" if share < 0.01 else f"{share:.1%}"
    return "0%" if text == "0.00%" else text


def counted(count: int, noun: str) -> str:
    """Such as `1 agent` or `1,000 agents`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def headline(name: str, problem: Problem, rows: Sequence[Row] = ()) -> str:
    """The problem's name, if it has one, its size, and what the rows share."""
    sizes = [counted(problem.n_agents, "agent"), counted(problem.horizon, "step")]
    sizes.append(counted(len(problem.constraints), "limit"))
    if problem.constraints.is_uncertain:
        sizes.append(counted(len(problem.constraints.weights), "scenario"))
    parts = [", ".join(sizes)]
    if len(tolerances := _tolerances(rows)) == 1:
        alpha, joint = tolerances.pop()
        parts.append(f"alpha {alpha:g} {'jointly' if joint else 'per limit'}")
    if episodes := max((row["episodes"] or 0 for row in rows), default=0):
        parts.append(counted(episodes, "episode"))
    return f"{name}: " * bool(name) + "; ".join(parts)


@dataclass(frozen=True)
class ResultTable:
    """Rows under a title. A column that would say nothing is left out.

    Attributes:
        command_line: whether advice names options of the command line, rather than arguments in Python.
    """

    title: str
    rows: Sequence[Row]
    command_line: bool = False

    def as_text(self) -> str:
        """The table for a terminal."""
        columns = self._columns()
        table = tabulated(list(columns), list(zip(*columns.values(), strict=True)), labels=_TEXT_COLUMNS)
        return "\n".join([wrapped(self.title, 2), "", table, *(wrapped(line, 2) for line in self._footnotes())])

    def as_html(self) -> str:
        """The table for a notebook."""

        def escaped(text: str) -> str:
            return html.escape(printable(text))

        def line(tag: str, cells: Sequence[str]) -> str:
            sides = ["left"] * _TEXT_COLUMNS + ["right"] * (len(cells) - _TEXT_COLUMNS)
            pairs = zip(sides, map(escaped, cells), strict=True)
            return (
                "<tr>" + "".join(f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"
            )

        columns = self._columns()
        head = line("th", [name.replace("\n", " ") for name in columns])
        body = "\n".join(line("td", cells) for cells in zip(*columns.values(), strict=True))
        return (
            f"<table>\n<caption>{escaped(self.title)}</caption>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n"
            f"</table>\n<p>{'<br>'.join(map(escaped, self._footnotes()))}</p>"
        )

    def _columns(self) -> dict[str, list[str]]:
        rows = self.rows
        columns = {"planner": [row["planner"] for row in rows], "status": [row["status"] for row in rows]}
        if self._any_central:
            answers = {True: "yes", False: "no", None: _UNKNOWN}
            columns["decentralised"] = [answers[row["decentralised"]] for row in rows]
        if len(_tolerances(rows)) > 1:
            columns["alpha"] = [figure(row["alpha"]) + " joint" * bool(row["joint"]) for row in rows]
        columns["expected\nvalue"] = [figure(row["expected_value"]) for row in rows]
        if self._any("gap"):
            columns["proven\ngap"] = [percent(row["gap"]) for row in rows]
        if self._any("episodes"):
            columns["measured\nreturn"] = [figure(row["mean_return"], 5) for row in rows]
            columns["s.e."] = [figure(_standard_error(row), 2) for row in rows]
        columns["exact\nrisk"] = [chance(row["max_violation_probability"], row["probability_is_exact"]) for row in rows]
        if self._any("episodes"):
            columns["measured\nrisk"] = [chance(row["max_violation_frequency"]) for row in rows]
        if self._any_joint:
            columns["joint\nbound"] = [chance(row["any_violation_bound"]) for row in rows]
        if self._any("episodes"):
            columns["any\nlimit"] = [chance(row["any_violation_frequency"]) for row in rows]
        seconds = [row["plan_seconds"] for row in rows]
        columns["plan\n(s)"] = [_UNKNOWN if time is None else f"{time:.2f}" for time in seconds]
        return columns

    def _footnotes(self) -> Iterator[str]:
        if self._any("gap"):
            yield (
                "gap: how far the value is, at most, from the best plan of that planner's own kind. Only for Direct "
                "and Dynamic is that the best of all decentralised plans within alpha."
            )
        yield "risk: the chance of violating the limit that is violated most often."
        if self._any_joint:
            yield "joint bound: a proven cap on the chance of violating at least one."
        if self._any("episodes"):
            yield "any limit: the share of episodes that violated at least one."
        if self._any_central:
            yield "decentralised: each agent acts on its own state alone. The other rows may see all states."
        elif len(self.rows) > 1 and self._any("decentralised"):
            yield "All rows are decentralised: each agent acts on its own state alone."
        if any(map(_over_alpha_by_chance, self.rows)):
            yield "A measured risk can pass alpha by sampling error; the exact risk has none."
        if any(row["probability_is_exact"] is False for row in self.rows):
            yield "<=: an upper bound, because use was rounded up to a grid."
        yield from self._notes()

    def _notes(self) -> Iterator[str]:
        """Each note once, after the rows that it is about."""
        spelling = {"prefix": "--", "dash": "-"} if self.command_line else {"prefix": "", "dash": "_"}
        labels = [row["planner"] for row in self.rows]
        subjects: dict[str, list[str]] = {}
        for row in self.rows:
            warning = f"its risk is over its alpha of {row['alpha']:g}" if is_over_alpha(row) else ""
            if note := "; ".join(filter(None, [warning, _why_it_stopped(row).format(**spelling), row["note"]])):
                at = f" at {row['alpha']:g}" if labels.count(row["planner"]) > 1 and row["alpha"] else ""
                subjects.setdefault(note, []).append(row["planner"] + at)
        for note, names in subjects.items():
            yield f"{', '.join(names)}: {note}"

    def _any(self, field: str) -> bool:
        return any(row[field] is not None for row in self.rows)

    @property
    def _any_central(self) -> bool:
        return any(row["decentralised"] is False for row in self.rows)

    @property
    def _any_joint(self) -> bool:
        return any(row["joint"] for row in self.rows)


def _standard_error(row: Row) -> float | None:
    error: float | None = row["return_standard_error"]
    return 0.0 if error and error < _ROUNDING_NOISE * abs(row["mean_return"]) else error


def _why_it_stopped(row: Row) -> str:
    """A planner that ran into a limit of its own says in its note which."""
    explained = row["status"] == Status.ITERATION_LIMIT and row["note"]
    return "" if explained or row["expected_value"] is None else _CUT_SHORT.get(row["status"], "")


def _over_alpha_by_chance(row: Row) -> bool:
    if row["joint"]:
        proven, measured = row["any_violation_bound"], row["any_violation_frequency"]
    else:
        proven, measured = row["max_violation_probability"], row["max_violation_frequency"]
    return None not in (proven, row["alpha"], measured) and bool(proven <= row["alpha"] < measured)


def _tolerances(rows: Sequence[Row]) -> set[tuple[float, bool]]:
    return {(row["alpha"], row["joint"]) for row in rows if row["alpha"] is not None}
