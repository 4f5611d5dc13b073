"""The order of Direct's searches. Under a time limit, each may take only a share of the time that is left."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from mmdp_gym.planners.chance.direct.annealing import Annealing, Outcome, Schedule
from mmdp_gym.planners.chance.direct.budget import MAX_ROUND_WORK, QUICK_ROUNDS, SearchBudget
from mmdp_gym.planners.chance.direct.discretisation import Discretisation, discretisations_for
from mmdp_gym.planners.chance.direct.exhaustive import best_unmixed
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.sequential_lp import SequentialLP
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph, TooLargeError
from mmdp_gym.planners.chance.estimators import ExactEstimator
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.limit_search import LimitSearch, plan_at_rest
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.preallocation.safe_start import SafeStart, safe_start
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status

# Where refinements are slow, mixing pays only for a plan that spends less than this share of alpha.
_WELL_SPENT = 0.5
# Another start is a rival if it trails the best plan by less than both these shares: of the gap, and of the value.
_RIVAL_GAP, _RIVAL_VALUE = 0.2, 0.06
# The share of its value that a preallocation may still gain after its first stage.
_LATE_GAIN = 0.03
# The rest of the preallocation's time is for improving on its plan.
_PREALLOCATION_SHARE = 0.9
# For each search whose time does not follow from the size of the problem.
_MAX_SECONDS = 30.0
# With a smaller gap, a search that was left out could not have gained enough to mention.
_NOTABLE_GAP = 0.01


class SearchPortfolio:
    def __init__(self, incumbent: Incumbent, restarts: int | None, rng: np.random.Generator) -> None:
        self._incumbent, self._chance, self._rng = incumbent, incumbent.chance, rng
        self._problem = self._chance.problem
        self._solver = ColumnGeneration()._solver(self._problem)
        self._pricer = self._solver.source.pricer
        self._team: TimeExpandedGraph | None = None
        self._fine: Discretisation | None = None
        self._annealing: Annealing | None = None
        self._safe: SafeStart | None = None
        self._outcomes: list[Outcome] = []
        self._refined: list[Policies] = []
        self._cut_short: Status | None = None
        self._budget = SearchBudget(self._chance, restarts, work=math.inf)
        self.notes: list[str] = []

    def run(self) -> Status:
        self._find_safe_plan()
        self._stage(self._build_graph, 1.0)
        if self._annealing:
            self._stage(self._try_all, 1.0)
            self._stage(self._anneal_once, 0.5)
            self._stage(self._prove_bound, 0.15, capped=True)
            self._stage(self._restart, 0.5)
            self._stage(self._refine_annealed, 0.5, capped=True)
            self._stage(self._preallocate, 0.85, capped=True)
            self._stage(self._relax_limits, 1.0, capped=True)
        else:
            self._stage(self._relax_limits, 0.8 if self._team else 1.0)
            self._stage(self._prove_bound, 0.3)
            if self._incumbent.gap > _RIVAL_VALUE:
                self._stage(self._preallocate, 1.0, capped=True)
            if self._incumbent.best and self._incumbent.gap > _NOTABLE_GAP:
                self.notes.append("the team is too large for its agents to take turns, which might have earned more")
        return self._status()

    def _status(self) -> Status:
        clock = self._incumbent.clock
        if clock.stop or not (self._cut_short or (self._annealing and self._annealing.hurried)):
            return clock.stop or Status.CONVERGED
        if math.isfinite(clock.remaining):
            return Status.TIME_LIMIT
        self.notes.append(f"a search was cut short after about {_MAX_SECONDS:g} s; set time_limit to give it longer")
        return Status.ITERATION_LIMIT

    def _stage(self, search: Callable[[Clock], None], share: float, *, capped: bool = False) -> None:
        """A `capped` search gets only so long even without a time limit, if there is a plan already."""
        clock = self._incumbent.clock
        if clock.stop or self._incumbent.is_unbeatable:
            return
        capped = capped and math.isinf(clock.remaining) and self._incumbent.best is not None
        own = clock.within(_MAX_SECONDS if capped else share * clock.remaining)
        with self._incumbent.surviving():
            search(own)
        self._cut_short = own.stop or self._cut_short

    def _find_safe_plan(self) -> None:
        incumbent, free = self._incumbent, self._solver.source.free
        incumbent.bound_by(free)
        self._rest = plan_at_rest(self._pricer)
        if incumbent.may_hold(free.use):
            incumbent.offer(self._pricer.policies_at(free.origin.prices))
        if not incumbent.best and not incumbent.offer(self._rest):
            clock = incumbent.clock
            self._safe = safe_start(self._problem, clock.within(clock.remaining / 2))
            if self._safe:
                incumbent.offer(self._safe.policies())

    def _build_graph(self, clock: Clock) -> None:
        with suppress(TooLargeError):
            self._team = TimeExpandedGraph(self._problem, self._rest)
        grids = discretisations_for(self._team, self._chance) if self._team else None
        if not (self._team and grids and grids[0].work <= MAX_ROUND_WORK):
            return
        free, self._fine = self._solver.source.free, grids[1]
        self._budget = replace(self._budget, work=grids[0].work)
        amounts = np.abs((free.use - self._rest.expected_use) / self._pricer.use_scale).sum()
        gain = (free.value - self._rest.expected_value) / amounts if amounts else 0.0
        gain = max(gain, self._pricer.value_scale / self._problem.horizon / 100)
        self._annealing = Annealing(self._team, grids, self._incumbent, gain, self._pricer.token_prices, self._rng)

    def _try_all(self, clock: Clock) -> None:
        assert self._team
        if (best := best_unmixed(self._team, self._chance)) and self._incumbent.offer(best):
            self._outcomes.append(Outcome(best, best.expected_value, 0.0))

    def _anneal_once(self, clock: Clock) -> None:
        assert self._annealing
        self._outcomes.append(self._annealing.run(self._rest, Schedule(QUICK_ROUNDS), clock))

    def _prove_bound(self, clock: Clock) -> None:
        # With a solver of its own, so that Dynamic's search takes the very course that it takes alone.
        solver = ColumnGeneration()._solver(self._problem) if self._annealing else self._solver
        self._incumbent.prove_bound(solver, clock)

    def _restart(self, clock: Clock) -> None:
        assert self._annealing
        for schedule in self._budget.schedules:
            if clock.stop or self._incumbent.is_unbeatable:
                return
            self._outcomes.append(self._annealing.run(self._rest, schedule, clock))

    def _refine_annealed(self, clock: Clock) -> None:
        first, *others = sorted(self._outcomes, key=attrgetter("merit"), reverse=True)[: self._budget.refinements]
        self._refine(first.policies, first.risk_ratio, clock)
        # The more that mixing adds, the less does an unmixed plan's merit say about where it will end.
        least_merit = first.merit - (self._incumbent.value - first.merit)
        for outcome in others:
            if outcome.merit > least_merit:
                self._refine(outcome.policies, outcome.risk_ratio, clock)

    def _preallocate(self, clock: Clock) -> None:
        """Where risk is nearly worthless, the search of LDD+GAPS can do better than any of the above."""
        incumbent, safe = self._incumbent, self._safe or safe_start(self._problem, clock)
        if not safe:
            return
        search_clock = clock.within(_PREALLOCATION_SHARE * clock.remaining)
        self._improve(safe, search_clock)
        self._cut_short = search_clock.stop or self._cut_short
        if safe.value > incumbent.value:
            incumbent.offer(safe.policies())
        if safe.value >= self._least_start:
            if self._annealing and not clock.stop:
                self._annealing.run(safe.policies(), Schedule(QUICK_ROUNDS, begin=0.9), clock)
            self._refine(safe.policies(), 0.0, clock)

    def _improve(self, safe: SafeStart, clock: Clock) -> None:
        """For as long as the preallocation might yet beat the best plan."""
        best, budget, first_values = self._incumbent.value, self._budget, dict[int, float]()
        safe.improve(clock)
        while safe.bound > best and not (safe.done or clock.stop):
            first_values.setdefault(safe.stage, safe.value)
            if safe.stage == 0:
                is_hopeful = budget.waits_for_preallocation or self._is_rival(safe.value)
            else:
                is_rising = safe.stage == 1 or safe.value > first_values[safe.stage - 1]  # or only its bound moves
                is_hopeful = is_rising and safe.value >= best - _LATE_GAIN * abs(best)
            if not (is_hopeful or budget.proves_preallocation):
                break
            safe.improve(clock)
        if budget.proves_preallocation and safe.bound > best and self._is_rival(safe.value) and not clock.stop:
            safe.solve_if_tiny(clock)

    def _relax_limits(self, clock: Clock) -> None:
        incumbent = self._incumbent
        search = LimitSearch(incumbent, self._solver, ExactEstimator(self._chance))
        search.run(clock, self._least_start)
        self._cut_short = clock.stop or self._cut_short
        start = search.best if incumbent.best else incumbent.safest and incumbent.safest[0]
        if start and start.expected_value >= self._least_start:
            rest = incumbent.clock.within(0.7 * incumbent.clock.remaining)
            self._refine(start, 0.0, clock if self._annealing else rest)

    def _refine(self, start: Policies, risk_ratio: float, clock: Clock) -> None:
        """`risk_ratio` is the share of alpha that `start` is known to spend well."""
        incumbent = self._incumbent
        if not self._team or clock.stop or incumbent.is_unbeatable or any(_alike(start, one) for one in self._refined):
            return
        self._refined.append(start)
        if self._budget.refinements_are_slow and (
            _WELL_SPENT < risk_ratio <= 1 or not self._is_rival(start.expected_value)
        ):
            return
        stake = max(abs(incumbent.bound - start.expected_value), 1e-3 * self._pricer.value_scale)
        search = SequentialLP(Pool(self._team, start), self._fine, incumbent, self._pricer, stake)
        search.run(*self._budget.exploration, self._rng, clock)
        self._cut_short = clock.stop or self._cut_short

    def _is_rival(self, value: float) -> bool:
        return value >= self._least_rival

    @property
    def _least_rival(self) -> float:
        best, bound = self._incumbent.value, self._incumbent.bound
        return best if math.isinf(best) else best - min(_RIVAL_GAP * max(bound - best, 0), _RIVAL_VALUE * abs(best))

    @property
    def _least_start(self) -> float:
        """Where a refinement is cheap, even a poor start is worth one."""
        return -math.inf if self._budget.refinements_are_cheap else self._least_rival


def _alike(first: Policies, second: Policies) -> bool:
    """On a small problem, several starts are often the same plan."""
    return math.isclose(first.expected_value, second.expected_value) and np.allclose(
        first.expected_use, second.expected_use, atol=0
    )
