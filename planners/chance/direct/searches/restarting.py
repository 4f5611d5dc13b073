"""Annealing within Direct: the graphs, a quick first run, and then restarts in batches."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.direct.annealing import Annealing, Outcome, Team
from mmdp_gym.planners.chance.direct.discretisation import discretisations_for
from mmdp_gym.planners.chance.direct.searches.base import Search, Shared, Step
from mmdp_gym.planners.chance.direct.settings import Schedule
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph, TooLargeError
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.cores import thread_count


class _Run(NamedTuple):
    outcome: Outcome
    schedule: Schedule
    reheating_prices: Floats
    first_prices: Floats | None
    """None if it reheated a plan."""


class Restarting(Search[_Run | None]):
    """A batch goes by the batches before it, and each run has its own noise. So the cores change no result."""

    name = "annealing"

    def __init__(self, shared: Shared, restarts: int | None, seed: int | None) -> None:
        super().__init__(shared)
        self._restarts = restarts
        self._seeds = np.random.SeedSequence(seed)
        self._team: Team | None = None
        self._best: _Run | None = None
        self._first_prices = np.empty(0)
        self._fresh_merits: list[float] = []

    def potential(self, incumbent: Incumbent) -> float:
        shared = self._shared
        if len(shared.annealed) < 2 or self._restarts is not None:
            return math.inf
        if self._agree(self._fresh_merits, 3) or self._agree(shared.mixed, 3):
            return -math.inf
        return max(shared.annealed) + shared.mixing_gain + shared.margin(incumbent)

    def next_steps(self, incumbent: Incumbent) -> list[Step[_Run | None]]:
        if not self._team:
            return [partial(self._prepare, self._shared.scales())]
        if not self._best:
            return [self._first_run]
        shared = self._shared
        if self._restarts is None and shared.unfinished_mixes and self._agree(shared.mixed, 2):
            return []  # the next result of mixing may well end the restarts
        done = len(shared.annealed)
        # Batches grow with the runs so far. More at once would overshoot the point at which the best runs agree.
        size = min(2 * max(1, (done + 1) // 4), max(2, self._affordable), self._most_runs - done)
        return [self._restart(done + index, seed) for index, seed in enumerate(self._seeds.spawn(size))]

    def take(self, result: _Run | None) -> None:
        shared = self._shared
        assert self._team
        shared.graph = self._team.graph, self._team.fine
        if result:
            shared.starts.append(result.outcome)
            shared.annealed.append(result.outcome.merit)
            if not self._best or result.outcome.merit > self._best.outcome.merit:
                self._best = result
            if result.first_prices is not None:
                self._first_prices = result.first_prices
                self._fresh_merits.append(result.outcome.merit)
            self.is_done |= len(shared.annealed) == self._most_runs

    @property
    def work(self) -> float:
        """About how many numbers the next step reads."""
        graphs = 0.0 if self._team else self._settings.graph_inductions * self._shared.type_work
        return graphs + self._run_work

    @property
    def least_work(self) -> float:
        return self._settings.hurried_share * self.work

    @property
    def takes_much_memory(self) -> bool:
        return self._team is None

    @property
    def holds_the_gil(self) -> bool:
        return False

    @property
    def _round_work(self) -> float:
        return self._team.coarse.work if self._team else self._shared.team_work

    @property
    def _decisions(self) -> int:
        """A tiny problem has little to search."""
        return 2 * self._shared.problem.n_agents * self._shared.problem.horizon

    @property
    def _rounds(self) -> int:
        settings = self._settings.annealing
        if not self._best:
            return settings.rounds[0]
        return int(np.clip(min(settings.run_work / self._round_work, self._decisions), *settings.rounds))

    @property
    def _run_work(self) -> float:
        rounds = self._rounds + 2 * len(self._settings.annealing.first_paces)
        return rounds * (self._round_work + self._settings.round_overhead)

    @property
    def _affordable(self) -> int:
        settings = self._settings.annealing
        return min(round(settings.restart_work / self._run_work), settings.max_restarts, self._decisions // 8)

    @property
    def _most_runs(self) -> int:
        """Under a time limit the plan depends on the machine anyway, and further cores go to further restarts."""
        if self._restarts is not None:
            return 1 + self._restarts
        cores = min(thread_count(), self._settings.annealing.most_cores) if self._shared.is_timed else 1
        return 1 + cores * self._affordable

    def _agree(self, values: list[float], count: int) -> bool:
        """Whether so many of the best results are about the same. If three are, more runs would hardly do better."""
        best = sorted(values)[-count:]
        return len(best) == count and math.isclose(best[0], best[-1], rel_tol=self._settings.annealing.agreement)

    def _prepare(self, pricer: Pricer, incumbent: Incumbent, clock: Clock) -> _Run | None:
        """Build the graphs, and go on to the first run unless they show it to be costly."""
        shared = self._shared
        settings = self._settings.graph
        rest = shared.rest.policies
        graph = TimeExpandedGraph(shared.problem, rest, clock, settings)
        grid_work = min(settings.grid_work, settings.grid_share * clock.remaining * self._settings.work_per_second)
        coarse, fine = discretisations_for(graph, shared.chance, grid_work, settings)
        if coarse.work > settings.max_round_work:
            raise TooLargeError
        amounts = np.abs((shared.free.use - rest.expected_use) / pricer.use_scale).sum()
        gain_per_amount = (shared.free.value - rest.expected_value) / amounts if amounts else 0.0
        gain_per_amount = max(gain_per_amount, pricer.value_scale / shared.problem.horizon / 100)
        self._first_prices = np.full(len(shared.problem.limits), gain_per_amount / Schedule().ramp)
        self._team = Team.of(graph, coarse, fine, pricer.token_prices)
        return None if self.is_costly or clock.stop else self._first_run(incumbent, clock)

    def _first_run(self, incumbent: Incumbent, clock: Clock) -> _Run:
        rng = np.random.default_rng(self._seeds)
        return self._fresh(self._settings.annealing.schedules[0], rng)(incumbent, clock)

    def _restart(self, number: int, seed: np.random.SeedSequence) -> Step[_Run]:
        """Each of the usual schedules comes first. Then it reheats the best run and varies its schedule, by turns."""
        settings = self._settings.annealing
        rng = np.random.default_rng(seed)
        if number < len(settings.schedules):
            return self._fresh(settings.schedules[number], rng)
        best = self._best
        assert best
        if number % 2 and self._shared.mixing_gain <= settings.reheating_gain * abs(best.outcome.merit):
            return partial(self._run, best.outcome.policies, best.reheating_prices, best.schedule, rng, reheats=True)
        errors = rng.lognormal(0, settings.variation, len(best.schedule))
        return self._fresh(Schedule(*best.schedule * errors), rng)

    def _fresh(self, schedule: Schedule, rng: np.random.Generator) -> Step[_Run]:
        return partial(self._run, self._shared.rest.policies, self._first_prices, schedule, rng, reheats=False)

    def _run(
        self,
        start: Policies,
        prices: Floats,
        schedule: Schedule,
        rng: np.random.Generator,
        incumbent: Incumbent,
        clock: Clock,
        *,
        reheats: bool,
    ) -> _Run:
        assert self._team
        annealing = Annealing(self._team, incumbent, schedule, rng, self._settings.annealing)
        outcome = annealing.run(start, prices, self._rounds, clock, reheats=reheats)
        if annealing.hurried and not clock.interrupted:
            self.was_cut_short = True
        return _Run(outcome, schedule, annealing.reheating_prices, None if reheats else annealing.first_prices)
