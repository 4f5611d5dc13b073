"""Steps of the proximal bundle method, which move the prices on where the master's own no longer do.

Where many limits leave no room, or many agents are indifferent at once, the master has countless optimal prices. It
returns an extreme one, whose columns tell it next to nothing. A proximal step takes the nearest prices that promise a
lower bound instead.
"""

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import ColumnSource, Round
from mmdp_gym.planners.expectation.master import Master

# A plain gradient step with the first reach would move the prices by this part.
_FIRST_MOVE = 0.05
# What the reach is multiplied by: after a step that kept half its promise, one that raised the bound by more than it
# promised to lower it, and one that could not be found accurately.
_AFTER_SUCCESS, _AFTER_FAILURE, _AFTER_INACCURACY = 2.0, 0.8, 0.85
# So many steps in a row may be inaccurate.
_MOST_INACCURATE = 4
# The reach stays within this factor of the first, so that prices stay finite.
_REACH_RANGE = 1e9


class Strides:
    """Adds the columns that it meets to the master. `promise` is the fall in the bound that the last step hoped for."""

    def __init__(self, source: ColumnSource, master: Master, limits: Floats, centre: Round) -> None:
        self._source, self._master, self._limits = source, master, limits
        self._reach = self._first_reach = _FIRST_MOVE * master.reach_between(centre.origin.prices, centre.use - limits)
        self.promise, self._inaccurate, self._is_growing = 0.0, 0, True

    def step_from(self, centre: Round) -> Round:
        """The better of `centre` and the round at the next prices."""
        step = self._master.step_from(centre.origin.prices, self._reach)
        latest = self._source.round_in(centre.origin.closure, step.prices)
        self._master.add(latest.columns)
        fall, self.promise = centre.bound(self._limits) - latest.bound(self._limits), max(step.promise, 0.0)
        self._inaccurate = 0 if step.is_accurate else self._inaccurate + 1
        self._is_growing = fall > self.promise / 2
        if self._is_growing:
            self._reach = min(self._reach * _AFTER_SUCCESS, self._first_reach * _REACH_RANGE)
        elif not step.is_accurate or fall < -self.promise:
            factor = _AFTER_FAILURE if step.is_accurate else _AFTER_INACCURACY
            self._reach = max(self._reach * factor, self._first_reach / _REACH_RANGE)
        return latest if fall > 0 else centre

    def is_spent(self, negligible: float) -> bool:
        """Whether the master would now do better than more steps."""
        return not self._is_growing and (self.promise <= negligible or self._inaccurate >= _MOST_INACCURATE)

    def drop_unused(self, centre: Round) -> None:
        """Take from the master the columns that play no part in the next step."""
        self._master.keep_only(self._master.step_from(centre.origin.prices, self._reach).used)
