"""How far below alpha to aim, since the model is only an estimate.

Risks are compared as normal quantiles: there an error in the mean of use is a shift, whatever the size of the risk.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

# In standard deviations of the risk over the resampled models. It also has to cover the planner's liking for whatever
# the estimate flatters, which resampling does not show.
_DEVIATIONS = 2.0
# Keeps the quantiles of 0 and 1 finite.
_MIN_CHANCE = 1e-15


def cautious_aim(alpha: float, risk: float, resampled_risks: Sequence[float]) -> float | None:
    """The alpha to plan for, given a plan's risk on the estimate and on resampled models; None if that plan will do."""
    quantiles = ndtri(np.clip([risk, *resampled_risks], _MIN_CHANCE, 1 - _MIN_CHANCE))
    on_estimate = quantiles[0]
    resampled = quantiles[1:]
    cautious = resampled.mean() + _DEVIATIONS * resampled.std(ddof=1)
    if cautious <= max(ndtri(alpha), on_estimate + 1e-6):
        return None
    return max(float(ndtr(ndtri(alpha) - (cautious - on_estimate))), _MIN_CHANCE * alpha)
