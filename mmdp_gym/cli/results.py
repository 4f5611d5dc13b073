"""Trials as people read them: a table, a key and notes."""

import math
from collections.abc import Sequence

from mmdp_gym.cli.terminal import print_line, print_table, print_text
from mmdp_gym.experiments.trial import Row
from mmdp_gym.model.problem import Problem
from mmdp_gym.runtime.status import Status

_CUT_SHORT = {
    Status.TIME_LIMIT: "the best plan so far, which a higher --time-limit may improve",
    Status.ITERATION_LIMIT: "stopped at its limit of iterations or --steps",
    Status.INTERRUPTED: "the best plan so far",
}
_UNKNOWN = "-"


def figure(value: float | None, digits: int = 6) -> str:
    """`digits` significant digits, or all those before the point, up to a billion."""
    if value is None or math.isnan(value):
        return _UNKNOWN
    text = f"{value + 0.0:.{digits}g}"  # adding zero turns -0 into 0
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e9 else text


def chance(value: float | None, exact: bool | None = True) -> str:
    if value is None:
        return _UNKNOWN
    text = f"{value:.0f}" if value in (0, 1) else f"{value:.4f}" if value > 0.000995 else f"{value:.1e}"
    return text if exact else f"<={text}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def headline(name: str, problem: Problem, rows: Sequence[Row] = ()) -> str:
    """The problem's size, and the settings that the rows share."""
    sizes = {"agent": problem.n_agents, "step": problem.horizon, "limit": len(problem.limits)}
    parts = [", ".join(counted(count, noun) for noun, count in sizes.items())]
    if len(alphas := _alphas(rows)) == 1:
        parts.append(f"alpha {alphas.pop():g} {'jointly' if any(row['joint'] for row in rows) else 'per limit'}")
    elif any(row["joint"] for row in rows):
        parts.append("alpha holds jointly")
    if episodes := max((row["episodes"] or 0 for row in rows), default=0):
        parts.append(counted(episodes, "episode"))
    return f"{name}: {'; '.join(parts)}"


def print_results(title: str, rows: Sequence[Row]) -> None:
    columns = {
        "planner": [row["planner"] for row in rows],
        "status": [row["status"] for row in rows],
        "alpha": [figure(row["alpha"]) for row in rows],
        "expected\nvalue": [figure(row["expected_value"]) for row in rows],
        "measured\nreturn": [figure(row["mean_return"], 5) for row in rows],
        "s.e.": [figure(row["return_standard_error"], 2) for row in rows],
        "exact\nrisk": [chance(row["max_violation_probability"], row["probability_is_exact"]) for row in rows],
        "measured\nrisk": [chance(row["max_violation_frequency"]) for row in rows],
        "any\nlimit": [chance(row["any_violation_frequency"]) for row in rows],
        "plan\n(s)": [_UNKNOWN if row["plan_seconds"] is None else f"{row['plan_seconds']:.2f}" for row in rows],
    }
    if len(_alphas(rows)) < 2:
        del columns["alpha"]
    if not any(row["episodes"] for row in rows):
        for name in ("measured\nreturn", "s.e.", "measured\nrisk", "any\nlimit"):
            del columns[name]
    print_text(title, hanging=2)
    print_line()
    print_table(list(columns), list(zip(*columns.values(), strict=True)), labels=2)
    print_text("risk: the chance of violating the limit that is violated most often.", hanging=2)
    if "any\nlimit" in columns:
        print_text("any limit: the share of episodes that violated at least one.", hanging=2)
    if any(map(_over_alpha_by_chance, rows)):
        print_text("A measured risk can pass alpha by sampling error; the exact risk has none.", hanging=2)
    if any(row["probability_is_exact"] is False for row in rows):
        print_text("<=: an upper bound, because use was rounded up to a grid.", hanging=2)
    _print_notes(rows, with_alpha="alpha" in columns)


def _over_alpha_by_chance(row: Row) -> bool:
    figures = row["max_violation_probability"], row["alpha"], row["max_violation_frequency"]
    return None not in figures and bool(figures[0] <= figures[1] < figures[2])


def _print_notes(rows: Sequence[Row], with_alpha: bool) -> None:
    subjects: dict[str, list[str]] = {}
    for row in rows:
        cut_short = _CUT_SHORT.get(row["status"], "") if row["expected_value"] is not None else ""
        if note := "; ".join(filter(None, [cut_short, row["note"]])):
            at = f" at {row['alpha']:g}" if with_alpha and row["alpha"] else ""
            subjects.setdefault(note, []).append(row["planner"] + at)
    for note, names in subjects.items():
        print_text(f"{', '.join(names)}: {note}", hanging=2)


def _alphas(rows: Sequence[Row]) -> set[float]:
    return {row["alpha"] for row in rows if row["alpha"] is not None}
