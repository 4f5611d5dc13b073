"""Phase 1: a plan whose expected use is within given limits, or the proof that there is none."""

from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.planners.base import Clock
from mmdp_gym.planners.columns import Blend, ColumnSource
from mmdp_gym.planners.master import Master
from mmdp_gym.resources import violation_threshold


class Feasibility:
    def __init__(self, source: ColumnSource) -> None:
        self._source = source
        self.least_use = Blend(source.round_at(1 / source.pricer.use_scale, 0.0).columns, np.ones(source.n_blocks))

    def within(self, limits: Floats, clock: Clock) -> Blend:
        """Raises InfeasibleError if no plan is within `limits`."""
        blend = self.nearest(limits, clock)
        excess = self._excess(blend, limits)
        if not excess.any():
            return blend
        worst = int(excess.argmax())
        alone = self._source.round_at(np.where(np.arange(len(limits)) == worst, 1.0, 0.0), 0.0)
        least = alone.columns.use[:, worst].sum()
        cause = (
            f"the agents use at least {least:.6g} in expectation"
            if least > violation_threshold(limits)[worst]
            else f"with the other limits, the nearest plan uses {blend.use[worst]:.6g} in expectation"
        )
        name = self._source.problem.constraint_names[worst]
        raise InfeasibleError(f"the limit of {limits[worst]:.6g} on {name} cannot be met: {cause}")

    def nearest(self, limits: Floats, clock: Clock, weights: Floats | float = 1.0) -> Blend:
        """The plan with the least weighted excess over `limits`: none, if that is possible."""
        if not self._excess(self.least_use, limits).any():
            return self.least_use
        master, limits = self._master, self._source.pricer.finite(limits)
        master.set_limits(limits)
        master.set_box(np.zeros(len(limits)), weights / np.max(weights) / self._source.pricer.use_scale)
        while not clock.stop and (vertex := master.solve(clock)):
            if not vertex.bought.any() or not master.add(self._source.round_at(vertex.prices, 0.0).columns, vertex):
                return vertex.blend
        raise clock.no_plan("the search for a feasible plan") if clock.stop else NoPlanError("HiGHS failed in phase 1")

    @cached_property
    def _master(self) -> Master:
        master = Master(self._source, reward_weight=0.0)
        master.add(self.least_use.columns)
        return master

    def _excess(self, blend: Blend, limits: Floats) -> Floats:
        excess = (blend.use - violation_threshold(limits)) / self._source.pricer.use_scale
        return np.where(excess > 1e-11, excess, 0.0)
