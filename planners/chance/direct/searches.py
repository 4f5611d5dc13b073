"""The searches that Direct shares its time among. Each says what value it might reach, and what its next step costs."""

import math
from abc import ABC, abstractmethod
from operator import attrgetter

import numpy as np

from mmdp_gym.planners.chance.direct.annealing import Annealing, Outcome
from mmdp_gym.planners.chance.direct.discretisation import Discretisation, discretisations_for
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.sequential_lp import SequentialLP
from mmdp_gym.planners.chance.direct.settings import Effort, Schedule, Settings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph, TooLargeError
from mmdp_gym.planners.chance.estimators import ExactEstimator
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.limit_search import LimitSearch, offer_rest
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.preallocation.allocation_model import induction_work
from mmdp_gym.planners.preallocation.safe_start import SafeStart, safe_start
from mmdp_gym.runtime.clock import Clock


class Shared:
    """What the searches have in common. Making it offers the first two plans: without limits, and at rest.

    Attributes:
        type_work, team_work: of one backward induction for each type, and for each agent.
        starts: the plans that wait to be mixed.
        annealed, mixed: the merit and the schedule of each run of annealing, and the value of each run of mixing.
        mixing_gain: the most that mixing has added to a plan without mixtures.
        graph: the team's graphs and their fine grid, once they are built.
    """

    def __init__(
        self, incumbent: Incumbent, settings: Settings, effort: Effort, restarts: int | None, rng: np.random.Generator
    ) -> None:
        self.incumbent = incumbent
        self.effort = effort
        self.restarts = restarts
        self.rng = rng
        self.settings = settings
        self.chance = incumbent.chance
        self.problem = incumbent.chance.problem
        self.solver = ColumnGeneration().solver_for(self.problem)
        self.pricer = self.solver.source.pricer
        self.free = self.solver.source.free
        work = induction_work(self.problem)
        self.type_work = float(work.sum())
        self.team_work = float(self.problem.type_counts @ work)
        self.starts: list[Outcome] = []
        self.annealed: list[tuple[float, Schedule]] = []
        self.mixed: list[float] = []
        self.mixing_gain = 0.0
        self.graph: tuple[TimeExpandedGraph, Discretisation] | None = None

        incumbent.bound_without_limits(self.solver.source)
        self.rest = offer_rest(incumbent, self.pricer)
        if incumbent.may_hold(self.free.use):
            incumbent.offer(self.pricer.policies_at(self.free.origin.prices))

    @property
    def margin(self) -> float:
        """A search that trails by less than this may yet win by chance."""
        value = self.incumbent.value
        bound = self.incumbent.bound
        return min(self.settings.margin_of_gap * (bound - value), self.settings.margin_of_value * abs(value))


class Search(ABC):
    """Offers its plans to the incumbent.

    Attributes:
        work: about how many numbers the next step reads.
        spent, work_done: the seconds that it has had, and the estimates of its steps so far.
        is_done: whether it has no step left.
        was_hurried: whether it shortened a step so as to end in time.
    """

    name: str
    work: float

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._incumbent = shared.incumbent
        self._settings = shared.settings
        self.spent = 0.0
        self.work_done = 0.0
        self.is_done = False
        self.was_hurried = False

    @property
    def potential(self) -> float:
        """The value that it might reach, if all goes well."""
        return math.inf

    @property
    def least_work(self) -> float:
        """With time for less than this, the next step is not worth beginning."""
        return 0.0

    @property
    def weight(self) -> float:
        """Its claim on the time."""
        return self._settings.major_weight

    @abstractmethod
    def step(self, clock: Clock) -> None:
        """It ends early if the clock stops. Raises TooLargeError."""


class Relaxing(Search):
    """Dynamic's search, which takes the very course that it takes alone, until that cannot catch up."""

    name = "relaxing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._search = LimitSearch(shared.incumbent, shared.solver, ExactEstimator(shared.chance), rest=shared.rest)
        self._steps = self._search.steps()
        self.work = (
            self._settings.solve_inductions * shared.type_work
            + self._settings.row_work * len(shared.problem.limits) ** 2
        )

    @property
    def potential(self) -> float:
        """It seldom adds more than a percent to an annealed plan, unless there is a budget."""
        shared = self._shared
        is_minor = (
            bool(shared.annealed)
            and self._incumbent.best is not None
            and not shared.problem.constraints.cumulative.any()
        )
        return -math.inf if self.is_done or (is_minor and self.work > shared.effort.minor_work) else math.inf

    def step(self, clock: Clock) -> None:
        search = self._search
        incumbent = self._incumbent
        search.clock = clock
        search.wanted = incumbent.value - self._shared.margin
        self.is_done = next(self._steps, True) is True
        start = search.best
        if incumbent.best is None:
            start = incumbent.safest[0] if incumbent.safest else None
        if self.is_done and start:
            self._shared.starts.append(Outcome(start, start.expected_value))


class Bounding(Search):
    """It earns nothing, but a low bound spares the other searches, and can prove that there is no plan."""

    name = "bounding"
    weight = 1.0

    def __init__(self, shared: Shared, relaxing: Relaxing) -> None:
        super().__init__(shared)
        self._relaxing = relaxing
        self.work = relaxing.work

    @property
    def potential(self) -> float:
        return math.inf if self._relaxing.potential < 0 or not self._incumbent.best else -math.inf

    def step(self, clock: Clock) -> None:
        shared = self._shared
        self.is_done = True
        solver = shared.solver if self._relaxing.is_done else ColumnGeneration().solver_for(shared.problem)
        self._incumbent.prove_bound(solver, clock)


class Preallocating(Search):
    """The search of LDD+GAPS, which wins where risk is nearly worthless."""

    name = "preallocating"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._grants = shared.problem.n_agents * shared.problem.constraint_of.size
        self.work = self._settings.first_inductions * shared.type_work + self._settings.grant_work * self._grants
        self._safe: SafeStart | None = None
        self._values: list[float] = []
        self._is_stuck = False
        self._mixed = -math.inf
        self._reserve = 0.0

    @property
    def potential(self) -> float:
        shared = self._shared
        safe = self._safe
        values = self._values
        is_tiny = self._grants <= self._settings.proven_grants
        if not safe:
            return -math.inf if self._is_stuck and self._incumbent.best and not is_tiny else math.inf
        if safe.bound <= self._incumbent.value:
            return safe.bound
        if is_tiny or len(values) <= shared.effort.trial_steps:
            return math.inf
        gain = self._settings.optimism * (values[-1] - values[max(1, len(values) - 1 - self._settings.recent_steps)])
        if safe.stage > 0:
            return min(safe.bound, safe.value + gain + shared.margin * self._settings.margin_per_stage**safe.stage)
        allowance = shared.effort.first_stage_gain * (self._incumbent.bound - self._incumbent.value)
        return min(safe.bound, safe.value + gain + allowance) + shared.mixing_gain

    @property
    def least_work(self) -> float:
        if self._safe or self._is_stuck:
            return self._reserve * self._settings.work_per_second
        return self.work - self._settings.overrun_work

    @property
    def weight(self) -> float:
        """It finds most of its value early, and leads at first on most problems. Outdoing annealing says more."""
        has_won = bool(self._shared.annealed) and bool(self._values) and self._values[-1] >= self._incumbent.value
        return self._settings.major_weight if has_won else 1.0

    def step(self, clock: Clock) -> None:
        if self._grants > self._settings.max_grants:
            raise TooLargeError
        stage = self._safe.stage if self._safe else 0
        if not self._safe:
            self._begin(clock)
        elif self._grants <= self._settings.proven_grants:
            self._safe.solve_exactly(clock)
            self.is_done = True
        elif len(self._values) > self._shared.effort.most_steps:
            self._safe.conclude(clock)
            self.is_done = True
        else:
            self._safe.improve(clock.within(self._incumbent.clock.remaining - self._reserve))
        if safe := self._safe:
            self._values.append(safe.value)
            self.is_done |= safe.done
            if safe.value > self._incumbent.value:
                self._incumbent.consider(safe.policies(), None, verified=True)
            is_rival = safe.value + self._shared.margin + self._shared.mixing_gain >= self._incumbent.value
            if (self.is_done or safe.stage > stage) and is_rival and safe.value > self._mixed:
                self._mixed = safe.value
                self._shared.starts.append(Outcome(safe.policies(), safe.value))

    def _begin(self, clock: Clock) -> None:
        """Where use is mandatory and a greedy packing fails, HiGHS is asked, but only after every other search."""
        self._safe = safe_start(self._shared.problem, clock, ask_highs=self._is_stuck)
        self.is_done = self._is_stuck and not self._safe
        self._is_stuck = not self._safe
        step_work = self._settings.request_work + self._settings.step_inductions * self._shared.team_work
        if math.isfinite(self._incumbent.clock.remaining):  # with many resources, that is far too high
            self._reserve = clock.elapsed / 2  # about what it takes to check an allocation and make its policies
            step_work = min(step_work, self._settings.step_growth * clock.elapsed * self._settings.work_per_second)
        self.work = math.inf if self._is_stuck else step_work


class TakingTurns(Search):
    """Builds the graphs, and then anneals: once quickly, and then in restarts."""

    name = "annealing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._annealing: Annealing | None = None
        self._rounds = self._settings.annealing.rounds[0]
        self._round_work = shared.team_work
        self.work = self._settings.graph_inductions * shared.type_work + self._run_work

    @property
    def potential(self) -> float:
        shared = self._shared
        merits = [merit for merit, _ in self._shared.annealed]
        if len(merits) < 2 or shared.restarts is not None:
            return math.inf
        if any(_best_agree(values, self._settings.annealing.agreement) for values in (merits, shared.mixed)):
            return -math.inf
        return max(merits) + shared.mixing_gain + shared.margin

    @property
    def least_work(self) -> float:
        return self._settings.hurried_share * self.work

    @property
    def weight(self) -> float:
        """There is little spread to cut in a budget, and following its totals is slow."""
        return 1.0 if self._shared.problem.constraints.cumulative.any() else self._settings.major_weight

    def step(self, clock: Clock) -> None:
        shared = self._shared
        if not self._annealing:
            self._prepare(clock)
        else:
            schedule = self._next_schedule()
            outcome = self._annealing.run(shared.rest.policies, schedule, self._rounds, clock)
            shared.starts.append(outcome)
            shared.annealed.append((outcome.merit, schedule))
            self.was_hurried = self._annealing.hurried
            decisions = 2 * shared.problem.n_agents * shared.problem.horizon  # a tiny problem has little to search
            self._rounds = int(
                np.clip(
                    min(self._settings.annealing.run_work / self._round_work, decisions),
                    *self._settings.annealing.rounds,
                )
            )
            affordable = min(
                round(self._settings.annealing.restart_work / self._run_work),
                self._settings.annealing.max_restarts,
                decisions // 8,
            )
            self.is_done = len(shared.annealed) > (affordable if shared.restarts is None else shared.restarts)
        self.work = self._run_work

    @property
    def _run_work(self) -> float:
        return (self._rounds + 2 * len(self._settings.annealing.first_paces)) * (
            self._round_work + self._settings.round_overhead
        )

    def _next_schedule(self) -> Schedule:
        """Each of the usual ones, and then variations on the one that did best."""
        runs = self._shared.annealed
        if len(runs) < len(self._settings.annealing.schedules):
            return self._settings.annealing.schedules[len(runs)]
        return Schedule(
            *max(runs)[1] * self._shared.rng.lognormal(0, self._settings.annealing.variation, len(Schedule._fields))
        )

    def _prepare(self, clock: Clock) -> None:
        shared = self._shared
        rest = self._shared.rest.policies
        pricer = self._shared.pricer
        team = TimeExpandedGraph(shared.problem, rest, clock, self._settings.graph)
        work_left = self._incumbent.clock.remaining * self._settings.work_per_second
        coarse, fine = discretisations_for(
            team,
            shared.chance,
            min(self._settings.graph.grid_work, self._settings.graph.grid_share * work_left),
            self._settings.graph,
        )
        if coarse.work > self._settings.graph.max_round_work:
            raise TooLargeError
        shared.graph = (team, fine)
        self._round_work = coarse.work
        amounts = np.abs((shared.free.use - rest.expected_use) / pricer.use_scale).sum()
        gain = (shared.free.value - rest.expected_value) / amounts if amounts else 0.0
        gain = max(gain, pricer.value_scale / shared.problem.horizon / 100)
        self._annealing = Annealing(
            team, (coarse, fine), self._incumbent, gain, pricer.token_prices, shared.rng, self._settings.annealing
        )


class Mixing(Search):
    """Spends what the other searches' plans leave of alpha, best plan first."""

    name = "mixing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._tried: list[float] = []

    @property
    def work(self) -> float:  # type: ignore[override]
        return len(self._settings.mixing.short_steps) * 2 * self._step_work

    @property
    def potential(self) -> float:
        shared = self._shared
        if (
            not (shared.graph and shared.starts)
            or shared.chance.at_risk.sum() > self._settings.mixing.max_mixed_constraints
        ):
            return -math.inf
        if self.work < self._settings.cheap_work or not self._incumbent.best:
            return math.inf
        if self.work > self._settings.mixing.mixing_work and math.isinf(self._incumbent.clock.remaining):
            return -math.inf
        gain = self._settings.mixing.mixing_optimism * shared.mixing_gain or shared.margin
        return max(start.merit for start in shared.starts) + gain

    @property
    def least_work(self) -> float:
        return self._settings.hurried_share * self.work

    def step(self, clock: Clock) -> None:
        shared = self._shared
        assert shared.graph
        shared.starts.sort(key=attrgetter("merit"))
        start, merit = shared.starts.pop()
        team, grid = shared.graph
        if any(math.isclose(start.expected_value, value) for value in self._tried):
            return  # on a small problem, several starts are often the same plan
        self._tried.append(start.expected_value)
        limit_cost = max(abs(self._incumbent.bound - start.expected_value), 1e-3 * shared.pricer.value_scale)
        search = SequentialLP(
            Pool(team, start, self._settings.mixing),
            grid,
            self._incumbent,
            shared.pricer,
            limit_cost,
            self._settings.mixing,
        )
        search.run(
            min(int(self._settings.mixing.mixing_work / self._step_work), self._settings.mixing.long_steps), clock
        )
        self.was_hurried |= search.hurried
        shared.mixed.append(search.best_value)
        if len(start.weights) == len(start.cohort_sizes):
            shared.mixing_gain = max(shared.mixing_gain, search.best_value - max(merit, start.expected_value))

    @property
    def _step_work(self) -> float:
        assert self._shared.graph
        rows = self._shared.chance.at_risk.sum()
        blocks = min(self._shared.problem.n_agents, self._settings.mixing.max_blocks)
        return float(2 * self._shared.graph[1].work + self._settings.entry_work * rows * (rows + blocks))


def all_searches(shared: Shared) -> list[Search]:
    relaxing = Relaxing(shared)
    return [TakingTurns(shared), Mixing(shared), relaxing, Bounding(shared, relaxing), Preallocating(shared)]


def _best_agree(values: list[float], agreement: float) -> bool:
    """If the best three results are about the same, more runs would hardly find a better one."""
    best = sorted(values)[-3:]
    return len(best) == 3 and math.isclose(best[0], best[-1], rel_tol=agreement)
