"""The states of a port: `empty`, `full`, or a car's level of need together with the class of its stated departure.

A car of level `k` needs `k` more steps of charging. The levels go up to the horizon, whatever cars the table has. One
more level, the top, takes every other car: one that needs more than an episode can give, and one that has stayed on
from an earlier episode. A car keeps the top level throughout its stay, so its state depends on no other episode.

A car of the top level counts as drawing power whenever its port charges, which is the most that it can.
"""

from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.envs.sessions.stays import Stays
from mmdp_gym.envs.sessions.window import Window

EMPTY, FULL, FIRST_NEED = range(3)
WAIT, CHARGE = range(2)
ACTION_NAMES = ("wait", "charge")

_DEPARTURE_CLASSES = 4


class States:
    """State `FIRST_NEED + (k - 1) * n_classes + c` has a car of level `k` and class `c`.

    Args:
        window: the episode.
        fitted: the stays to fit on, whose stated departures are split into classes of about equal size.
    """

    def __init__(self, window: Window, fitted: Stays) -> None:
        self.window = window
        stated = fitted.stated[~np.isnan(fitted.stated)]
        shares = np.arange(1, _DEPARTURE_CLASSES) / _DEPARTURE_CLASSES
        self._edges = np.unique(np.round(np.quantile(stated, shares)) if len(stated) else []).astype(np.int64)
        self.n_classes = len(self._edges) + 1
        self.top_level = window.horizon + 1
        self.count = FIRST_NEED + self.top_level * self.n_classes
        self.last_step = slice(FIRST_NEED, FIRST_NEED + self.n_classes)
        """The states of level 1."""
        self.top = slice(self.count - self.n_classes, self.count)

    @cached_property
    def after(self) -> Ints:
        """`(states, actions)`: the next state, if no car comes or goes."""
        after = np.arange(self.count, dtype=np.int32).repeat(len(ACTION_NAMES)).reshape(self.count, -1)
        after[FIRST_NEED : self.top.start, CHARGE] -= self.n_classes
        after[self.last_step, CHARGE] = FULL
        return after

    @cached_property
    def charges(self) -> Bools:
        """`(states, actions)`: whether power flows."""
        charges = np.zeros(self.after.shape, np.bool_)
        charges[FIRST_NEED:, CHARGE] = True
        return charges

    @cached_property
    def allowed(self) -> Bools:
        """`(states, actions)`."""
        allowed = self.charges.copy()
        allowed[:, WAIT] = True
        return allowed

    def class_of(self, stays: Stays) -> Ints:
        """A car without a stated departure joins the last class, as one that may stay long."""
        return self._edges.searchsorted(stays.stated, side="right")

    def steps_needed(self, stays: Stays, kw: Floats | float) -> Floats:
        return np.ceil(np.round(stays.kwh / (kw * self.window.step_hours), 9))

    def final_kwh(self, stays: Stays, kw: Floats | float) -> Floats:
        """What each car takes in the step that fills it."""
        return stays.kwh - (self.steps_needed(stays, kw) - 1) * kw * self.window.step_hours

    def on_arrival(self, stays: Stays, kw: Floats | float) -> Ints:
        """The state in each stay's first step, at a port of that power."""
        level = np.where(stays.stays_on, self.top_level, self.steps_needed(stays, kw).clip(0, self.top_level))
        return np.where(
            level > 0, FIRST_NEED + (level.astype(np.int64) - 1) * self.n_classes + self.class_of(stays), FULL
        )

    def names(self, kw: float) -> tuple[str, ...]:
        clocks = [self.window.clock(edge) for edge in self._edges.tolist()]
        classes = [f", leaves before {clock}" for clock in clocks]
        classes.append(f", leaves from {clocks[-1]}" if clocks else "")
        amounts = [f"{level * kw * self.window.step_hours:.9g} kWh" for level in range(1, self.top_level)]
        needs = [*(f"needs up to {amount}" for amount in amounts), f"needs more than {amounts[-1]} or stays on"]
        return ("empty", "full", *(need + departure for need in needs for departure in classes))
