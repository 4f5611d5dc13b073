"""The benchmark's runs as people read them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mmdp_gym.experiments.benchmark import scoring, suite
from mmdp_gym.experiments.layout import tabulated, wrapped
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import chance, figure, percent
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.experiments.verdicts import Verdict
from mmdp_gym.files.source import FilePath
from mmdp_gym.labels import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Benchmark:
    """The result of `benchmark`. It prints as a table.

    Attributes:
        rows: a dict for each run, with the fields of a comparison's row, and its `instance`, `seed`, `verdict`,
            `value`, `risk` and `score`.
        results: a dict for each instance and entrant, with means and margins over the seeds.
        summary: a dict for each entrant, with its mean score.
        interrupted: whether Ctrl-C left some runs undone.
    """

    def __init__(self, rows: list[Row], *, interrupted: bool = False) -> None:
        self.rows, self.interrupted = rows, interrupted
        self.results, self.summary = scoring.by_instance(rows, suite.read_references()), scoring.by_planner(rows)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw value against risk on each instance, with 95% intervals over the seeds.

        Args:
            path: where to write the plot, as PNG, SVG, PDF or JPEG; None writes no file.

        Returns:
            The matplotlib figure.
        """
        from mmdp_gym.experiments.plots import panels

        return panels.plot_runs([Run.from_row(row) for row in self.rows], path)

    def plot_learning(self, path: FilePath | None = None) -> "Figure":
        """Draw the PPO learners' value and risk against env steps, with alpha and the planners' values as levels.

        Args:
            path: as for `plot`.

        Returns:
            The matplotlib figure.
        """
        from mmdp_gym.experiments.plots import panels

        return panels.plot_learning([Run.from_row(row) for row in self.rows], path)

    def __repr__(self) -> str:
        chosen, seeds = (len({row[key] for row in self.rows}) for key in ("instance", "seed"))
        part = f"{chosen} of " * (chosen < len(suite.INSTANCES))
        title = f"{suite.NAME}: {part}{counted(len(suite.INSTANCES), 'instance')}, {counted(seeds, 'seed')}"
        title += "; interrupted, so some runs are missing" * self.interrupted
        key = [wrapped(line, 2) for line in _key(self.rows)]
        return "\n".join([title, "", _results_table(self.results), _summary_table(self.summary), *key])


def _results_table(results: Sequence[Row]) -> str:
    header = ["instance", "planner", "verdict", "alpha", "risk", "value", "+-", "best\nknown", "score", "proven\ngap"]
    cells = [
        [
            row["instance"],
            _label(row),
            row["verdict"],
            alpha_of(row),
            chance(row["risk"]),
            figure(row["value"]),
            figure(row["value_margin"], 2),
            figure(row["best_known"]),
            _decimal(row["score"]),
            percent(row["gap"]),
            _decimal(row["plan_seconds"]),
        ]
        for row in results
    ]
    return tabulated([*header, "plan\n(s)"], cells, labels=3, repeated=2)


def _summary_table(summary: Sequence[Row]) -> str:
    cells = [
        [_label(row), _decimal(row["score"]), _decimal(row["score_margin"]), f"{row['scored_runs']} of {row['runs']}"]
        for row in summary
    ]
    return tabulated(["planner", "mean score", "+-", "runs within alpha"], cells)


def _key(runs: Sequence[Row]) -> list[str]:
    lines = [
        "score: 100 is the best known value. A run that is not within alpha earns none, and counts as 0 in a mean.",
        "+-: half the 95% interval over the seeds. risk: the highest of any seed.",
        "proven gap: to the bound on all decentralised plans within alpha.",
    ]
    if any(run["verdict"] == Verdict.UNPROVEN for run in runs):
        lines.append("unproven: the rollouts cannot tell on which side of alpha the risk is; run more episodes.")
    if any(run["decentralised"] is False for run in runs):
        lines.append("central: it may see all agents' states, so neither the best known value nor the bound caps it.")
    failed = (run for run in runs if run["value"] is None)
    return lines + list(dict.fromkeys(f"{run['planner']}: {run['verdict']}: {run['note']}" for run in failed))


def _label(row: Row) -> str:
    return f"{row['planner']} (central)" if row["decentralised"] is False else str(row["planner"])


def alpha_of(row: Row) -> str:
    """Such as `0.05 joint`."""
    return figure(row["alpha"]) + " joint" * bool(row["joint"])


def _decimal(value: float | None) -> str:
    return figure(None) if value is None else f"{value:.1f}"
