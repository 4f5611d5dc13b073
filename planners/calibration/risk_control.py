"""The two tests that a plan can be held to. Each reads a loss from 0 to 1 for every held-out day.

Plans are tested from the most careful to the boldest, in an order that was fixed without those days, and testing stops
at the first plan that fails. Any plan before that one may be returned.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InputError

# So that 1 / 20 counts as within 0.05, and a loss that is only the rounding error of a risk as none.
_ROUNDING = 1e-9
_MIN_ALPHA = 1e-12


@dataclass(frozen=True)
class RiskControl:
    """Without a confidence, conformal risk control; with one, Learn then Test (both by Angelopoulos and others)."""

    alpha: float
    confidence: float | None

    def __post_init__(self) -> None:
        if self.alpha < _MIN_ALPHA:
            raise InputError(f"alpha {self.alpha:g} is too small to prove: that takes about 1 / alpha held-out days")

    @property
    def min_days(self) -> int:
        """With fewer held-out days, even a plan that never violates a limit would fail."""
        if self.confidence is None:
            return math.ceil(1 / (self.alpha * (1 + _ROUNDING / 2)) - 1)
        return math.ceil(math.log1p(-self.confidence) / math.log1p(-self.alpha))

    def passes(self, losses: Floats) -> bool:
        """Whether the last plan passes, given the `(plans, days)` losses of it and of all more careful ones."""
        if self.confidence is None:
            worst = losses.max(axis=0)
            return bool((worst.sum() + 1) / (len(worst) + 1) <= self.alpha * (1 + _ROUNDING))
        return hoeffding_bentkus(losses[-1], self.alpha) <= (1 - self.confidence) * (1 + _ROUNDING)


def hoeffding_bentkus(losses: Floats, alpha: float) -> float:
    """A p-value for the hypothesis that the true mean of these losses is above alpha (Bates and others, 2021)."""
    from scipy.special import bdtr, rel_entr

    days = len(losses)
    mean = min(float(np.mean(losses)), alpha)
    hoeffding = math.exp(-days * (rel_entr(mean, alpha) + rel_entr(1 - mean, 1 - alpha)))
    bentkus = math.e * bdtr(math.ceil(losses.sum() - _ROUNDING), days, alpha)
    return float(min(hoeffding, bentkus))
