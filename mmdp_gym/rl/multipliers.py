"""The prices of PPO-Lagrangian, one per constraint.

Total use is taken to be normal, so a constraint is violated with probability alpha when `mean + z * deviation` meets
its limit. A proportional-integral controller (Stooke, Achiam and Abbeel 2020) steers each price there. It moves prices
by a share of their size and squashes the excess to (-1, 1), so the units of reward and of use do not matter.
"""

from statistics import NormalDist

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.model.problem import Problem

_INTEGRAL_GAIN = 0.2
_PROPORTIONAL_GAIN = 0.75
# The excess that counts as large.
_WIDTH_IN_DEVIATIONS, _WIDTH_IN_LIMITS = 2.0, 0.1
# Prices in units of (largest reward / largest use). They start low, so that agents first learn what use is good for.
_START, _LOWEST, _HIGHEST = 1e-2, 1e-4, 1e2


def largest_reward(problem: Problem) -> float:
    return float(np.abs(problem.tables.reward).max()) or 1.0


class Multipliers:
    def __init__(self, problem: Problem, alpha: float) -> None:
        resource = np.empty(len(problem.limits), dtype=np.int64)
        resource[problem.constraint_of] = np.arange(len(problem.resources))
        largest_use = problem.tables.use.max(axis=1)[resource]
        self._priced = np.isfinite(problem.limits) & (largest_use > 0)
        self._limits, self._resource = problem.limits[self._priced], resource[self._priced]
        self._unit = largest_reward(problem) / largest_use[self._priced]
        self._z = -NormalDist().inv_cdf(alpha)
        self._integral = np.full(len(self._limits), _START)
        self._excess = np.zeros(len(self._limits))

    @property
    def prices(self) -> Floats:
        prices = np.zeros(len(self._priced))
        prices[self._priced] = self._unit * self._moved(_PROPORTIONAL_GAIN)
        return prices

    def update(self, mean_use: Floats, use_deviation: Floats, step_size: float) -> None:
        """`step_size` falls from 1 to 0 in the course of training, so that the prices settle."""
        deviation = use_deviation[self._priced]
        excess = mean_use[self._priced] + self._z * deviation - self._limits
        width = _WIDTH_IN_DEVIATIONS * deviation + _WIDTH_IN_LIMITS * self._limits
        self._excess = np.tanh(excess / np.where(width > 0, width, 1))
        self._integral = self._moved(step_size * _INTEGRAL_GAIN)

    def _moved(self, gain: float) -> Floats:
        # A price below its resource's mean moves by a share of that mean. By a share of its own size, a price that
        # had sunk while its limit was slack would come back too late.
        mean = np.bincount(self._resource, self._integral)[self._resource] / np.bincount(self._resource)[self._resource]
        size = np.maximum(self._integral, mean)
        moved: Floats = self._integral + size * np.expm1(gain * self._excess)
        return moved.clip(_LOWEST, _HIGHEST)
