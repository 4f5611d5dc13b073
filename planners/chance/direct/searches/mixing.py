"""The sequential LP within Direct."""

import math
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from mmdp_gym.planners.chance.direct.annealing import Outcome
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.searches.base import Search, Shared, Step
from mmdp_gym.planners.chance.direct.sequential_lp import SequentialLP
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.runtime.clock import Clock


class _Mixed(NamedTuple):
    start: Outcome
    value: float


class Mixing(Search[_Mixed]):
    """Spends what the other searches' plans leave of alpha, best plan first."""

    name = "mixing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._tried: list[float] = []

    def potential(self, incumbent: Incumbent) -> float:
        return max((self._potential_of(start, incumbent) for start in self._shared.starts), default=-math.inf)

    def next_steps(self, incumbent: Incumbent) -> list[Step[_Mixed]]:
        starts = self._shared.starts
        starts.sort(key=attrgetter("merit"))
        most = math.inf if self._is_cheap else self._settings.mixing.costly_runs
        steps: list[Step[_Mixed]] = []
        while starts and len(steps) < most and self._potential_of(starts[-1], incumbent) > incumbent.value:
            start = starts.pop()
            # On a small problem, several starts are often the same plan.
            if not any(math.isclose(start.policies.expected_value, value) for value in self._tried):
                self._tried.append(start.policies.expected_value)
                steps.append(partial(self._run, start, self._shared.scales()))
        self._shared.unfinished_mixes = len(steps)
        return steps

    def take(self, result: _Mixed) -> None:
        shared = self._shared
        policies, merit = result.start
        shared.unfinished_mixes -= 1
        shared.mixed.append(result.value)
        if len(policies.weights) == len(policies.cohort_sizes):
            shared.mixing_gain = max(shared.mixing_gain, result.value - max(merit, policies.expected_value))

    @property
    def least_work(self) -> float:
        return self._settings.hurried_share * self._run_work

    @property
    def _step_work(self) -> float:
        shared = self._shared
        if not shared.graph:
            return math.inf
        rows = shared.chance.at_risk.sum()
        blocks = min(shared.problem.n_agents, self._settings.mixing.max_blocks)
        return float(2 * shared.graph[1].work + self._settings.entry_work * rows * (rows + blocks))

    @property
    def _run_work(self) -> float:
        return 2 * len(self._settings.mixing.short_steps) * self._step_work

    @property
    def _is_cheap(self) -> bool:
        return self._run_work < self._settings.cheap_work

    def _potential_of(self, start: Outcome, incumbent: Incumbent) -> float:
        shared = self._shared
        settings = self._settings.mixing
        if not shared.graph or shared.chance.at_risk.sum() > settings.max_mixed_constraints:
            return -math.inf
        if self._is_cheap or not incumbent.best:
            return math.inf
        if self._run_work > settings.mixing_work and not shared.is_timed:
            return -math.inf
        return start.merit + (settings.mixing_optimism * shared.mixing_gain or shared.margin(incumbent))

    def _run(self, start: Outcome, pricer: Pricer, incumbent: Incumbent, clock: Clock) -> _Mixed:
        assert self._shared.graph
        graph, grid = self._shared.graph
        settings = self._settings.mixing
        limit_cost = max(abs(incumbent.bound - start.policies.expected_value), 1e-3 * pricer.value_scale)
        pool = Pool(graph, start.policies, settings)
        search = SequentialLP(pool, grid.for_one_run(), incumbent, pricer, limit_cost, settings)
        search.run(min(int(settings.mixing_work / self._step_work), settings.long_steps), clock)
        if search.hurried:
            self.was_cut_short = True
        return _Mixed(start, search.best_value)
