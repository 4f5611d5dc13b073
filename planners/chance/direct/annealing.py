"""Direct's search among plans in which every agent follows one table: they take turns, and add a little risk on top.

The agents best-respond one after another to a price on each constraint's risk, and the prices follow the risk. On the
true risk alone this would freeze at once: the holder of a unit pays only about alpha times what a newcomer would, and
never makes way for a better one. So the search begins with soft limits, noisy prices and a risk far above alpha, where
all pay alike and can trade places, and hardens by degrees.
"""

import math
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.settings import AnnealingSettings, Schedule
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.planners.chance.direct.turn_taking import softened
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock


class Outcome(NamedTuple):
    policies: Policies
    merit: float
    """The value, less what the last prices say that any risk over alpha would cost to shed."""


class Team(NamedTuple):
    """What all runs read. `types` and `tie_break` have a row for each agent."""

    graph: TimeExpandedGraph
    coarse: Discretisation
    fine: Discretisation
    types: Ints
    tie_break: Floats

    @classmethod
    def of(cls, graph: TimeExpandedGraph, coarse: Discretisation, fine: Discretisation, token_prices: Floats) -> "Team":
        types = graph.problem.type_of.astype(np.int64)
        return cls(graph, coarse, fine, types, (token_prices[graph.constraints] * graph.amounts)[types])


class Annealing:
    """One run, which offers its plan to the incumbent.

    Attributes:
        first_prices: the prices that its first rounds found, which a later run can begin with.
        reheating_prices: those that it had at the point from which a later run can reheat its plan.
        hurried: whether a time limit has shortened it.
    """

    def __init__(
        self,
        team: Team,
        incumbent: Incumbent,
        schedule: Schedule,
        rng: np.random.Generator,
        settings: AnnealingSettings,
    ) -> None:
        self._graph = team.graph
        self._coarse = team.coarse.for_one_run()
        self._fine = team.fine.for_one_run()
        self._types = team.types
        self._tie_break = team.tie_break
        self._incumbent = incumbent
        self._chance = incumbent.chance
        self._schedule = schedule
        self._rng = rng
        self._settings = settings
        self.hurried = False

    def run(self, start: Policies, prices: Floats, rounds: int, clock: Clock, *, reheats: bool = False) -> Outcome:
        """`start` has one table for each cohort.

        If it `reheats`, it skips the first part of the schedule and so keeps some of `start`. It then needs the
        `reheating_prices` of the run that made that plan.
        """
        settings = self._settings
        self._choices = self._graph.choices_of(start)[start.first[start.cohort_of]]
        self._values, self._chances = self._graph.follow(self._types, self._choices)
        self._prices = prices.copy()
        self._weights = self._chance.problem.constraints.weights
        searching = clock.within(clock.remaining * (1 - settings.settling_share))
        for pace in () if reheats else settings.first_paces:
            if not clock.stop and searching.elapsed < searching.remaining:
                self._prices *= np.exp(pace * self._soft_round(0.0))
        self.first_prices = self._prices.copy()
        self.reheating_prices = self.first_prices

        began = clock.elapsed
        seconds = searching.remaining
        reheating_round = int(settings.reheating_point * rounds)
        for done in range(reheating_round if reheats else 0, rounds):
            if done == reheating_round:
                self.reheating_prices = self._prices.copy()
            spent = (clock.elapsed - began) / seconds if seconds else 1.0
            self.hurried |= spent > (done + 1) / rounds
            if clock.stop or spent >= 1:
                break
            along = done / rounds if spent <= (done + 1) / rounds else spent
            excess = self._soft_round(along)
            paces = np.where(excess > 0, settings.price_rise, settings.price_fall) * settings.last_pace**along
            self._prices *= np.exp(paces * excess)
        return self._settle(clock)

    def _soft_round(self, along: float) -> Floats:
        """Returns the logarithm of risk over aim, within -1 and 1."""
        chance = self._chance
        schedule = self._schedule
        softness = schedule.softness * (self._settings.last_softness / schedule.softness) ** along
        risks = self._round(self._coarse, softness, schedule.noise * (1 - along))
        # Under a joint alpha there is one price, and only a part of the limits will bind.
        loose_risk = schedule.loose_risk * (max(1, chance.at_risk.sum() / 4) if chance.joint else 1)
        looseness = np.maximum(loose_risk / chance.alpha, 1) ** max(0, 1 - along / self._settings.loose_share)
        excess: Floats = np.log(np.clip(self._risk_ratios(risks) / looseness, 1 / math.e, math.e))
        return excess

    def _settle(self, clock: Clock) -> Outcome:
        """On the fine grid, raise the prices where the risk is over alpha until it is not, and nothing is gained."""
        kept = self._choices
        merit = -math.inf
        risk_ratio = math.inf
        overshoots = np.zeros(len(self._prices))
        for done in range(self._settings.max_settling_rounds):
            if clock.stop:
                break
            risks = self._round(self._fine, self._settings.last_softness * self._settings.hardening**done, 0.0)
            value = float(self._values.sum())
            risk_ratios = self._risk_ratios(risks)
            if self._chance.risk_ratio(risks) <= 1:
                if risk_ratio <= 1 and value <= merit:
                    break
                kept = self._choices.copy()
                merit = value
                risk_ratio = self._chance.risk_ratio(risks)
            elif risk_ratio > 1:
                merit = value - float(self._prices @ (np.maximum(risk_ratios - 1, 0) * self._chance.shares))
                risk_ratio = self._chance.risk_ratio(risks)
            overshoots += risk_ratios > 1
            nudges = np.minimum(self._settings.first_nudge * self._settings.nudge_growth**overshoots, 1)
            self._prices *= np.exp(np.where(risk_ratios > 1, nudges, 0))
        policies = self._graph.unmixed(kept)
        if merit > self._incumbent.value or self._incumbent.best is None:
            self._incumbent.offer(policies)
        return Outcome(policies, merit)

    def _risk_ratios(self, risks: Floats) -> Floats:
        """By constraint, risk over alpha. In joint mode this also gives up the scenarios that already count in full."""
        chance = self._chance
        weights = self._chance.problem.constraints.weights
        if not chance.joint:
            return chance.per_constraint(risks) / chance.alpha
        sums = risks.sum(axis=1)
        worst_first = np.argsort(-sums, kind="stable")
        given_up = np.empty(len(sums), np.bool_)
        affordable = weights[worst_first].cumsum() <= self._settings.max_given_up * chance.alpha
        given_up[worst_first] = affordable & (sums[worst_first] >= 1)
        self._weights = weights * ~given_up
        return np.full(risks.shape[1], self._weights @ sums / (chance.alpha - weights[given_up].sum()))

    def _round(self, grid: Discretisation, softness: float, noise: float) -> Floats:
        """Every agent has a turn, in random order. Returns the risks."""
        if not self._chance.joint and self._chance.at_risk.any():
            shares = self._chance.shares
            mean_cost = np.mean(self._prices * shares, where=self._chance.at_risk)
            self._prices = np.maximum(self._prices, self._settings.min_price * mean_cost / shares)
        curves = softened(grid.curves(self._weights), softness * grid.typical, self._schedule.ramp / grid.typical)
        errors = self._rng.standard_normal((len(self._types), len(self._prices)), dtype=np.float32)
        prices = self._prices * np.exp(noise * errors)
        order = self._rng.permutation(len(self._types))
        responding = self._choices, self._values
        grid.take_turns(order, self._types, curves, prices, self._tie_break, self._chances, responding)
        risks = grid.scenario_risks()
        self._incumbent.log(float(self._values.sum()), risks)
        return risks
