"""The rows of trials as people read them: a table, a key and notes."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.verdicts import RISK_ROUNDING, Promise, Row, computed, value_of
from mmdp_gym.labels import printable
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.runtime.status import Status

_UNKNOWN = "-"
_ANSWERS = {True: "yes", False: "no"}
# Equal returns have a standard error of about this share of their size, rather than 0.
_ROUNDING_NOISE = 1e-14
_CUT_SHORT = {
    Status.TIME_LIMIT: "the best plan so far, which a higher {prefix}time{dash}limit may improve",
    Status.ITERATION_LIMIT: "stopped at its limit of iterations or {prefix}steps",
    Status.INTERRUPTED: "the best plan so far",
}
_CAPS = {Promise.ALPHA: "{}", Promise.NEW_DAYS: "new days: {}", Promise.AIM: "aim: {}"}
_METHODS = {
    "unconstrained": "ignores the limits",
    "random": "acts at random",
    "cg": "limits the mean use, by column generation",
    "cmdp": "limits the mean use, by one linear program",
    "hoeffding": "lowers the limits by Hoeffding's inequality",
    "dynamic": "lowers the limits only as far as needed",
    "direct": "optimises under the chance constraints themselves",
    "milp": "hands out the resources in advance, by an integer program",
    "ldd-gaps": "hands out the resources in advance, by prices",
    "arbiter": "hands out the resources centrally, in each step",
    "ppo": "learns, and ignores the limits",
    "ppo-lagrangian": "learns, with a price on each limit",
    "model-based": "learns a model, and plans on it",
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


def headline(name: str, problem: Problem, rows: Sequence[Row] = (), days: Days | None = None) -> str:
    """The problem's name, if it has one, its size, and what the rows share."""
    sizes = [counted(problem.n_agents, "agent"), counted(problem.horizon, "step")]
    sizes.append(counted(len(problem.constraints), "limit"))
    if problem.constraints.is_uncertain:
        sizes.append(counted(len(problem.constraints.weights), "scenario"))
    parts = [", ".join(sizes)]
    if len(tolerances := {(row["alpha"], row["joint"]) for row in rows if row["alpha"] is not None}) == 1:
        alpha, joint = tolerances.pop()
        parts.append(f"alpha {alpha:g} {'jointly' if joint else 'per limit'}")
    if days:
        parts.append(f"judged on {counted(len(days), 'day')}")
    if episodes := max((row["episodes"] or 0 for row in rows), default=0):
        parts.append(counted(episodes, "episode"))
    return f"{name}: " * bool(name) + "; ".join(parts)


@dataclass(frozen=True)
class ResultTable:
    """Rows under a title. A column that would say nothing is left out.

    Attributes:
        command_line: whether advice names options of the command line, rather than arguments in Python.
        details: whether to add each row's status, proven gap, measured figures and planning time.
    """

    title: str
    rows: Sequence[Row]
    command_line: bool = False
    details: bool = False

    def as_text(self) -> str:
        """The table for a terminal."""
        columns = self._columns()
        table = tabulated(list(columns), list(zip(*columns.values(), strict=True)))
        footnotes = [wrapped(line, 2) for line in self._footnotes()]
        return "\n".join([wrapped(self.title, 2), "", table, *self._methods(), *footnotes])

    def as_html(self) -> str:
        """The table for a notebook."""

        def escaped(text: str) -> str:
            return html.escape(printable(text))

        def line(tag: str, cells: Sequence[str]) -> str:
            sides = ["left"] + ["right"] * (len(cells) - 1)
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
        columns = {"planner": [row["planner"] for row in rows], "value": list(map(_value, rows))}
        if not self.details and any(map(_is_measured, rows)):
            columns["s.e."] = [figure(_standard_error(row), 2) if _is_measured(row) else "" for row in rows]
        columns["promise"] = list(map(_promise, rows))
        columns["risk of the\nworst limit"] = list(map(_worst_risk, rows))
        columns["risk of\nany limit"] = list(map(_any_risk, rows))
        columns["promise\nkept"] = [
            _ANSWERS.get(row["kept"], "unclear" if row["promise"] else _UNKNOWN) for row in rows
        ]
        if self._any_central:
            columns["decentralised"] = [_ANSWERS.get(row["decentralised"], _UNKNOWN) for row in rows]
        return columns | self._detail_columns() if self.details else columns

    def _detail_columns(self) -> dict[str, list[str]]:
        rows = self.rows
        columns = {"status": [row["status"] for row in rows]}
        if self._any("gap"):
            columns["proven\ngap"] = [percent(row["gap"]) for row in rows]
        if self._any("episodes"):
            columns["measured\nreturn"] = [figure(row["mean_return"], 5) for row in rows]
            columns["s.e."] = [figure(_standard_error(row), 2) for row in rows]
            columns["measured\nworst limit"] = [chance(row["max_violation_estimate"]) for row in rows]
        seconds = [row["plan_seconds"] for row in rows]
        return columns | {"plan\n(s)": [_UNKNOWN if time is None else f"{time:.2f}" for time in seconds]}

    def _footnotes(self) -> Iterator[str]:
        cells = [cell for name, column in self._columns().items() if "risk" in name for cell in column]
        yield "A value is the team's expected return. A risk is the chance of a violation in an episode."
        marks = {"~": "A figure with ~ was measured in rollouts.", "<=": "A risk with <= is a proven upper bound."}
        if key := [text for mark, text in marks.items() if any(mark in cell for cell in cells)]:
            yield " ".join(key)
        if risky := [row for row in self.rows if _has_large_joint_risk(row)]:
            yield (
                f"Alpha holds for each limit on its own, and the risks of many limits add up: {risky[0]['planner']} "
                f"keeps its promise, yet violates some limit in {percent(risky[0]['any_violation_frequency'])} of "
                f"the episodes. With {'--joint' if self.command_line else 'joint=True'}, alpha caps that risk instead."
            )
        if any(row["promise"] and row["kept"] is None for row in self.rows):
            yield "unclear: there were too few episodes or days to tell whether the promise was kept."
        if self._any_central:
            yield "In a decentralised row each agent acts on its own state alone. The other rows may see all states."
        if self.details and self._any("gap"):
            yield (
                "The gap says how far the value is, at most, from the best plan of that planner's own kind. Only for "
                "Direct and Dynamic is that the best of all decentralised plans within alpha."
            )
        yield from self._notes()

    def _methods(self) -> list[str]:
        """What the names of the command line stand for, where there are several to tell apart."""
        names = [name for name in dict.fromkeys(row["planner"].split(":")[0] for row in self.rows) if name in _METHODS]
        width = max(map(len, names), default=0) + 2
        lines = [wrapped(f"{name:{width}}{_METHODS[name]}", width) for name in names]
        return [*lines, ""] if self.command_line and len(names) > 1 else []

    def _notes(self) -> Iterator[str]:
        """Each clause of the notes once, after the rows that it is about."""
        spelling = {"prefix": "--", "dash": "-"} if self.command_line else {"prefix": "", "dash": "_"}
        labels = [row["planner"] for row in self.rows]
        subjects: dict[str, tuple[str, ...]] = {}
        for row in self.rows:
            clauses = [
                f"its risk is over its alpha of {row['alpha']:g}" if row["alpha"] and row["kept"] is False else "",
                "the env's wrappers change its episodes, so its figures are measured" * row["altered_by_wrappers"],
                _why_it_stopped(row).format(**spelling),
                *row["note"].split("; "),
            ]
            at = f" at {row['alpha']:g}" if labels.count(row["planner"]) > 1 and row["alpha"] else ""
            for clause in filter(None, dict.fromkeys(clauses)):
                subjects[clause] = (*subjects.get(clause, ()), row["planner"] + at)
        for names in dict.fromkeys(subjects.values()):
            yield f"{', '.join(names)}: {'; '.join(clause for clause in subjects if subjects[clause] == names)}"

    def _any(self, field: str) -> bool:
        return any(row[field] is not None for row in self.rows)

    @property
    def _any_central(self) -> bool:
        return any(row["decentralised"] is False for row in self.rows)


def _is_measured(row: Row) -> bool:
    return computed(row, "expected_value") is None and row["mean_return"] is not None


def _value(row: Row) -> str:
    if value_of(row) is None:
        return str(row["status"])
    return f"~{figure(value_of(row), 5)}" if _is_measured(row) else figure(value_of(row))


def _promise(row: Row) -> str:
    if row["promise"] not in _CAPS:
        return row["promise"] or ("none" if value_of(row) is not None else _UNKNOWN)
    return _CAPS[row["promise"]].format(f"{'any' if row['joint'] else 'each'} limit <= {row['alpha']:g}")


def _worst_risk(row: Row) -> str:
    worst, measured = computed(row, "max_violation_probability"), row["max_violation_estimate"]
    if worst is None or (measured is not None and not row["probability_is_exact"] and _is_over_alpha(row, worst)):
        return _measured(measured)
    return chance(worst, row["probability_is_exact"])


def _any_risk(row: Row) -> str:
    """The union bound can be far too high, so it is shown only where it proves something or nothing was measured."""
    bound = computed(row, "any_violation_bound")
    if bound is not None and (not bound or not row["episodes"] or (row["joint"] and not _is_over_alpha(row, bound))):
        return chance(bound, exact=not bound)
    return _measured(row["any_violation_frequency"])


def _is_over_alpha(row: Row, bound: float) -> bool:
    """Such a bound decides nothing, so the verdict beside it came from the rollouts."""
    return bool(row["alpha"]) and bound > row["alpha"] * (1 + RISK_ROUNDING)


def _measured(frequency: float | None) -> str:
    return _UNKNOWN if frequency is None else f"~{chance(frequency)}"


def _has_large_joint_risk(row: Row) -> bool:
    risk = row["any_violation_frequency"] or 0
    return bool(row["alpha"] and row["kept"] and not row["joint"] and risk > 1.5 * row["alpha"])


def _standard_error(row: Row) -> float | None:
    error: float | None = row["return_standard_error"]
    return 0.0 if error and error < _ROUNDING_NOISE * abs(row["mean_return"]) else error


def _why_it_stopped(row: Row) -> str:
    """A planner that ran into a limit of its own says in its note which."""
    explained = row["status"] == Status.ITERATION_LIMIT and row["note"]
    return "" if explained or row["expected_value"] is None else _CUT_SHORT.get(row["status"], "")
