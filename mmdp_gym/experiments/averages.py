"""Means over the seeds of runs, with their intervals."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from mmdp_gym.rollouts.report import TAIL

_Item = TypeVar("_Item")


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    """The items that agree in their key, in the order in which they first appear."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def mean_and_margin(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The mean, and half the width of its 95% Student interval; None where there are too few values."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return (values[0] if values else None), None
    error = statistics.stdev(values) / math.sqrt(len(values))
    return statistics.fmean(values), float(stdtrit(len(values) - 1, 1 - TAIL)) * error
