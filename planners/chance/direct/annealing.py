"""Direct's search among plans in which every agent follows one table: they take turns, and add a little risk on top.

The agents best-respond one after another to a price on each constraint's risk, and the prices follow the risk. On the
true risk alone this would freeze at once: the holder of a unit pays only about alpha times what a newcomer would, and
never makes way for a better one. So the search begins with soft limits, noisy prices and a risk far above alpha, where
all pay alike and can trade places, and hardens by degrees.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.planners.chance.direct.discretisation import Discretisation
from mmdp_gym.planners.chance.direct.rounds import Course, Rules, State
from mmdp_gym.planners.chance.direct.settings import AnnealingSettings, Schedule
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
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
        self._incumbent = incumbent
        self._chance = chance = incumbent.chance
        self._schedule = schedule
        self._rng = rng
        self._settings = settings
        self._rules = Rules(
            chance.shares,
            chance.at_risk,
            float(chance.alpha) if chance.joint else 0.0,
            chance.problem.constraints.weights.copy(),
            team.tie_break,
            float(schedule.ramp),
            settings.min_price,
            settings.max_given_up,
        )
        self.hurried = False

    def run(self, start: Policies, prices: Floats, rounds: int, clock: Clock, *, reheats: bool = False) -> Outcome:
        """`start` has one table for each cohort.

        If it `reheats`, it skips the first part of the schedule and so keeps some of `start`. It then needs the
        `reheating_prices` of the run that made that plan.
        """
        settings = self._settings
        choices = self._graph.choices_of(start)[start.first[start.cohort_of]]
        values, chances = self._graph.follow(self._types, choices)
        weights = self._rules.scenario_weights.copy()
        self._state = State(choices, chances, values, prices.copy(), np.empty(len(prices)), weights)
        searching = clock.within(clock.remaining * (1 - settings.settling_share))
        if not reheats:
            self._find_prices(searching)
        self.first_prices = self._state.prices.copy()

        cooling = searching.within(None)
        reheating_round = int(settings.reheating_point * rounds)
        if not reheats:
            self._cool(0, reheating_round, rounds, cooling)
        self.reheating_prices = self._state.prices.copy()
        self._cool(reheating_round, rounds, rounds, cooling)
        return self._settle(clock)

    @property
    def _batch(self) -> int:
        """How many rounds to take between two looks at the clock."""
        noise = len(self._types) * len(self._state.prices)
        return int(np.clip(self._settings.batch_work / (self._coarse.work + noise), 1, self._settings.max_batch))

    def _find_prices(self, clock: Clock) -> None:
        paces = np.array(self._settings.first_paces)
        for done in range(0, len(paces), self._batch):
            if not clock.stop and clock.elapsed < clock.remaining:
                batch = paces[done : done + self._batch]
                self._soft_rounds(np.zeros(len(batch)), batch, batch)

    def _cool(self, done: int, end: int, rounds: int, clock: Clock) -> None:
        """Take the rounds from `done` to `end`, of that many in all. It skips those for which the clock is too far."""
        settings = self._settings
        while done < end and not clock.stop:
            due = int(rounds * clock.elapsed / (clock.elapsed + clock.remaining))
            if due > done + settings.max_lag * rounds:
                self.hurried = True
                done = due
            numbers = np.arange(done, end)[: self._batch]
            if not len(numbers):
                return
            pace = settings.last_pace ** (numbers / rounds)
            self._soft_rounds(numbers / rounds, settings.price_rise * pace, settings.price_fall * pace)
            done = numbers[-1] + 1
        self.hurried |= done < end

    def _soft_rounds(self, along: Floats, rise: Floats, fall: Floats) -> None:
        """`along` has each round's share of the schedule."""
        chance = self._chance
        schedule = self._schedule
        softness = schedule.softness * (self._settings.last_softness / schedule.softness) ** along
        # Under a joint alpha there is one price, and only a part of the limits will bind.
        loose_risk = schedule.loose_risk * (max(1, chance.at_risk.sum() / 4) if chance.joint else 1)
        loosest = np.full(len(chance.at_risk), np.maximum(loose_risk / chance.alpha, 1))
        looseness = loosest ** np.maximum(0, 1 - along / self._settings.loose_share)[:, None]
        orders, noise = self._draws(schedule.noise * (1 - along))
        self._take(self._coarse, Course(orders, noise, softness, looseness, rise, fall))

    def _settle(self, clock: Clock) -> Outcome:
        """On the fine grid, raise the prices where the risk is over alpha until it is not, and nothing is gained."""
        settings = self._settings
        state = self._state
        kept = state.choices
        merit = -math.inf
        risk_ratio = math.inf
        overshoots = np.zeros(len(state.prices))
        nothing = np.zeros(1)
        no_looseness = np.ones((1, len(state.prices)))
        for done in range(settings.max_settling_rounds):
            if clock.stop:
                break
            softness = np.array([settings.last_softness * settings.hardening**done])
            risks = self._take(self._fine, Course(*self._draws(nothing), softness, no_looseness, nothing, nothing))
            value = float(state.values.sum())
            if self._chance.risk_ratio(risks) <= 1:
                if risk_ratio <= 1 and value <= merit:
                    break
                kept = state.choices.copy()
                merit = value
                risk_ratio = self._chance.risk_ratio(risks)
            elif risk_ratio > 1:
                merit = value - float(state.prices @ (np.maximum(state.risk_ratios - 1, 0) * self._chance.shares))
                risk_ratio = self._chance.risk_ratio(risks)
            is_over = state.risk_ratios > 1
            overshoots += is_over
            nudges = np.minimum(settings.first_nudge * settings.nudge_growth**overshoots, 1)
            state.prices[is_over] *= np.exp(nudges[is_over])
        policies = self._graph.unmixed(kept)
        if merit > self._incumbent.value or self._incumbent.best is None:
            self._incumbent.offer(policies)
        return Outcome(policies, merit)

    def _draws(self, deviations: Floats) -> tuple[Ints, NDArray[np.float32]]:
        """The `orders` and the `noise` of a course, with a round for each deviation."""
        n_agents = len(self._types)
        errors = np.empty((len(deviations), n_agents, len(self._state.prices)), np.float32)
        orders = np.empty((len(deviations), n_agents), np.int64)
        for done in range(len(deviations)):
            self._rng.standard_normal(dtype=np.float32, out=errors[done])
            orders[done] = self._rng.permutation(n_agents)
        choosers = orders[self._coarse.has_choice[self._types[orders]]].reshape(len(orders), -1)
        return choosers, np.exp(deviations.astype(np.float32)[:, None, None] * errors)

    def _take(self, grid: Discretisation, course: Course) -> Floats:
        """In each round every agent has a turn. Returns the last risks."""
        risks = grid.take_rounds(self._types, course, self._rules, self._state)
        self._incumbent.log(float(self._state.values.sum()), risks)
        return risks
