"""The benchmark's scores as tables to publish."""

from collections.abc import Sequence

from mmdp_gym.experiments.benchmark.bootstrap import Estimate
from mmdp_gym.experiments.benchmark.scoring import Mark
from mmdp_gym.experiments.benchmark.summaries import OnInstance, Overall, Runs
from mmdp_gym.experiments.markup import Table, Text

_NOTES = {
    "a": "Not all runs were shown to be within alpha. Those count as 0.",
    "b": "Some runs were cut short.",
    "c": "Some runs overran their time or steps.",
}
_LETTER_OF_MARK = {Mark.CUT_SHORT: "b", Mark.OVERRAN: "c"}
_SUMMARY = ("Mean", "IQM", "Runs within alpha")


def scores_table(results: Sequence[OnInstance], entrants: Sequence[Overall], *, interrupted: bool) -> Table:
    """A row for each instance and a column for each entrant, above their summaries."""
    cells = {(result.instance, result.label): _score(result) for result in results}
    rows = [
        [Text(instance), *(cells.get((instance, entrant.label), Text("not run")) for entrant in entrants)]
        for instance in dict.fromkeys(result.instance for result in results)
    ]
    summaries = zip(*map(_summary, entrants), strict=True)
    footer = [[Text(name), *figures] for name, figures in zip(_SUMMARY, summaries, strict=False)]
    header = [Text("Instance"), *(Text(entrant.shown_label) for entrant in entrants)]
    notes = _notes(entrants, "".join(cell.notes for cell in cells.values()), interrupted)
    if any(len(result.runs) > 1 for result in results):
        notes.insert(0, Text("± is half the 95% Student interval over the seeds."))
    return Table(header, rows, footer, notes)


def summary_table(entrants: Sequence[Overall], *, interrupted: bool) -> Table:
    """A row for each entrant."""
    rows = [[Text(entrant.shown_label, _marks(entrant)), *_summary(entrant)] for entrant in entrants]
    notes = _notes(entrants, "".join(map(_marks, entrants)), interrupted)
    return Table([Text(name) for name in ("Entrant", *_SUMMARY)], rows, notes=notes)


def with_interval(estimate: Estimate) -> str:
    """Such as `61.2 (58.0, 63.9)`."""
    if estimate.low is None or estimate.high is None:
        return f"{estimate.point:.1f}"
    return f"{estimate.point:.1f} ({estimate.low:.1f}, {estimate.high:.1f})"


def _score(result: OnInstance) -> Text:
    score, margin = result.score_and_margin
    text = f"{score or 0:.1f}" if margin is None else f"{score:.1f} ± {margin:.1f}"
    if all(run.value is None for run in result.runs):
        text = result.verdict
    unscored = "a" if len(result.scored) < len(result.runs) else ""
    return Text(text, unscored + _marks(result))


def _marks(runs: Runs) -> str:
    return "".join(letter for mark, letter in _LETTER_OF_MARK.items() if runs.count(mark))


def _summary(entrant: Overall) -> list[Text]:
    within = f"{len(entrant.scored)} of {len(entrant.runs)}"
    return [Text(with_interval(entrant.mean)), Text(with_interval(entrant.interquartile_mean)), Text(within)]


def _notes(entrants: Sequence[Overall], letters: str, interrupted: bool) -> list[Text]:
    notes = [Text(text, letter) for letter, text in _NOTES.items() if letter in letters]
    if any(entrant.resamples for entrant in entrants):
        notes.insert(0, Text("Parentheses hold 95% stratified bootstrap intervals."))
    if any(entrant.decentralised is False for entrant in entrants):
        notes.append(Text("A central entrant may see all agents' states."))
    if interrupted:
        notes.append(Text("The benchmark was interrupted, so some runs are missing."))
    return notes
