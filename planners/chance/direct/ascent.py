"""Direct's local search: price, solve the step's LP, move, and keep the best iterate that is within alpha."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.step import StepProgram
from mmdp_gym.planners.chance.direct.tangent import Tangent, tangent_at
from mmdp_gym.planners.chance.promise import Promise
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock

_LONG_STEP = 0.75
# What is left of a shake's heat, and of its looseness, at each long step.
_HEAT_LEFT = np.concatenate([np.linspace(1, 0, 100), np.zeros(8)])
_LOOSENESS_LEFT = np.interp(np.arange(len(_HEAT_LEFT)), [5, 30], [1, 0])
_LOOSE_RISK = 0.4
_MOST_TRIES = 4
_SHORT_STEPS = np.geomspace(0.5, 1e-3, 16)
# How much of the last iteration's prices, and of its noise, carries over to the next.
_PRICE_MEMORY, _NOISE_MEMORY = 0.5, 0.8


class Shake(NamedTuple):
    heat: float = 0.0
    """The size of the noise on the prices."""
    looseness: float = 0.0
    """How far to aim past alpha, from 0 to 1 at `_LOOSE_RISK`.

    Where use is nearly certain, the holder of a unit pays only about alpha times what a newcomer would, and never
    makes way for a better one. At a risk near a half they pay alike.
    """


CALM = Shake()


class Ascent:
    def __init__(self, start: Pool, promise: Promise, pricer: Pricer, stake: float, rng: np.random.Generator) -> None:
        self._promise, self._rng = promise, rng
        self._program = StepProgram(promise, pricer, stake)
        self._tie_break = pricer.token_prices
        self._pool, self._tangent, self._shares = start, tangent_at(start), promise.shares
        self._prices = np.zeros((2, len(promise.shares)))
        self._noise = np.zeros((len(start.team.sizes), len(promise.shares)))
        self._base = copy.copy(start), self._tangent, self._shares
        self.best: Pool | None = None
        self.best_value = -math.inf
        self._keep_if_best()

    def climb(self, shake: Shake, clock: Clock, record: Callable[[float, float], None]) -> bool:
        """Go on from the best plan so far. Returns whether there was time for all of it.

        Long steps explore while the shake fades; they overshoot alpha a little. Ever shorter steps then
        follow their tangents closely, and so end within it.
        """
        pool, self._tangent, self._shares = self._base
        self._pool, began = copy.copy(pool), clock.elapsed

        def advance(step: float, faded: Shake) -> None:
            self._advance(step, faded, clock)
            record(self._pool.value, self._promise.risk(self._tangent.risk))

        hurried = False
        for done in range(0 if shake == CALM else len(_HEAT_LEFT)):
            # Leave time for the short steps. The first few steps may have had to compile, and say little about pace.
            pace = (clock.elapsed - began) / done if done > 3 else 0.0
            if hurried := bool(clock.stop) or clock.remaining < 1.2 * pace * len(_SHORT_STEPS):
                break
            advance(_LONG_STEP, Shake(shake.heat * _HEAT_LEFT[done], shake.looseness * _LOOSENESS_LEFT[done]))
        for step in _SHORT_STEPS:
            for _ in range(_MOST_TRIES):  # a step may be shortened only once the plan is close enough to alpha
                if not clock.stop:
                    advance(step, CALM)
                if self._promise.load(self._tangent.risk) <= 1 + step:
                    break
        return not (hurried or clock.stop)

    def _advance(self, step: float, shake: Shake, clock: Clock) -> None:
        pool, team, promise = self._pool, self._pool.team, self._promise
        jolts = self._jolts(self._tangent, shake.heat)
        risk_prices, use_prices = self._prices[0, :, None], (self._prices[1] + self._tie_break)[:, None]
        costs = [
            risk_prices[rows] * slopes + use_prices[rows] * use[:, None] + jolt
            for rows, slopes, use, jolt in zip(team.constraints, self._tangent.slopes, team.amounts, jolts, strict=True)
        ]
        pool.offer(team.improved(pool.heaviest_tables(), costs))
        values = pool.profiles.value - pool.charges(jolts).sum(axis=1)
        # Aim a little inside alpha, by more than the tangent is likely to be wrong at the end.
        aims = self._shares * (1 - step / 100)
        loosening = np.maximum(_LOOSE_RISK / self._shares, 1) ** shake.looseness
        move = self._program.solve(pool, values, self._tangent, aims * loosening, step, clock)
        if move is None:
            return
        self._prices = _PRICE_MEMORY * self._prices + (1 - _PRICE_MEMORY) * move.prices
        if promise.joint:
            shares = np.maximum(move.shares, 1e-6 * promise.shares)
            self._shares = shares * (promise.alpha / shares.sum())
        pool.reweigh(move.weights)
        self._tangent = tangent_at(pool)
        self._keep_if_best()

    def _jolts(self, tangent: Tangent, heat: float) -> list[Floats]:
        """Random errors in what each cohort pays for risk. They set like agents apart and shake off poor optima."""
        fresh = self._rng.normal(size=self._noise.shape)
        self._noise = _NOISE_MEMORY * self._noise + math.sqrt(1 - _NOISE_MEMORY**2) * fresh
        errors = heat * self._noise * self._prices[0]
        return [
            errors[:, rows, None] * slopes
            for rows, slopes in zip(self._pool.team.constraints, tangent.slopes, strict=True)
        ]

    def _keep_if_best(self) -> None:
        # The margin covers the rounding by which `exact_risk` may differ.
        if self._promise.load(self._tangent.risk) <= 1 - 1e-9 and self._pool.value > self.best_value:
            self.best, self.best_value = copy.copy(self._pool), self._pool.value
            self._base = self.best, self._tangent, self._shares
