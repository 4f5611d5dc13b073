"""Dynamic's search within Direct, and the bound."""

import itertools
import math
from functools import partial

from mmdp_gym.planners.chance.direct.annealing import Outcome
from mmdp_gym.planners.chance.direct.searches.base import Search, Shared, Step
from mmdp_gym.planners.chance.direct.searches.restarting import Restarting
from mmdp_gym.planners.chance.estimators import ExactEstimator
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.limit_search import LimitSearch
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.expectation.solver import ExpectationSolver
from mmdp_gym.runtime.clock import Clock


class Relaxing(Search[Outcome | None]):
    """It takes the very course that Dynamic takes, until it cannot catch up.

    It ends by proving the bound, which spares the other searches and can show that there is no plan. Where it is slow,
    it proves the bound sooner.
    """

    name = "relaxing"

    def __init__(self, shared: Shared, incumbent: Incumbent, annealing: Restarting) -> None:
        super().__init__(shared)
        self._annealing = annealing
        self._search = LimitSearch(incumbent, shared.solver, ExactEstimator(shared.chance), rest=shared.rest)
        self._solves = self._search.steps()
        rows = len(shared.problem.limits)
        self._solve_work = self._settings.solve_inductions * shared.type_work + self._settings.row_work * rows**2
        self._has_bound = False

    def potential(self, incumbent: Incumbent) -> float:
        return -math.inf if self._has_bound and self._is_minor(incumbent) else math.inf

    def next_steps(self, incumbent: Incumbent) -> list[Step[Outcome | None]]:
        """In rounds, it works only about as long as annealing's first run, whose plan may make it needless."""
        shared = self._shared
        solves = math.inf
        if not (shared.is_timed or shared.annealed) and self._annealing.is_promising(incumbent):
            solves = self._annealing.work // self._solve_work
        return [partial(self._step, solves)] if solves or not self._has_bound else []

    def take(self, result: Outcome | None) -> None:
        if result:
            self._shared.starts.append(result)

    @property
    def _is_slow(self) -> bool:
        return self._solve_work > self._shared.effort.minor_work

    @property
    def _bound_is_due(self) -> bool:
        """A time limit may well come before a costly search has ended."""
        is_costly = self._solve_work > self._settings.costly_work
        return is_costly and len(self._shared.annealed) > 0 and not self._has_bound

    def _is_minor(self, incumbent: Incumbent) -> bool:
        """It seldom adds more than a percent to an annealed plan, unless there is a budget."""
        if incumbent.best is None or self._shared.problem.is_budget.any():
            return False
        return self._is_slow and len(self._shared.annealed) > 0

    def _step(self, solves: float, incumbent: Incumbent, clock: Clock) -> Outcome | None:
        search = self._search
        search.incumbent = incumbent
        for done in itertools.count():
            if done == solves or self.is_done or self._is_minor(incumbent) or self._bound_is_due or clock.stop:
                break
            search.wanted = incumbent.value - self._shared.margin(incumbent)
            with self._capped(clock, trails=search.best is not incumbent.best) as search.clock:
                self.is_done = next(self._solves, True) is True
        if self.is_done:
            self._prove_bound(self._shared.solver, incumbent, clock)
            return self._start_for_mixing(incumbent)
        if not self._has_bound and (self._is_slow or self._bound_is_due or not incumbent.best):
            # With a solver of its own, so that the search keeps its course.
            self._prove_bound(ColumnGeneration().solver_for(self._shared.problem), incumbent, clock)
        return None

    def _prove_bound(self, solver: ExpectationSolver, incumbent: Incumbent, clock: Clock) -> None:
        if not (clock.stop or incumbent.is_unbeatable):
            is_capped = incumbent.best is not None and not self._shared.is_timed
            capped = clock.within(self._settings.max_seconds if is_capped else None)
            incumbent.prove_bound(solver, capped)
            self.was_cut_short |= capped.stop is not None and not clock.stop
        self._has_bound = True

    def _start_for_mixing(self, incumbent: Incumbent) -> Outcome | None:
        """While no plan is within alpha, mixing may be able to mend the safest."""
        start = self._search.best
        if incumbent.best is None and incumbent.safest:
            start = incumbent.safest[0]
        return Outcome(start, start.expected_value) if start else None
