"""The benchmark's runs as text for a terminal."""

from collections.abc import Iterator, Sequence

from mmdp_gym.experiments.benchmark import suite, tasks
from mmdp_gym.experiments.benchmark.paper_tables import with_interval
from mmdp_gym.experiments.benchmark.scoring import Mark, ScoredRun
from mmdp_gym.experiments.benchmark.summaries import OnInstance, Overall
from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result_table import chance, figure, percent
from mmdp_gym.labels import counted

_MEANING_OF_MARK = {
    Mark.CUT_SHORT: "it was stopped by a limit of time or iterations, and might have done better.",
    Mark.OVERRAN: "it took over 10% more than its time limit or its training steps.",
}


def as_text(results: Sequence[OnInstance], entrants: Sequence[Overall], *, interrupted: bool) -> str:
    """A title, a table by instance, a table by entrant, and their key."""
    runs = [run for result in results for run in result.runs]
    title = _title(runs)
    if interrupted:
        title += "; interrupted, so some runs are missing"
    key = [wrapped(line, 2) for line in dict.fromkeys(_key(results, runs))]
    return "\n".join([title, "", _results_table(results), _summary_table(entrants), *key])


def alpha_text(alpha: float | None, joint: bool | None) -> str:
    """Such as `0.05 joint`."""
    return f"{figure(alpha)} joint" if joint else figure(alpha)


def _title(runs: Sequence[ScoredRun]) -> str:
    chosen = len({run.instance for run in runs})
    seeds = counted(len({run.run.seed for run in runs}), "seed")
    suites = {run.terms.suite for run in runs}
    name = suites.pop() if len(suites) == 1 else None
    if name is None:
        return f"{counted(chosen, 'instance')}, {seeds}"
    total = len(tasks.tasks_of(name))
    part = f"{chosen} of " if chosen < total else ""
    return f"{name}: {part}{counted(total, 'instance')}, {seeds}"


def _results_table(results: Sequence[OnInstance]) -> str:
    header = ["instance", "planner", "verdict", "alpha", "risk", "value", "+-", "reference", "score", "proven\ngap"]
    return tabulated([*header, "plan\n(s)"], list(map(_cells, results)), labels=3, repeated=2)


def _cells(result: OnInstance) -> list[str]:
    first = result.runs[0]
    value, margin = result.value_and_margin
    marks = [result.share(mark, result.count(mark)) for mark in Mark if result.count(mark)]
    return [
        result.instance,
        result.shown_label,
        ", ".join([result.verdict, *marks]),
        alpha_text(first.result.alpha, first.result.joint),
        chance(result.risk),
        figure(value) if result.scored or value is None else f"({figure(value)})",
        figure(margin, 2),
        figure(first.terms.best_known),
        _decimal(result.score_and_margin[0]),
        percent(result.gap),
        _decimal(result.plan_seconds),
    ]


def _summary_table(entrants: Sequence[Overall]) -> str:
    cells = [
        [
            entrant.shown_label,
            with_interval(entrant.mean),
            with_interval(entrant.interquartile_mean),
            f"{len(entrant.scored)} of {len(entrant.runs)}",
        ]
        for entrant in entrants
    ]
    return tabulated(["planner", "mean score", "interquartile mean", "runs within alpha"], cells)


def _key(results: Sequence[OnInstance], runs: Sequence[ScoredRun]) -> Iterator[str]:
    yield "score: 100 is the reference. A run that is not within alpha earns none, and counts as 0 in a mean."
    if any(run.terms.suite == suite.NAME for run in runs):
        yield f"reference on {suite.NAME}: the best known value. proven gap: to the bound on all decentralised plans."
    if any(run.terms.suite != suite.NAME for run in runs):
        yield "reference, unless you gave one: the best plan that knows each day, and keeps its limits on average."
    yield "value: the mean of the runs within alpha; in parentheses, there is none. risk: the highest of any seed."
    if any(len(result.runs) > 1 for result in results):
        yield "+-: half the 95% interval over the seeds. The summary has 95% stratified bootstrap intervals."
    for mark, meaning in _MEANING_OF_MARK.items():
        if any(result.count(mark) for result in results):
            yield f"{mark}: {meaning}"
    if any(run.result.decentralised is False for run in runs):
        yield "central: it may see all agents' states, so neither the reference nor the bound caps it."
    yield from _verdicts_by_sampling(results)
    yield from (f"{run.label}: {run.verdict}: {run.result.note}" for run in runs if run.value is None)


def _verdicts_by_sampling(results: Sequence[OnInstance]) -> Iterator[str]:
    for result in results:
        rulings = [run.result.ruling for run in result.runs if run.result.ruling]
        for tolerance in {ruling.tolerance for ruling in rulings if ruling.tolerance}:
            yield f"A risk that is only sampled counts as within alpha once shown to be under {1 + tolerance:g} alpha."
        if needed := [ruling.episodes_needed for ruling in rulings if ruling.episodes_needed]:
            yield f"{result.label} on {result.instance}: unproven: it would take about {max(needed):,} episodes."


def _decimal(value: float | None) -> str:
    return figure(None) if value is None else f"{value:.1f}"
