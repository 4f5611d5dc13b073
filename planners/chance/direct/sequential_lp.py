"""Direct's local search over mixtures: price, solve the step's LP, move, and keep the best iterate within alpha."""

import copy
import math

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.settings import MixingSettings
from mmdp_gym.planners.chance.direct.step import Iterate, StepProgram
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.risk.team_use import risks_and_variances
from mmdp_gym.runtime.clock import Clock

# The linearisation's risks drop negligible chances, so an iterate is kept only if they are this far inside alpha.
_MARGIN = 1e-7


class SequentialLP:
    def __init__(
        self,
        pool: Pool,
        grid: Discretisation,
        incumbent: Incumbent,
        pricer: Pricer,
        limit_cost: float,
        settings: MixingSettings,
    ) -> None:
        """`limit_cost` is about the value that the limits cost."""
        self._settings = settings
        self._pool = pool
        self._grid = grid
        self._incumbent = incumbent
        self._chance = chance = incumbent.chance
        self._program = StepProgram(chance, pricer, limit_cost, settings)
        self._tie_break = pricer.token_prices
        self._weights = chance.problem.constraints.weights
        self._shares = chance.shares
        self._linearise()
        if chance.joint:
            self._alpha = float(chance.alpha)
            self._give_up_lost_scenarios()
            self._share_out(self._weights @ self._risks + self._settings.first_alpha_share * chance.shares)
        self._risk_prices, self._use_prices = np.zeros((2, len(chance.shares)))
        self._amounts = pool.team.capped_amounts(pricer.use_scale)[pool.types]
        self._limit_cost = limit_cost
        self._failures = 0
        self.hurried = False
        self._best: Pool | None = None
        self.best_value = -math.inf
        self._keep_if_best()

    def run(self, long_steps: int, clock: Clock) -> None:
        """Long steps explore, and overshoot alpha a little. Ever shorter ones stay accurate, and end within it.

        The best iterate is offered to the incumbent, also if the clock stops the run.
        """
        began = clock.elapsed
        merits = [-math.inf] * self._settings.window
        for done in range(long_steps):
            pace = (clock.elapsed - began) / max(done, 1)
            self.hurried = clock.remaining < pace * (len(self._settings.short_steps) + self._settings.tries_per_step)
            if clock.stop or self.hurried or self._failures == self._settings.max_lp_failures:
                break
            self._advance(self._settings.long_step, clock)
            excess = self._weights @ self._risks - self._shares
            merits.append(max(merits[-1], self._pool.value - float(self._risk_prices @ np.maximum(excess, 0))))
            gain = merits[-1] - merits[-1 - self._settings.window]
            lag = self._incumbent.value - merits[-1]
            if gain <= max(self._settings.stall * self._limit_cost, lag / self._settings.windows_to_catch_up):
                break
        for step in self._settings.short_steps:
            # A step may be shortened only once the plan is close enough to alpha.
            for _ in range(self._settings.tries_per_step):
                if not clock.stop and self._failures < self._settings.max_lp_failures:
                    self._advance(step, clock)
                if self._chance.risk_ratio(self._risks) <= 1 + step:
                    break
        if self._best and self.best_value > self._incumbent.value:
            self._incumbent.offer(self._best.policies())

    def _linearise(self) -> None:
        """Find the plan's risks, and for each cohort and slot the risk if a member used it, up to a constant."""
        pool = self._pool
        grid = self._grid
        rows = np.repeat(np.arange(len(pool.sizes)), pool.sizes)
        self._slopes = grid.slopes(rows, pool.types, pool.per_cohort(pool.chances), self._weights)
        self._risks = grid.scenario_risks() if grid.exact else risks_and_variances(pool.policies())[0]

    def _give_up_lost_scenarios(self) -> None:
        """A scenario that counts in full towards a joint alpha cannot count for more. The others share what is left."""
        chance = self._chance
        risks = self._risks
        lost = risks.sum(axis=1) >= 1
        if lost.any() and self._weights[lost].sum() < chance.alpha:
            self._alpha -= self._weights[lost].sum()
            self._weights = self._weights * ~lost
            self._linearise()

    def _share_out(self, wishes: Floats) -> None:
        wishes = np.maximum(wishes, self._settings.min_alpha_share * self._chance.shares)
        self._shares = wishes * (self._alpha / wishes.sum())

    def _advance(self, step: float, clock: Clock) -> None:
        pool = self._pool
        chance = self._chance
        slopes = self._slopes
        constraints = pool.team.constraints[pool.types]
        use_prices = self._use_prices + self._tie_break
        risk_prices = self._risk_prices[constraints]
        pool.respond(risk_prices * slopes + use_prices[constraints] * self._amounts)
        table_risk = pool.charges(slopes)
        table_use = pool.charges(self._amounts)
        mean_use = pool.sizes @ pool.per_cohort(table_use)
        iterate = Iterate(self._weights @ self._risks, mean_use, pool.values, table_risk, table_use)
        # Aim a little inside alpha, by more than the linearisation is likely to be wrong at the end.
        move = self._program.solve(pool, iterate, self._shares * (1 - step / 100), step, clock)
        if move is None:
            self._failures += 1
            return
        self._risk_prices = (
            self._settings.price_memory * self._risk_prices + (1 - self._settings.price_memory) * move.risk_prices
        )
        self._use_prices = (
            self._settings.price_memory * self._use_prices + (1 - self._settings.price_memory) * move.use_prices
        )
        if chance.joint:
            self._share_out(move.shares)
        pool.reweigh(move.weights)
        self._linearise()
        self._incumbent.log(pool.value, self._risks)
        self._keep_if_best()

    def _keep_if_best(self) -> None:
        if self._chance.risk_ratio(self._risks) <= 1 - _MARGIN and self._pool.value > self.best_value:
            self._best = copy.copy(self._pool)
            self.best_value = self._pool.value
