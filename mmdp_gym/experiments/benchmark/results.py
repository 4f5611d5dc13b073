"""What the benchmark returns."""

from typing import TYPE_CHECKING

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.benchmark import paper_tables, report, summaries
from mmdp_gym.experiments.benchmark.scoring import ScoredRun
from mmdp_gym.experiments.markup import Table
from mmdp_gym.experiments.result import Row
from mmdp_gym.files import atomic
from mmdp_gym.files.source import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Benchmark:
    """The result of `benchmark`. It prints as a table. `Benchmark(first.rows + second.rows)` joins two.

    Attributes:
        rows: a dict for each run, with the fields of a comparison's row, and its `instance`, `seed`, `verdict`,
            `value`, `risk` and `score`. `cut_short` says that a limit of time or iterations stopped it, and `overran`
            that it took over 10% more than its `time_limit` or its budget of `steps`. An unproven run has the
            `episodes_needed`, and one that was decided by sampling the `tolerance`.
        results: a dict for each instance and entrant, with means and margins over the seeds. Its `value` is that of
            the runs within alpha, unless `scored_runs` is 0.
        summary: a dict for each entrant, with its mean `score` and its interquartile mean `iqm`, each with the `_low`
            and `_high` end of a 95% stratified bootstrap interval. With under five seeds or so, these are too narrow.
        instances, seeds: those of the runs, in order.
        interrupted: whether Ctrl-C left some runs undone.
    """

    def __init__(self, rows: list[Row], *, interrupted: bool = False) -> None:
        self.rows = rows
        self.interrupted = interrupted
        self._runs = [ScoredRun.from_row(row) for row in rows]
        self._by_instance = summaries.by_instance(self._runs)
        self._by_entrant = summaries.by_entrant(self._runs)
        self.results = [result.row() for result in self._by_instance]
        self.summary = [entrant.row() for entrant in self._by_entrant]
        self.instances = list(dict.fromkeys(run.instance for run in self._runs))
        self.seeds = list(dict.fromkeys(run.run.seed for run in self._runs))

    def score_matrices(self) -> dict[str, Floats]:
        """The scores in the form that rliable takes.

        Returns:
            By label, an array `(runs, instances)` in the order of `seeds` and `instances`. A run that is not within
            alpha or has no result scores 0, and one that was never made is NaN.
        """
        shape = len(self.seeds), len(self.instances)
        matrices = {entrant.label: np.full(shape, np.nan) for entrant in self._by_entrant}
        for run in self._runs:
            position = self.seeds.index(run.run.seed), self.instances.index(run.instance)
            if not np.isnan(matrices[run.label][position]):
                raise InputError(f"the rows hold {run.label} on {run.instance} with seed {run.run.seed} twice")
            matrices[run.label][position] = run.score or 0
        return matrices

    def to_markdown(self, path: FilePath | None = None, *, summary: bool = False) -> str:
        """The scores as a Markdown table, with a row for each instance and a column for each entrant.

        Args:
            path: a file to write it to as well.
            summary: give just a row for each entrant, with its mean and its interquartile mean.

        Returns:
            The table, and notes on its marks.
        """
        return _written(self._table(summary).as_markdown(), path)

    def to_latex(self, path: FilePath | None = None, *, summary: bool = False) -> str:
        """The same table as a LaTeX `tabular`, which needs no package.

        Args:
            path: as for `to_markdown`.
            summary: as for `to_markdown`.

        Returns:
            The table.
        """
        return _written(self._table(summary).as_latex(), path)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw value against risk on each instance, with 95% intervals over the seeds.

        Args:
            path: where to write the plot, as PNG, SVG, PDF or JPEG; None writes no file.

        Returns:
            The matplotlib figure.
        """
        from mmdp_gym.experiments.plots import panels

        return panels.plot_runs([run.run for run in self._runs], path)

    def plot_learning(self, path: FilePath | None = None) -> "Figure":
        """Draw the PPO learners' value and risk against env steps, with alpha and the planners' values as levels.

        Args:
            path: as for `plot`.

        Returns:
            The matplotlib figure.
        """
        from mmdp_gym.experiments.plots import panels

        return panels.plot_learning([run.run for run in self._runs], path)

    def plot_profiles(self, path: FilePath | None = None) -> "Figure":
        """Draw each entrant's performance profile: the share of its runs above each score, with a 95% bootstrap band.

        Args:
            path: as for `plot`.

        Returns:
            The matplotlib figure.
        """
        from mmdp_gym.experiments.benchmark.profiles import plot_profiles

        return plot_profiles(self._by_entrant, path)

    def _table(self, summary: bool) -> Table:
        if summary:
            return paper_tables.summary_table(self._by_entrant, interrupted=self.interrupted)
        return paper_tables.scores_table(self._by_instance, self._by_entrant, interrupted=self.interrupted)

    def __repr__(self) -> str:
        return report.as_text(self._by_instance, self._by_entrant, interrupted=self.interrupted)


def _written(text: str, path: FilePath | None) -> str:
    if path is not None:
        atomic.write_text(path, text)
    return text
