"""The best allocation and the best bound so far, and the plan that they make."""

import math

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP, Iteration, Status, relative_gap

# The rounding of the agents' values, and of a bound, which is a difference of sums as large as the first bound.
_VALUE_ROUNDING = 1e-12
_BOUND_ROUNDING = 1e-15
# The searches' own sums resolve no smaller gap.
_RESOLUTION = 1e-9


class Incumbent:
    """Checks every allocation itself, so no heuristic and no solver tolerance can break the guarantee."""

    def __init__(self, model: AllocationModel, allocation: Floats) -> None:
        self.model = model
        self.allocation = allocation
        self.values = model.values(allocation)
        self.value = float(self.values.sum())
        self.bound = math.inf
        self.history: list[Iteration] = []

    def offer(self, allocation: Floats) -> float:
        """Keep an allocation if it is valid and the best so far. Returns its value, or -inf if it is not valid."""
        if (self.model.load(allocation) > self.model.capacity).any():
            return -math.inf
        values = self.model.values(allocation)
        if (value := float(values.sum())) > self.value:
            self.allocation = allocation.copy()
            self.values = values
            self.value = value
        return value

    @property
    def size(self) -> float:
        """The magnitude of the optimum, as far as it is known."""
        return max(abs(self.value), abs(self.bound))

    @property
    def is_zero(self) -> bool:
        """Whether the value is 0, but for rounding error."""
        return abs(self.value) <= self._rounding

    @property
    def _rounding(self) -> float:
        first_bound = self.history[0].bound if self.history else 0.0
        return float(_VALUE_ROUNDING * np.abs(self.values).sum() + _BOUND_ROUNDING * abs(first_bound))

    @property
    def distance(self) -> float:
        return self.bound - self.value

    def lower_bound_to(self, bound: float) -> None:
        self.bound = min(self.bound, bound)

    def within(self, gap: float) -> bool:
        return relative_gap(self.value, self.bound - self._rounding) <= max(gap, _RESOLUTION)

    def log(self, clock: Clock) -> None:
        clock.record(self.history, self.value, max(self.bound, self.value))

    def plan(self, planner: str, stop: Status | None, note: str = "") -> Plan:
        policies, grants = self.model.policies(self.allocation)
        value = policies.expected_value
        status = Status.OPTIMAL if self.within(CLOSED_GAP) else stop or Status.CONVERGED
        bound = value if self.within(0) else max(self.bound, value)
        return Plan(policies, planner, status, bound, tuple(self.history), cohort_grants=grants, note=note)
