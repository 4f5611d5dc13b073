"""How far to move each planning limit, given the risk that the last plan ran.

The paper shifts the measured distribution until its tail is alpha. That suits a bell curve, but a small count of rare
events changes shape as it grows, which is why the paper needs a beta of 3 on one domain and 100 on another. Here the
tail follows a Poisson law with the measured dispersion (variance over mean), whose signed root deviance is

    z(mean) = sqrt(2 (edge ln(edge / mean) - edge + mean) / dispersion)

with `edge` the least use that violates. For a bell curve that is the usual z-score, and for rare events it has the
right power law. The measured risk corrects the model's level, so only its slope matters.

Only use that can vary follows such a law. So `mean` and `edge` are counted from the use at rest, and the load that
nobody controls is taken off the limit, at the level that it reaches about alpha of the time.
"""

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.planners.chance.bound import lattice_units
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.chance.estimators import Estimate
from mmdp_gym.planners.lp.pricer import Pricer

_FIRST_STEP = 0.7
_COOLING = 0.93
# Use that differs by less than this share of one agent's is the same, but for the solver's rounding.
SAME_USE = 1e-7
# A risk this far below its aim says only that the aim lies at least that far off.
_TELLING_RISK = 1e-6
# Keeps logarithms and quotients finite.
_TINY = 1e-300


class Relaxation:
    """The planning limits, between Hoeffding's and the true ones, each with its own step (the paper's 1 / beta)."""

    def __init__(self, chance: ChanceConstraints, pricer: Pricer, at_rest: Floats, *, rest_is_safe: bool) -> None:
        """`at_rest` is the expected use of the plan that uses least."""
        self._chance = chance
        self._use_scale = pricer.use_scale
        self._at_rest = at_rest
        self._units = lattice_units(chance)
        self._least = chance.choosers.least + chance.background.mean
        self._highest = pricer.finite(chance.problem.constraints.highest)
        self._lowest = np.minimum(np.maximum(chance.hoeffding_limits(), self._least), self._highest)
        # Limits below a safe plan's use would force agents to give, and whatever they give they must first take.
        self.limits = np.maximum(self._lowest, np.minimum(at_rest, self._highest)) if rest_is_safe else self._lowest
        self._steps = np.full(len(at_rest), _FIRST_STEP)
        self._directions = np.zeros(len(at_rest))
        self._longest_step = 1.0
        self._overshoots = np.full(len(at_rest), -1)

    @property
    def is_true_limit(self) -> Bools:
        return self.limits >= self._highest - SAME_USE * self._use_scale

    def relax(self, mean: Floats, estimate: Estimate, aims: Floats) -> Floats:
        """Step towards the aims, from either side. A limit that turns back halves its step. Returns the change."""
        target = np.clip(self._target(mean, estimate, aims), self._lowest, self._highest)
        base = np.where(self._chance.per_constraint(estimate.risks) > aims, np.minimum(self.limits, mean), self.limits)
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
        over = self._chance.per_constraint(estimate.risks) > aims
        self._overshoots += over
        lower_aims = np.maximum(aims * 0.998 ** (1.5**self._overshoots), _TINY)
        need = np.maximum(mean - self._target(mean, estimate, lower_aims), 0)
        self._move_to(np.where(over, np.minimum(self.limits, mean - 1.1**self._overshoots * need), self.limits))

    def _move_to(self, limits: Floats) -> Floats:
        before = self.limits
        self.limits = np.clip(limits, self._lowest, self._highest)
        return self.limits - before

    def _target(self, mean: Floats, estimate: Estimate, aims: Floats) -> Floats:
        """The mean use at which each constraint's risk would equal its aim."""
        from scipy.special import lambertw, ndtri

        chance = self._chance
        risk = self._chance.per_constraint(estimate.risks)
        variance = np.maximum(estimate.variance - chance.background.variance, 0)
        # Additions of at most `widest` cannot spread more than this. If use does, some agents give what others take.
        spread_from = mean - variance / np.maximum(chance.choosers.widest, _TINY)
        origin = np.maximum(np.minimum(self._at_rest, spread_from), self._least)
        origin = np.where(origin > self._at_rest - SAME_USE * self._use_scale, self._at_rest, origin)
        edge = self._edge(2 * aims, origin)
        used = mean - origin
        unused = used <= SAME_USE * aims * self._use_scale

        ratio = np.clip(used / edge, _TINY, 1)
        dispersion = np.where(unused, self._use_scale, variance / np.where(unused, 1, used))
        scale = np.maximum(dispersion / edge, 1e-14)
        modelled = np.sqrt(2 * np.maximum(ratio - 1 - np.log(ratio), 0) / scale)
        measured = -ndtri(np.clip(risk, _TELLING_RISK * aims, 1 - _TELLING_RISK))
        measured = np.where(risk > _TELLING_RISK * aims, measured, np.maximum(measured, modelled))
        measured = np.where(unused, modelled, measured)
        deviance = np.maximum(modelled - measured - ndtri(aims), 0) ** 2 * scale / 2
        # This solves `z(target)^2 = 2 deviance / scale`, within the range in which Lambert's W is accurate.
        target = -edge * lambertw(-np.exp(-1 - np.clip(deviance, 1e-15, 700))).real
        safe_by_markov = aims * self._edge(_TINY + 0 * aims, origin)
        return np.where(chance.at_risk, origin + np.maximum(target, safe_by_markov), self._highest)

    def _edge(self, risk: Floats, origin: Floats) -> Floats:
        """Counted from `origin`: the least mean use at which certain agents would violate with about this risk."""
        chance = self._chance
        units = self._units
        room = np.minimum(chance.background.rooms.quantile(risk), chance.choosers.most)
        above = np.where(units > 0, (np.floor(room / np.where(units > 0, units, 1)) + 1) * units, room)
        edge: Floats = np.maximum(above + chance.background.mean - origin, 1e-3 * self._use_scale)
        return edge
