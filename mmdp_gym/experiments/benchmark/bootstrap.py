"""Statistics of scores over instances and seeds, with stratified bootstrap intervals (Agarwal and others, 2021)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.rollouts.report import TAIL

_RESAMPLES = 2000

Strata = Sequence[Floats]
"""For each instance the scores of its runs, along the last axis."""


class Estimate(NamedTuple):
    """A statistic, and the ends of its 95% interval. They are None where no instance has two runs."""

    point: float
    low: float | None
    high: float | None


def mean(strata: Strata) -> Floats:
    """The mean over the instances of each one's mean."""
    return np.asarray(np.mean([scores.mean(axis=-1) for scores in strata], axis=0))


def interquartile_mean(strata: Strata) -> Floats:
    """The mean of all runs, without the lowest quarter and the highest."""
    from scipy.stats import trim_mean

    return np.asarray(trim_mean(np.concatenate(strata, axis=-1), 0.25, axis=-1))


def share_above(strata: Strata, threshold: float) -> Floats:
    """A point of the performance profile: the share of the runs that score more, with each instance counting alike."""
    return mean([(scores > threshold).astype(np.float64) for scores in strata])


def resampled(strata: Strata) -> Strata | None:
    """For each instance, `(resamples, runs)` draws with replacement from its own runs; None if all have just one."""
    if all(len(scores) < 2 for scores in strata):
        return None
    rng = np.random.default_rng(0)
    # Sorted, so that neither the labels of the seeds nor the order of the instances can change an interval.
    ordered = sorted(sorted(scores.tolist()) for scores in strata)
    return [rng.choice(scores, (_RESAMPLES, len(scores))) for scores in ordered]


def estimate(statistic: Callable[[Strata], Floats], strata: Strata, resamples: Strata | None) -> Estimate:
    """The statistic of the scores, and the percentile interval from their `resampled`."""
    point = float(statistic(strata))
    if resamples is None:
        return Estimate(point, None, None)
    low, high = np.quantile(statistic(resamples), [TAIL, 1 - TAIL]).tolist()
    return Estimate(point, low, high)
