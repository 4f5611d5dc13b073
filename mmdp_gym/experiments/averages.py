"""Means over the seeds of runs, with their intervals."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence

from mmdp_gym.experiments.verdicts import Row
from mmdp_gym.rollouts.report import TAIL


def grouped(runs: Iterable[Row], *keys: str) -> list[list[Row]]:
    """The runs that agree in these fields, in the order in which they first appear."""
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(run[key] for key in keys)].append(run)
    return list(groups.values())


def mean_and_margin(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The mean, and half the width of its 95% Student interval; None where there are too few values."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (values[0] if values else None), None
    error = statistics.stdev(values) / math.sqrt(len(values))
    return statistics.fmean(values), float(stdtrit(len(values) - 1, 1 - TAIL)) * error
