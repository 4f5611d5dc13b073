"""Steps of the proximal bundle method, which move the prices on where the master's own no longer do.

Where many limits leave no room, or many agents are indifferent at once, the master has countless optimal prices. It
returns an extreme one, whose columns tell it next to nothing. A proximal step takes the nearest prices that predict a
lower bound instead.
"""

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import ColumnSource, PricingResult
from mmdp_gym.planners.expectation.master import Master

# A plain gradient step with the first step size would move the prices by this part.
_FIRST_MOVE = 0.05
# What the step size is multiplied by: after half the predicted decrease or more, after a step that raised the bound by
# more than that decrease, and one that could not be found accurately.
_AFTER_SUCCESS = 2.0
_AFTER_FAILURE = 0.8
_AFTER_INACCURACY = 0.85
# So many steps in a row may be inaccurate.
_MAX_INACCURATE = 4
# The step size stays within this factor of the first, so that prices stay finite.
_STEP_SIZE_RANGE = 1e9


class ProximalSteps:
    """Adds the columns that it meets to the master. `predicted_decrease` is the last step's, in the bound."""

    def __init__(self, source: ColumnSource, master: Master, limits: Floats, centre: PricingResult) -> None:
        self._source = source
        self._master = master
        self._limits = limits
        self._step_size = self._first_step_size = _FIRST_MOVE * master.step_size_between(
            centre.origin.prices, centre.use - limits
        )
        self.predicted_decrease = 0.0
        self._inaccurate = 0
        self._is_growing = True

    def step_from(self, centre: PricingResult) -> PricingResult:
        """The better of `centre` and the pricing result at the next prices."""
        step = self._master.step_from(centre.origin.prices, self._step_size)
        latest = self._source.price_in(centre.origin.closure, step.prices)
        self._master.add(latest.columns)
        fall = centre.bound(self._limits) - latest.bound(self._limits)
        self.predicted_decrease = max(step.predicted_decrease, 0.0)
        self._inaccurate = 0 if step.is_accurate else self._inaccurate + 1
        self._is_growing = fall > self.predicted_decrease / 2
        if self._is_growing:
            self._step_size = min(self._step_size * _AFTER_SUCCESS, self._first_step_size * _STEP_SIZE_RANGE)
        elif not step.is_accurate or fall < -self.predicted_decrease:
            factor = _AFTER_FAILURE if step.is_accurate else _AFTER_INACCURACY
            self._step_size = max(self._step_size * factor, self._first_step_size / _STEP_SIZE_RANGE)
        return latest if fall > 0 else centre

    def is_spent(self, negligible: float) -> bool:
        """Whether the master would now do better than more steps."""
        return not self._is_growing and (self.predicted_decrease <= negligible or self._inaccurate >= _MAX_INACCURATE)

    def drop_unused(self, centre: PricingResult) -> None:
        """Take from the master the columns that play no part in the next step."""
        self._master.keep_only(self._master.step_from(centre.origin.prices, self._step_size).used)
