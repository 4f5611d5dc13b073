"""Direct's local search over mixtures: price, solve the step's LP, move, and keep the best iterate within alpha."""

import copy
import math

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.linearisation import linearise
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.step import Iterate, StepProgram
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock

_LONG_STEP = 0.75
_SHORT_STEPS = np.geomspace(0.5, 1e-3, 16)
_MAX_TRIES = 4
# A step that HiGHS fails on leaves the plan as it was, so the next is likely to fail too.
_MAX_FAILURES = 3
# The share of the long steps over which their noise fades.
_NOISY_SHARE = 0.9
# How much of the last iteration's prices, and of its noise, carries over to the next.
_PRICE_MEMORY, _NOISE_MEMORY = 0.5, 0.8
# No constraint's share of a joint alpha falls below this part of an equal one, or it could never grow back.
_MIN_SHARE = 1e-6
# Each starts with the risk that it has, and this part of an equal share.
_FIRST_SHARE = 0.05
# The linearisation's risks drop negligible chances, so an iterate is kept only if they are this far inside alpha.
_MARGIN = 1e-7


class SequentialLP:
    def __init__(
        self, pool: Pool, grid: Discretisation | None, incumbent: Incumbent, pricer: Pricer, stake: float
    ) -> None:
        """`stake` is about the value that the limits cost."""
        self._pool, self._grid, self._incumbent = pool, grid, incumbent
        self._chance = chance = incumbent.chance
        self._program, self._tie_break = StepProgram(chance, pricer, stake), pricer.token_prices
        self._weights, self._shares = chance.problem.constraints.weights, chance.shares
        self._linearisation = linearise(pool, grid, self._weights)
        if chance.joint:
            self._alpha = float(chance.alpha)
            self._give_up_lost_scenarios()
            self._share_out(self._weights @ self._linearisation.risks + _FIRST_SHARE * chance.shares)
        self._risk_prices, self._use_prices = np.zeros((2, len(chance.shares)))
        self._amounts = pool.team.capped_amounts(pricer.use_scale)[pool.types]
        self._failures = 0
        self._best: Pool | None = None
        self.best_value = -math.inf
        self._keep_if_best()

    def run(self, long_steps: int, heat: float, rng: np.random.Generator, clock: Clock) -> None:
        """Long steps explore, and overshoot alpha a little. Ever shorter ones stay accurate, and end within it.

        `heat` is the size of the random errors in what each cohort first pays for risk. They set like agents apart, and
        shake off poor optima. The best iterate is offered to the incumbent, also if the clock stops the run.
        """
        began, noise = clock.elapsed, np.zeros((len(self._pool.sizes), len(self._shares)))
        for done in range(long_steps):
            # Leave time for the short steps. The first few steps may have had to compile, and say little about pace.
            pace = (clock.elapsed - began) / done if done > 3 else 0.0
            if clock.stop or self._failures == _MAX_FAILURES or clock.remaining < 1.2 * pace * len(_SHORT_STEPS):
                break
            noise = _NOISE_MEMORY * noise + math.sqrt(1 - _NOISE_MEMORY**2) * rng.normal(size=noise.shape)
            self._advance(_LONG_STEP, heat * max(0, 1 - done / long_steps / _NOISY_SHARE) * noise, clock)
        for step in _SHORT_STEPS:
            for _ in range(_MAX_TRIES):  # a step may be shortened only once the plan is close enough to alpha
                if not clock.stop and self._failures < _MAX_FAILURES:
                    self._advance(step, 0 * noise, clock)
                if self._chance.risk_ratio(self._linearisation.risks) <= 1 + step:
                    break
        if self._best and self.best_value > self._incumbent.value:
            self._incumbent.offer(self._best.policies())

    def _give_up_lost_scenarios(self) -> None:
        """A scenario that counts in full towards a joint alpha cannot count for more. The others share what is left."""
        chance, risks = self._chance, self._linearisation.risks
        lost = risks.sum(axis=1) >= 1
        if lost.any() and self._weights[lost].sum() < chance.alpha:
            self._alpha -= self._weights[lost].sum()
            self._weights = self._weights * ~lost
            self._linearisation = linearise(self._pool, self._grid, self._weights)

    def _share_out(self, wishes: Floats) -> None:
        wishes = np.maximum(wishes, _MIN_SHARE * self._chance.shares)
        self._shares = wishes * (self._alpha / wishes.sum())

    def _advance(self, step: float, errors: Floats, clock: Clock) -> None:
        pool, chance, slopes = self._pool, self._chance, self._linearisation.slopes
        constraints = pool.team.constraints[pool.types]
        use_prices = self._use_prices + self._tie_break
        risk_prices = np.take_along_axis(self._risk_prices * (1 + errors), constraints, axis=1)
        pool.respond(risk_prices * slopes + use_prices[constraints] * self._amounts)
        table_risk, table_use = pool.charges(slopes), pool.charges(self._amounts)
        table_value = pool.values - (table_risk * (self._risk_prices * errors)[pool.cohort]).sum(axis=1)
        mean_use = pool.sizes @ pool.per_cohort(table_use)
        iterate = Iterate(self._weights @ self._linearisation.risks, mean_use, table_value, table_risk, table_use)
        # Aim a little inside alpha, by more than the linearisation is likely to be wrong at the end.
        move = self._program.solve(pool, iterate, self._shares * (1 - step / 100), step, clock)
        if move is None:
            self._failures += 1
            return
        self._risk_prices = _PRICE_MEMORY * self._risk_prices + (1 - _PRICE_MEMORY) * move.risk_prices
        self._use_prices = _PRICE_MEMORY * self._use_prices + (1 - _PRICE_MEMORY) * move.use_prices
        if chance.joint:
            self._share_out(move.shares)
        pool.reweigh(move.weights)
        self._linearisation = linearise(pool, self._grid, self._weights)
        self._incumbent.log(pool.value, self._linearisation.risks)
        self._keep_if_best()

    def _keep_if_best(self) -> None:
        if self._chance.risk_ratio(self._linearisation.risks) <= 1 - _MARGIN and self._pool.value > self.best_value:
            self._best, self.best_value = copy.copy(self._pool), self._pool.value
