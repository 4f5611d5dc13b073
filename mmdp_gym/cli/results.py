"""Results on standard output."""

from collections.abc import Sequence

from mmdp_gym.cli.terminal import print_line
from mmdp_gym.experiments.result_table import ResultTable, chance, counted, figure, headline, percent
from mmdp_gym.experiments.trial import Row

__all__ = ["chance", "counted", "figure", "headline", "percent", "print_results"]


def print_results(title: str, rows: Sequence[Row], details: bool = True) -> None:
    """Print the rows of trials as a table, with its key and notes."""
    print_line(ResultTable(title, rows, command_line=True, details=details).as_text())
