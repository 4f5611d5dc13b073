"""The prices of PPO-Lagrangian, one per constraint, and what agents pay at them.

A proportional-integral controller (Stooke, Achiam and Abbeel 2020) steers each price to where its constraint has no
excess. It moves prices by a share of their size and squashes the excess to (-1, 1), so the units of reward and of use
do not matter.
"""

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.mechanics import mechanics_of

_INTEGRAL_GAIN = 0.09
_PROPORTIONAL_GAIN = 1.2
_LARGE_EXCESS = 2.0
# Prices in units of (largest reward / largest use).
_START = 1e-2
_LOWEST = 1e-4
_HIGHEST = 1e2
# A settling price falls more slowly than it rises, and keeps a share of its peak. Otherwise it sinks while an agent
# abstains, until that agent takes the resource again and the limit is broken for many batches.
_SETTLING_FALL = 0.7
_SHARE_OF_PEAK = 0.5
# The plan is the average of the settling batches, so later ones must make up for the excess of earlier ones.
_BATCHES_TO_REPAY = 15


class Multipliers:
    """A price for each constraint that has a limit and can be used."""

    def __init__(self, problem: Problem, days: Days | None = None) -> None:
        mechanics = mechanics_of(days or problem)
        tables = mechanics.tables
        self._constraints = constraints = problem.constraints
        resource = np.empty(len(constraints), dtype=np.int64)
        resource[constraints.index] = np.arange(len(problem.resources))
        largest_use = np.abs(tables.use).max(axis=1)[resource]
        largest_reward = float(np.abs(tables.reward).max()) or 1.0
        self._priced = np.isfinite(mechanics.scenarios[mechanics.weights > 0]).any(axis=0) & (largest_use > 0)
        self._resource = resource[self._priced]
        self._unit = largest_reward / largest_use[self._priced]
        self._integral = np.full(len(self._resource), _START)
        self._floor = np.full(len(self._resource), _LOWEST)
        self._excess = np.zeros(len(self._resource))
        self._debt = np.zeros(len(self._resource))

    @property
    def prices(self) -> Floats:
        """One entry per constraint."""
        prices = np.zeros(len(self._priced))
        prices[self._priced] = self._unit * self._moved(_PROPORTIONAL_GAIN * self._excess)
        return prices

    def update(self, excess: Floats, *, settling: bool) -> None:
        """Take in the excess of a risk estimate."""
        if settling:
            self._debt += excess[self._priced]
        self._excess = np.tanh((excess[self._priced] + np.maximum(self._debt, 0) / _BATCHES_TO_REPAY) / _LARGE_EXCESS)
        step = _INTEGRAL_GAIN * self._excess
        if settling:
            step[step < 0] *= _SETTLING_FALL
            self._floor = np.maximum(self._floor, _SHARE_OF_PEAK * self._integral)
        self._integral = np.maximum(self._moved(step), self._floor)

    def charges(self, use: Floats, variance_weight: Floats) -> Floats:
        """What each agent pays in each step, for `(horizon, teams, agents, k)` use.

        Risk grows with the variance of use as well as with its mean. So an agent also pays for straying from what it
        uses in that step in the other teams, which teaches agents to take turns. One step says too little about the
        variance of a budget's total.
        """
        index = self._constraints.index
        teams = use.shape[1]
        strayed = np.abs(use - use.mean(axis=1, keepdims=True)) * teams / (teams - 1)
        weight = np.where(self._constraints.cumulative, 0, variance_weight[index])[:, None, None]
        charged = use + strayed * _huber_rate(weight * strayed)
        charges: Floats = np.einsum("tbak,tk->tba", charged, self.prices[index])
        return charges

    def _moved(self, step: Floats) -> Floats:
        # A price below its resource's mean rises by a share of that mean. By a share of its own size, a price that
        # had sunk while its limit was slack would come back too late.
        mean = np.bincount(self._resource, self._integral)[self._resource] / np.bincount(self._resource)[self._resource]
        size = np.where(step > 0, np.maximum(self._integral, mean), self._integral)
        moved: Floats = self._integral + size * np.expm1(step)
        return moved.clip(_LOWEST, _HIGHEST)


def _huber_rate(rate: Floats) -> Floats:
    """The charge for each unit of straying. The total is Huber's loss, whose slope of at most 1 never rewards use."""
    return np.where(rate <= 0.5, np.maximum(rate, 0), 1 - 0.25 / np.maximum(rate, 0.5))
