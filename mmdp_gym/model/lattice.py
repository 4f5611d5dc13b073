"""Amounts as whole numbers of some unit, which is what a convolution needs."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.resources import ROUNDING

ON_LATTICE = ROUNDING / 100
"""How far, relatively, a multiple may be off: well inside the rounding that the definition of a violation forgives."""


def common_unit(amounts: Floats, most_levels: float) -> float:
    """The largest unit of which all `amounts`, of either sign, are multiples.

    Returns 0 if there is none that keeps every amount within `most_levels` units, and 1 if all amounts are 0.
    """
    sizes = np.abs(amounts[amounts != 0])
    if not sizes.size:
        return 1.0
    least = float(sizes.min())
    most = float(sizes.max())
    divisor = 1
    while most / least * divisor <= most_levels * (1 + ROUNDING):
        ratios = sizes / least * divisor
        is_off = np.abs(ratios - ratios.round()) > ON_LATTICE * ratios
        if not is_off.any():
            return least / divisor
        sizes = sizes[is_off]  # the others are multiples of any finer unit too
        finer = Fraction(ratios[is_off].min()).limit_denominator(int(most_levels)).denominator
        if finer == 1:
            break
        divisor *= finer
    return 0.0


class Grid(NamedTuple):
    """Evenly spaced levels, with level 0 at the amount 0."""

    unit: float
    exact: bool
    """Whether the amounts that it was made for are all multiples of `unit`."""

    @classmethod
    def of(cls, amounts: Floats, most_levels: float, otherwise: float) -> "Grid":
        """The amounts' lattice, if the largest is at most `most_levels` units of it; else the unit `otherwise`."""
        unit = common_unit(amounts, most_levels)
        return cls(unit, True) if unit else cls(otherwise, False)

    def levels(self, amounts: Floats) -> Ints:
        """Rounded up, so negative amounts have negative levels."""
        ratios = amounts / self.unit
        levels: Ints = np.ceil(ratios - 2 * ON_LATTICE * np.abs(ratios)).astype(np.int64)
        return levels

    def last_level(self, thresholds: Floats, taken: Floats | float = 0.0) -> Floats:
        """The highest level that, on top of `taken`, does not exceed each threshold; infinite where that is."""
        return np.floor((thresholds - taken) / self.unit)
