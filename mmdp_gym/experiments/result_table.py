"""Results as people read them: a table, a key and notes."""

import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.verdicts import exceeds
from mmdp_gym.labels import counted, printable
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.guarantee import Promise
from mmdp_gym.runtime.status import Status

_UNKNOWN = "-"
_ANSWERS: dict[bool | None, str] = {True: "yes", False: "no"}
# Equal returns have a standard error of about this share of their size, rather than 0.
_ROUNDING_NOISE = 1e-14
_CUT_SHORT: dict[str, str] = {
    Status.TIME_LIMIT: "the best plan so far, which a higher {prefix}time{dash}limit may improve",
    Status.ITERATION_LIMIT: "stopped at its limit of iterations or {prefix}steps",
    Status.INTERRUPTED: "the best plan so far",
}
_CAPS: dict[str | None, str] = {
    Promise.ALPHA: "{}",
    Promise.NEW_DAYS: "new days: {}",
    Promise.OVER_TIME: "over time: {}",
    Promise.AIM: "aim: {}",
}
_METHODS = {
    "unconstrained": "ignores the limits",
    "random": "acts at random",
    "least-use": "uses as little as it can",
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
    text = f"{value:.4f}" if value > 0.000995 else f"{value:.1e}"
    if value in (0, 1):
        text = f"{value:.0f}"
    return text if exact else f"<={text}"


def percent(share: float | None) -> str:
    """A share such as a gap, with the digits that its size calls for."""
    if share is None:
        return _UNKNOWN
    text = f"{share:.2%}" if share < 0.01 else f"{share:.1%}"
    return "0%" if text == "0.00%" else text


def headline(name: str, problem: Problem, results: Sequence[Result] = (), days: Days | None = None) -> str:
    """The problem's name, if it has one, its size, and what the rows share."""
    sizes = [counted(problem.n_agents, "agent"), counted(problem.horizon, "step")]
    sizes.append(counted(len(problem.constraints), "limit"))
    if problem.constraints.is_uncertain:
        sizes.append(counted(len(problem.constraints.weights), "scenario"))
    parts = [", ".join(sizes)]
    if len(tolerances := {(result.alpha, result.joint) for result in results if result.alpha is not None}) == 1:
        alpha, joint = tolerances.pop()
        parts.append(f"alpha {alpha:g} {'jointly' if joint else 'per limit'}")
    if days:
        parts.append(f"judged on {counted(len(days), 'day')}")
    if episodes := max((result.episodes or 0 for result in results), default=0):
        parts.append(counted(episodes, "episode"))
    summary = "; ".join(parts)
    return f"{name}: {summary}" if name else summary


@dataclass(frozen=True)
class ResultTable:
    """Rows under a title. A column that would say nothing is left out.

    Attributes:
        command_line: whether advice names options of the command line, rather than arguments in Python.
        details: whether to add each row's status, proven gap, measured figures and planning time.
    """

    title: str
    results: Sequence[Result]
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
        results = self.results
        columns = {"planner": [result.planner for result in results], "value": list(map(_value, results))}
        if not self.details and any(result.is_measured for result in results):
            columns["s.e."] = [figure(_standard_error(result), 2) if result.is_measured else "" for result in results]
        columns["promise"] = list(map(_promise, results))
        columns["risk of the\nworst limit"] = list(map(_worst_risk, results))
        columns["risk of\nany limit"] = list(map(_any_risk, results))
        columns["promise\nkept"] = [
            _ANSWERS.get(result.kept, "unclear" if result.promise else _UNKNOWN) for result in results
        ]
        if self._any_central:
            columns["decentralised"] = [_ANSWERS.get(result.decentralised, _UNKNOWN) for result in results]
        return columns | self._detail_columns() if self.details else columns

    def _detail_columns(self) -> dict[str, list[str]]:
        results = self.results
        columns = {"status": [result.status for result in results]}
        if self._any_gap:
            columns["proven\ngap"] = [percent(result.gap) for result in results]
        if any(result.episodes for result in results):
            columns["measured\nreturn"] = [figure(result.mean_return, 5) for result in results]
            columns["s.e."] = [figure(_standard_error(result), 2) for result in results]
            columns["measured\nworst limit"] = [chance(result.max_violation_estimate) for result in results]
        seconds = [result.plan_seconds for result in results]
        return columns | {"plan\n(s)": [_UNKNOWN if time is None else f"{time:.2f}" for time in seconds]}

    def _footnotes(self) -> Iterator[str]:
        cells = [cell for name, column in self._columns().items() if "risk" in name for cell in column]
        yield "A value is the team's expected return. A risk is the chance of a violation in an episode."
        marks = {"~": "A figure with ~ was measured in rollouts.", "<=": "A risk with <= is a proven upper bound."}
        if key := [text for mark, text in marks.items() if any(mark in cell for cell in cells)]:
            yield " ".join(key)
        if risky := [result for result in self.results if _has_large_joint_risk(result)]:
            yield (
                f"Alpha holds for each limit on its own, and the risks of many limits add up: {risky[0].planner} "
                f"keeps its promise, yet violates some limit in {percent(risky[0].any_violation_frequency)} of "
                f"the episodes. With {'--joint' if self.command_line else 'joint=True'}, alpha caps that risk instead."
            )
        if any(result.promise and result.kept is None for result in self.results):
            yield "unclear: there were too few episodes or days to tell whether the promise was kept."
        if self._any_central:
            yield "In a decentralised row each agent acts on its own state alone. The other rows may see all states."
        if self.details and self._any_gap:
            yield (
                "The gap says how far the value is, at most, from the best plan of that planner's own kind. Only for "
                "Direct and Dynamic is that the best of all decentralised plans within alpha."
            )
        yield from self._notes()

    def _methods(self) -> list[str]:
        """What the names of the command line stand for, where there are several to tell apart."""
        names = [
            name for name in dict.fromkeys(result.planner.split(":")[0] for result in self.results) if name in _METHODS
        ]
        width = max(map(len, names), default=0) + 2
        lines = [wrapped(f"{name:{width}}{_METHODS[name]}", width) for name in names]
        return [*lines, ""] if self.command_line and len(names) > 1 else []

    def _notes(self) -> Iterator[str]:
        """Each clause of the notes once, after the rows that it is about."""
        spelling = {"prefix": "--", "dash": "-"} if self.command_line else {"prefix": "", "dash": "_"}
        labels = [result.planner for result in self.results]
        subjects: dict[str, tuple[str, ...]] = {}
        for result in self.results:
            clauses = [*_warnings(result), _why_it_stopped(result).format(**spelling), *result.note.split("; ")]
            at = f" at {result.alpha:g}" if labels.count(result.planner) > 1 and result.alpha else ""
            for clause in filter(None, dict.fromkeys(clauses)):
                subjects[clause] = (*subjects.get(clause, ()), result.planner + at)
        for names in dict.fromkeys(subjects.values()):
            yield f"{', '.join(names)}: {'; '.join(clause for clause in subjects if subjects[clause] == names)}"

    @property
    def _any_gap(self) -> bool:
        return any(result.gap is not None for result in self.results)

    @property
    def _any_central(self) -> bool:
        return any(result.decentralised is False for result in self.results)


def _warnings(result: Result) -> Iterator[str]:
    if result.alpha and result.kept is False:
        yield f"its risk is over its alpha of {result.alpha:g}"
    if result.altered_by_wrappers:
        yield "the env's wrappers change its episodes, so its figures are measured"


def _value(result: Result) -> str:
    if result.value is None:
        return str(result.status)
    return f"~{figure(result.value, 5)}" if result.is_measured else figure(result.value)


def _promise(result: Result) -> str:
    if result.promise not in _CAPS:
        return result.promise or ("none" if result.value is not None else _UNKNOWN)
    return _CAPS[result.promise].format(f"{'any' if result.joint else 'each'} limit <= {result.alpha:g}")


def _worst_risk(result: Result) -> str:
    worst = result.computed_worst_risk
    measured = result.max_violation_estimate
    if worst is None or (measured is not None and not result.probability_is_exact and _is_over_alpha(result, worst)):
        return _measured(measured)
    return chance(worst, result.probability_is_exact)


def _any_risk(result: Result) -> str:
    """The union bound can be far too high, so it is shown only where it proves something or nothing was measured."""
    bound = result.computed_any_risk
    if bound is not None and (not bound or not result.episodes or (result.joint and not _is_over_alpha(result, bound))):
        return chance(bound, exact=not bound)
    return _measured(result.any_violation_frequency)


def _is_over_alpha(result: Result, bound: float) -> bool:
    """Such a bound decides nothing, so the verdict beside it came from the rollouts."""
    return result.alpha is not None and exceeds(bound, result.alpha)


def _measured(frequency: float | None) -> str:
    return _UNKNOWN if frequency is None else f"~{chance(frequency)}"


def _has_large_joint_risk(result: Result) -> bool:
    risk = result.any_violation_frequency or 0
    return bool(result.alpha and result.kept and not result.joint and risk > 1.5 * result.alpha)


def _standard_error(result: Result) -> float | None:
    error = result.return_standard_error
    return 0.0 if error and error < _ROUNDING_NOISE * abs(result.mean_return or 0) else error


def _why_it_stopped(result: Result) -> str:
    """A planner that ran into a limit of its own says in its note which."""
    explained = result.status == Status.ITERATION_LIMIT and result.note
    return "" if explained or result.expected_value is None else _CUT_SHORT.get(result.status, "")
