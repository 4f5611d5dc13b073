"""Amounts as whole numbers of some unit, which is what a convolution needs."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.resources import ROUNDING

# Well inside the rounding that the definition of a violation forgives.
_ON_LATTICE = ROUNDING / 100


class Grid(NamedTuple):
    unit: float
    exact: bool
    """Whether the amounts that it was made for are all multiples of `unit`."""

    @classmethod
    def of(cls, amounts: Floats, most_levels: float, otherwise: float) -> "Grid":
        """The amounts' lattice, if the largest is at most `most_levels` units of it; else the unit `otherwise`."""
        values, divisor = np.unique(amounts[amounts > 0]), 1
        if not values.size:
            return cls(1.0, True)
        while values[-1] / values[0] * divisor <= most_levels * (1 + ROUNDING):
            ratios = values / values[0] * divisor
            off = np.flatnonzero(np.abs(ratios - ratios.round()) > _ON_LATTICE * ratios)
            if not off.size:
                return cls(float(values[0]) / divisor, True)
            if (finer := Fraction(ratios[off[0]]).limit_denominator(int(most_levels)).denominator) == 1:
                break
            divisor *= finer
        return cls(otherwise, False)

    def levels(self, amounts: Floats) -> Ints:
        """Rounded up."""
        return np.ceil(amounts / self.unit * (1 - 2 * _ON_LATTICE)).astype(np.int64)

    def room(self, limit: float, taken: float = 0.0) -> float:
        """The highest level that, on top of `taken`, does not violate `limit`; infinite if the limit is."""
        return float(np.floor((limit * (1 + ROUNDING) - taken) / self.unit))
