"""How far to move each planning limit, given the risk that the last plan ran.

The paper shifts the measured distribution until its tail is alpha. That suits a bell curve, but a small count of rare
events changes shape as it grows, which is why the paper needs a beta of 3 on one domain and 100 on another. Here the
tail follows a Poisson law with the measured dispersion (variance over mean), whose signed root deviance is

    z(mean) = sqrt(2 (edge ln(edge / mean) - edge + mean) / dispersion)

with `edge` the least use that violates. For a bell curve that is the usual z-score, and for rare events it has the
right power law. The measured risk corrects the model's level, so only its slope matters.
"""

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.model.lattice import Grid
from mmdp_gym.planners.chance.estimators import Estimate
from mmdp_gym.planners.chance.promise import Promise

_FIRST_STEP = 0.7
_COOLING = 0.93
_FINEST_LATTICE = 1000


class Relaxation:
    """The planning limits, between Hoeffding's and the true ones, each with its own step (the paper's 1 / beta)."""

    def __init__(self, promise: Promise, true_limits: Floats, use_scale: Floats) -> None:
        self._promise, self._use_scale = promise, use_scale
        self._lowest, self._highest = np.minimum(promise.hoeffding_limits(), true_limits), true_limits
        self.limits = self._lowest
        self._steps, self._directions = np.full(len(true_limits), _FIRST_STEP), np.zeros(len(true_limits))
        self._longest_step, self._strikes = 1.0, np.full(len(true_limits), -1)
        self._edge = np.empty(len(true_limits))
        for resource, constraints in enumerate(promise.problem.constraint_of.T):
            use, limits = promise.problem.tables.use[resource], true_limits[constraints]
            grid, least = Grid.of(use, _FINEST_LATTICE, 0.0), use[use > 0].min(initial=use.max()) or 1.0
            above = [(grid.room(limit) + 1) * grid.unit for limit in limits] if grid.exact else limits
            self._edge[constraints] = np.maximum(above, least)

    @property
    def is_true_limit(self) -> Bools:
        return self.limits >= self._highest * (1 - 1e-6)

    def relax(self, mean: Floats, estimate: Estimate, aims: Floats) -> Floats:
        """Step towards the aims, from either side. A limit that turns back halves its step. Returns the change."""
        target = np.clip(self._target(mean, estimate, aims), self._lowest, self._highest)
        base = np.where(estimate.probability > aims, np.minimum(self.limits, mean), self.limits)
        directions = np.sign(target - base)
        turn = directions * self._directions
        self._steps = np.minimum(
            self._steps * np.where(turn < 0, 0.5, np.where(turn > 0, 1.25, 1.0)), self._longest_step
        )
        self._longest_step *= _COOLING
        self._directions = directions
        return self._move_to(base + self._steps * (target - base))

    def tighten(self, mean: Floats, estimate: Estimate, aims: Floats) -> None:
        """Lower only the limits whose risk is above its aim, and further each time that the same one is."""
        over = estimate.probability > aims
        self._strikes += over
        lower_aims = np.maximum(aims * 0.998 ** (1.5**self._strikes), 1e-300)
        need = np.maximum(mean - self._target(mean, estimate, lower_aims), 0)
        self._move_to(np.where(over, np.minimum(self.limits, mean - 1.1**self._strikes * need), self.limits))

    def _move_to(self, limits: Floats) -> Floats:
        before, self.limits = self.limits, np.clip(limits, self._lowest, self._highest)
        return self.limits - before

    def _target(self, mean: Floats, estimate: Estimate, aims: Floats) -> Floats:
        """The mean use at which each constraint's risk would equal its aim."""
        from scipy.special import lambertw, ndtri

        edge, risk, unused = self._edge, estimate.probability, mean <= 0
        ratio = np.clip(mean / edge, 1e-300, 1)
        dispersion = np.where(unused, self._use_scale, estimate.variance / np.where(unused, 1, mean))
        scale = np.maximum(dispersion / edge, 1e-14)
        modelled = np.sqrt(2 * np.maximum(ratio - 1 - np.log(ratio), 0) / scale)
        measured = np.where((risk > 1e-6 * aims) & ~unused, -ndtri(np.clip(risk, 1e-300, 1 - 1e-6)), modelled)
        deviance = np.maximum(modelled - measured - ndtri(aims), 0) ** 2 * scale / 2
        target = -edge * lambertw(-np.exp(-1 - np.clip(deviance, 1e-15, 700))).real
        # By Markov's inequality this much is always safe.
        return np.where(self._promise.at_risk, np.maximum(target, aims * edge), self._highest)
