"""Where the master's prices may go next: a box around those with the lowest bound so far."""

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import PricingResult

# As parts of a typical price: the narrowest box, and the least price that a box is sized for.
_NARROWEST = 1e-4
# A box this many times wider than the prices hardly holds them back.
_WIDE = 10
# A box this many times wider than the prices no longer helps, and its costs would only upset the solver.
_WIDEST = 1e4


class PriceBox:
    """`centre` is the pricing result with the lowest bound. The box starts without sides."""

    def __init__(self, centre: PricingResult) -> None:
        self.centre = centre
        self.open_up()

    @property
    def sides(self) -> tuple[Floats, Floats]:
        """The lowest and the highest prices."""
        prices = self.centre.origin.prices
        return np.maximum(prices - self._half_width, 0), prices + self._half_width

    @property
    def is_open(self) -> bool:
        """Whether it allows any prices."""
        return bool(np.isinf(self._half_width).all())

    def open_up(self) -> None:
        """Allow any prices."""
        self._half_width: Floats = np.full(len(self.centre.use), np.inf)

    def narrow_to(self, share: float, price_scale: Floats) -> None:
        """Let each price move by this share of itself or, if that is more, of the mean price."""
        prices = self.centre.origin.prices / price_scale
        self._half_width = max(share, _NARROWEST) * np.maximum(prices, max(prices.mean(), _NARROWEST)) * price_scale

    def make_wide(self, price_scale: Floats) -> None:
        """Let the prices move about as far as they could need to."""
        self._half_width = _WIDE * (self.centre.origin.prices + price_scale)

    def make_at_least_wide(self, price_scale: Floats) -> None:
        """As `make_wide`, but no side comes nearer."""
        before = self._half_width
        self.make_wide(price_scale)
        self._half_width = np.maximum(self._half_width, before)

    def widen(self, factor: float, price_scale: Floats) -> None:
        """Let the prices move this many times further."""
        if (self._half_width > _WIDEST * (self.centre.origin.prices + price_scale)).any():
            self.open_up()
        else:
            self._half_width = self._half_width * factor
