"""Direct's search among plans in which every agent follows one table: they take turns, and add a little risk on top.

The agents best-respond one after another to a price on each constraint's risk, and the prices follow the risk. On the
true risk alone this would freeze at once: the holder of a unit pays only about alpha times what a newcomer would, and
never makes way for a better one. So the search begins with soft limits, noisy prices and a risk far above alpha, where
all pay alike and can trade places, and hardens by degrees.
"""

import math
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.planners.chance.direct.turn_taking import softened
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock

# Softness is the width of a limit's foot, in typical amounts. It ends at this, and shrinks on while the plan settles.
_LAST_SOFTNESS, _HARDENING = 0.01, 0.7
# No limit's whole alpha costs less than this share of the mean. A slack limit would become free, and be crowded next.
_MIN_PRICE = 0.3
# The share of the rounds after which the aim is alpha itself.
_LOOSE_SHARE = 0.85
# The most that a round changes the logarithm of a price: while finding its size, and later. Prices fall more slowly
# than they rise, since a risk of 0 says nothing about how far off they are.
_FIRST_PACES = np.linspace(1, 0.4, 10)
_RISE, _FALL, _LAST_PACE = 0.6, 0.3, 0.5
_MAX_SETTLING_ROUNDS, _FIRST_NUDGE, _NUDGE_GROWTH = 60, 0.05, 1.5
# Under a time limit, the part of it that is kept for settling.
_SETTLING_SHARE = 0.3
# The part of a joint alpha that may go to scenarios which are given up whole.
_MAX_GIVEN_UP = 0.9


class Schedule(NamedTuple):
    """How a run begins. No one choice suits all problems, so restarts vary it."""

    rounds: int
    softness: float = 0.7
    noise: float = 0.25
    loose_risk: float = 0.4
    """The risk to aim at first. Above 1, the prices fall until the limits are broken as freely as in expectation."""
    ramp: float = 5.0
    """Each typical amount over a limit costs this many times as much as breaking it. Risk alone is flat up there, and
    the agents would give up on one limit and crowd into it."""
    begin: float = 0.0
    """How far along to begin, from 0 to 1. A late beginning keeps most of the plan that it starts from."""


class Outcome(NamedTuple):
    policies: Policies
    merit: float
    """The value, less what the last prices say that any risk over alpha would cost to shed."""
    risk_ratio: float


class Annealing:
    """Runs share the prices that they begin with, and offer their plans to the incumbent."""

    def __init__(
        self,
        team: TimeExpandedGraph,
        grids: tuple[Discretisation, Discretisation],
        incumbent: Incumbent,
        gain: float,
        token_prices: Floats,
        rng: np.random.Generator,
    ) -> None:
        """`gain` is about what a typical amount earns."""
        self._team, (self._coarse, self._fine), self._incumbent, self._rng = team, grids, incumbent, rng
        self._chance, self._types = incumbent.chance, team.problem.type_of.astype(np.int64)
        self._first_prices = np.full(len(token_prices), gain / Schedule(0).ramp)
        self._tie_break = (token_prices[team.constraints] * team.amounts)[self._types]
        self.hurried = False
        """Whether a time limit has shortened a run."""

    def run(self, start: Policies, schedule: Schedule, clock: Clock) -> Outcome:
        """`start` has one table for each cohort."""
        self._choices = self._team.choices_of(start)[start.first[start.cohort_of]]
        self._values, self._chances = self._team.follow(self._types, self._choices)
        self._prices, self._weights = self._first_prices.copy(), self._chance.problem.constraints.weights
        self._ramp = schedule.ramp
        for pace in _FIRST_PACES:
            if not clock.stop:
                self._prices *= np.exp(pace * self._soft_round(schedule, schedule.begin))
        if not schedule.begin:
            self._first_prices = self._prices.copy()

        began, seconds = clock.elapsed, clock.remaining * (1 - _SETTLING_SHARE)
        for done in range(schedule.rounds):
            spent = (clock.elapsed - began) / seconds if seconds else 1.0
            self.hurried |= spent > (done + 1) / schedule.rounds
            if clock.stop or spent >= 1:
                break
            along = done / schedule.rounds if spent <= (done + 1) / schedule.rounds else spent
            excess = self._soft_round(schedule, schedule.begin + (1 - schedule.begin) * along)
            self._prices *= np.exp(np.where(excess > 0, _RISE, _FALL) * _LAST_PACE**along * excess)
        return self._settle(clock)

    def _soft_round(self, schedule: Schedule, along: float) -> Floats:
        """Returns the logarithm of risk over aim, within -1 and 1."""
        chance, softness = self._chance, schedule.softness * (_LAST_SOFTNESS / schedule.softness) ** along
        risks = self._round(self._coarse, softness, schedule.noise * (1 - along))
        # Under a joint alpha there is one price, and only a part of the limits will bind.
        loose_risk = schedule.loose_risk * (max(1, chance.at_risk.sum() / 4) if chance.joint else 1)
        looseness = np.maximum(loose_risk / chance.alpha, 1) ** max(0, 1 - along / _LOOSE_SHARE)
        excess: Floats = np.log(np.clip(self._risk_ratios(risks) / looseness, 1 / math.e, math.e))
        return excess

    def _settle(self, clock: Clock) -> Outcome:
        """On the fine grid, raise the prices where the risk is over alpha until it is not, and nothing is gained."""
        kept, merit, risk_ratio, strikes = self._choices, -math.inf, math.inf, np.zeros(len(self._prices))
        for done in range(_MAX_SETTLING_ROUNDS):
            if clock.stop:
                break
            risks = self._round(self._fine, _LAST_SOFTNESS * _HARDENING**done, 0.0)
            value, risk_ratios = float(self._values.sum()), self._risk_ratios(risks)
            if self._chance.risk_ratio(risks) <= 1:
                if risk_ratio <= 1 and value <= merit:
                    break
                kept, merit, risk_ratio = self._choices.copy(), value, self._chance.risk_ratio(risks)
            elif risk_ratio > 1:
                merit = value - float(self._prices @ (np.maximum(risk_ratios - 1, 0) * self._chance.shares))
                risk_ratio = self._chance.risk_ratio(risks)
            strikes += risk_ratios > 1
            self._prices *= np.exp(np.where(risk_ratios > 1, np.minimum(_FIRST_NUDGE * _NUDGE_GROWTH**strikes, 1), 0))
        policies = self._team.unmixed(kept)
        if merit > self._incumbent.value or self._incumbent.best is None:
            self._incumbent.offer(policies)
        return Outcome(policies, merit, risk_ratio)

    def _risk_ratios(self, risks: Floats) -> Floats:
        """By constraint, risk over alpha. In joint mode this also gives up the scenarios that already count in full."""
        chance, weights = self._chance, self._chance.problem.constraints.weights
        if not chance.joint:
            return chance.per_constraint(risks) / chance.alpha
        sums = risks.sum(axis=1)
        worst_first, given_up = np.argsort(-sums, kind="stable"), np.empty(len(sums), np.bool_)
        affordable = weights[worst_first].cumsum() <= _MAX_GIVEN_UP * chance.alpha
        given_up[worst_first] = affordable & (sums[worst_first] >= 1)
        self._weights = weights * ~given_up
        return np.full(risks.shape[1], self._weights @ sums / (chance.alpha - weights[given_up].sum()))

    def _round(self, grid: Discretisation, softness: float, noise: float) -> Floats:
        """Every agent has a turn, in random order. Returns the risks."""
        if not self._chance.joint:
            shares = self._chance.shares
            mean_cost = np.mean(self._prices * shares, where=self._chance.at_risk)
            self._prices = np.maximum(self._prices, _MIN_PRICE * mean_cost / shares)
        curves = softened(grid.curves(self._weights), softness * grid.typical, self._ramp / grid.typical)
        errors = self._rng.standard_normal((len(self._types), len(self._prices)), dtype=np.float32)
        prices, order = self._prices * np.exp(noise * errors), self._rng.permutation(len(self._types))
        responding = self._choices, self._values
        grid.take_turns(order, self._types, curves, prices, self._tie_break, self._chances, responding)
        risks = grid.scenario_risks()
        self._incumbent.log(float(self._values.sum()), risks)
        return risks
