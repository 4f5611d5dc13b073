"""Phase 1: a plan whose expected use is within given limits, or the proof that there is none."""

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.model.resources import violation_threshold
from mmdp_gym.planners.expectation.columns import Blend, ColumnSource
from mmdp_gym.planners.expectation.master import Master
from mmdp_gym.runtime.clock import Clock


class Feasibility:
    def __init__(self, source: ColumnSource) -> None:
        self._source, self._scale = source, source.pricer.use_scale
        self._open = np.full(len(self._scale), np.inf)
        self._least_use = self._least(1 / self._scale, self._open)

    def within(self, limits: Floats, clock: Clock) -> Blend:
        """Raises InfeasibleError, naming a limit, if no plan is within `limits`."""
        blend = self._least(1 / self._scale, limits) if self._least_use.use[limits == 0].any() else self._least_use
        if not blend.use[limits == 0].any():
            blend = self._nearest(blend, limits, np.ones(len(limits)), clock)
        excess = self._excess(blend, limits)
        if not excess.any():
            return blend
        for constraint in np.argsort(-excess)[: min(np.count_nonzero(excess), 10)]:
            least = self._least(np.where(np.arange(len(limits)) == constraint, 1.0, 0.0), self._open).use[constraint]
            if least > violation_threshold(limits)[constraint]:
                cause = f"the agents use at least {least:.10g} in expectation"
                break
        else:
            constraint = excess.argmax()
            cause = f"together with the other limits, the nearest plan uses {blend.use[constraint]:.10g} in expectation"
        name = self._source.problem.constraint_names[constraint]
        raise InfeasibleError(f"the limit of {limits[constraint]:.10g} on {name} cannot be met: {cause}")

    def reachable(self, limits: Floats, weights: Floats, clock: Clock) -> Floats:
        """The same limits if a plan can meet them; otherwise raised by the least weighted amount that lets one."""
        if not self._excess(self._least_use, limits).any():
            return limits
        try:
            self.within(limits, clock)
        except InfeasibleError:
            margin = 1e-8 * self._scale  # some room inside, so that rounding cannot make them infeasible again
            return np.maximum(limits, self._nearest(self._least_use, limits + margin, weights, clock).use + margin)
        return limits

    def _least(self, prices: Floats, limits: Floats) -> Blend:
        return Blend(self._source.round_at(prices, limits, 0.0).columns, np.ones(self._source.n_blocks))

    def _nearest(self, start: Blend, limits: Floats, weights: Floats, clock: Clock) -> Blend:
        """The plan with the least weighted excess over `limits`: none, if that is possible."""
        if not self._excess(start, limits).any():
            return start
        master = Master(self._source, reward_weight=0.0)
        master.set_limits(self._source.pricer.finite(limits))
        master.set_box(np.zeros(len(limits)), weights / self._scale)
        master.add(start.columns)
        while not clock.stop and (vertex := master.solve(clock)):
            if not vertex.bought.any():
                return vertex.blend
            if not master.add(self._source.round_at(vertex.prices, limits, 0.0).columns, vertex):
                return vertex.blend
        raise clock.no_plan("the search for a feasible plan") if clock.stop else NoPlanError("HiGHS failed in phase 1")

    def _excess(self, blend: Blend, limits: Floats) -> Floats:
        excess = (blend.use - violation_threshold(limits)) / self._scale
        return np.where((excess > 1e-9) | ((excess > 0) & (limits == 0)), excess, 0.0)
