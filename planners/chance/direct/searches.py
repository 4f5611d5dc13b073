"""The searches that Direct shares its time among. Each says what it hopes to reach, and what its next step costs."""

import math
from abc import ABC, abstractmethod
from operator import attrgetter

import numpy as np

from mmdp_gym.planners.chance.direct.annealing import Annealing, Outcome
from mmdp_gym.planners.chance.direct.discretisation import Discretisation, discretisations_for
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.sequential_lp import SequentialLP
from mmdp_gym.planners.chance.direct.settings import SETTINGS, Effort, Schedule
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

    def __init__(self, incumbent: Incumbent, effort: Effort, restarts: int | None, rng: np.random.Generator) -> None:
        self.incumbent, self.effort, self.restarts, self.rng = incumbent, effort, restarts, rng
        self.chance, self.problem = incumbent.chance, incumbent.chance.problem
        self.solver = ColumnGeneration()._solver(self.problem)
        self.pricer, self.free = self.solver.source.pricer, self.solver.source.free
        work = induction_work(self.problem)
        self.type_work, self.team_work = float(work.sum()), float(self.problem.type_counts @ work)
        self.starts: list[Outcome] = []
        self.annealed: list[tuple[float, Schedule]] = []
        self.mixed: list[float] = []
        self.mixing_gain = 0.0
        self.graph: tuple[TimeExpandedGraph, Discretisation] | None = None

        incumbent.bound_by(self.free)
        self.rest = offer_rest(incumbent, self.pricer)
        if incumbent.may_hold(self.free.use):
            incumbent.offer(self.pricer.policies_at(self.free.origin.prices))

    @property
    def margin(self) -> float:
        """A search that trails by less than this may yet win by luck."""
        value, bound = self.incumbent.value, self.incumbent.bound
        return min(SETTINGS.margin_of_gap * (bound - value), SETTINGS.margin_of_value * abs(value))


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
        self._shared, self._incumbent = shared, shared.incumbent
        self.spent, self.work_done, self.is_done, self.was_hurried = 0.0, 0.0, False, False

    @property
    def hope(self) -> float:
        """The value that it might reach, if all goes well."""
        return math.inf

    @property
    def least_work(self) -> float:
        """With time for less than this, the next step is not worth beginning."""
        return 0.0

    @property
    def weight(self) -> float:
        """Its claim on the time."""
        return SETTINGS.major_weight

    @abstractmethod
    def step(self, clock: Clock) -> None:
        """It ends early if the clock stops. Raises TooLargeError."""


class Relaxing(Search):
    """Dynamic's search, which takes the very course that it takes alone, until that looks hopeless."""

    name = "relaxing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._search = LimitSearch(shared.incumbent, shared.solver, ExactEstimator(shared.chance), rest=shared.rest)
        self._steps = self._search.steps()
        self.work = SETTINGS.solve_inductions * shared.type_work + SETTINGS.row_work * len(shared.problem.limits) ** 2

    @property
    def hope(self) -> float:
        """It seldom adds more than a percent to an annealed plan, unless there is a budget."""
        shared = self._shared
        is_minor = shared.annealed and self._incumbent.best and not shared.problem.constraints.cumulative.any()
        return -math.inf if self.is_done or (is_minor and self.work > shared.effort.minor_work) else math.inf

    def step(self, clock: Clock) -> None:
        search, incumbent = self._search, self._incumbent
        search.clock, search.wanted = clock, incumbent.value - self._shared.margin
        self.is_done = next(self._steps, True) is True
        if self.is_done and (start := search.best if incumbent.best else incumbent.safest and incumbent.safest[0]):
            self._shared.starts.append(Outcome(start, start.expected_value))


class Bounding(Search):
    """It earns nothing, but a low bound spares the other searches, and can prove that there is no plan."""

    name = "bounding"
    weight = 1.0

    def __init__(self, shared: Shared, relaxing: Relaxing) -> None:
        super().__init__(shared)
        self._relaxing, self.work = relaxing, relaxing.work

    @property
    def hope(self) -> float:
        return math.inf if self._relaxing.hope < 0 or not self._incumbent.best else -math.inf

    def step(self, clock: Clock) -> None:
        shared, self.is_done = self._shared, True
        solver = shared.solver if self._relaxing.is_done else ColumnGeneration()._solver(shared.problem)
        self._incumbent.prove_bound(solver, clock)


class Preallocating(Search):
    """The search of LDD+GAPS, which wins where risk is nearly worthless."""

    name = "preallocating"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._grants = shared.problem.n_agents * shared.problem.constraint_of.size
        self.work = SETTINGS.first_inductions * shared.type_work + SETTINGS.grant_work * self._grants
        self._safe: SafeStart | None = None
        self._values: list[float] = []
        self._is_stuck, self._mixed, self._reserve = False, -math.inf, 0.0

    @property
    def hope(self) -> float:
        shared, safe, values, is_tiny = self._shared, self._safe, self._values, self._grants <= SETTINGS.proven_grants
        if not safe:
            return -math.inf if self._is_stuck and self._incumbent.best and not is_tiny else math.inf
        if safe.bound <= self._incumbent.value:
            return safe.bound
        if is_tiny or len(values) <= shared.effort.trial_steps:
            return math.inf
        gain = SETTINGS.optimism * (values[-1] - values[max(1, len(values) - 1 - SETTINGS.recent_steps)])
        if safe.stage > 0:
            return min(safe.bound, safe.value + gain + shared.margin * SETTINGS.margin_per_stage**safe.stage)
        luck = shared.effort.first_stage_gain * (self._incumbent.bound - self._incumbent.value)
        return min(safe.bound, safe.value + gain + luck) + shared.mixing_gain

    @property
    def least_work(self) -> float:
        if self._safe or self._is_stuck:
            return self._reserve * SETTINGS.work_per_second
        return self.work - SETTINGS.overrun_work

    @property
    def weight(self) -> float:
        """It finds most of its value early, and leads at first on most problems. Outdoing annealing says more."""
        has_won = self._shared.annealed and self._values and self._values[-1] >= self._incumbent.value
        return SETTINGS.major_weight if has_won else 1.0

    def step(self, clock: Clock) -> None:
        if self._grants > SETTINGS.max_grants:
            raise TooLargeError
        stage = self._safe.stage if self._safe else 0
        if not self._safe:
            self._begin(clock)
        elif self._grants <= SETTINGS.proven_grants:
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
        self.is_done, self._is_stuck = self._is_stuck and not self._safe, not self._safe
        step_work = SETTINGS.request_work + SETTINGS.step_inductions * self._shared.team_work
        if math.isfinite(self._incumbent.clock.remaining):  # with many resources, that is far too high
            self._reserve = clock.elapsed / 2  # about what it takes to check an allocation and make its policies
            step_work = min(step_work, SETTINGS.step_growth * clock.elapsed * SETTINGS.work_per_second)
        self.work = math.inf if self._is_stuck else step_work


class TakingTurns(Search):
    """Builds the graphs, and then anneals: once quickly, and then in restarts."""

    name = "annealing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._annealing: Annealing | None = None
        self._rounds, self._round_work = SETTINGS.rounds[0], shared.team_work
        self.work = SETTINGS.graph_inductions * shared.type_work + self._run_work

    @property
    def hope(self) -> float:
        shared, merits = self._shared, [merit for merit, _ in self._shared.annealed]
        if len(merits) < 2 or shared.restarts is not None:
            return math.inf
        if _best_agree(merits) or _best_agree(shared.mixed):
            return -math.inf
        return max(merits) + shared.mixing_gain + shared.margin

    @property
    def least_work(self) -> float:
        return SETTINGS.hurried_share * self.work

    @property
    def weight(self) -> float:
        """There is little spread to cut in a budget, and following its totals is slow."""
        return 1.0 if self._shared.problem.constraints.cumulative.any() else SETTINGS.major_weight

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
            self._rounds = int(np.clip(min(SETTINGS.run_work / self._round_work, decisions), *SETTINGS.rounds))
            affordable = min(round(SETTINGS.restart_work / self._run_work), SETTINGS.max_restarts, decisions // 8)
            self.is_done = len(shared.annealed) > (affordable if shared.restarts is None else shared.restarts)
        self.work = self._run_work

    @property
    def _run_work(self) -> float:
        return (self._rounds + 2 * len(SETTINGS.first_paces)) * (self._round_work + SETTINGS.round_overhead)

    def _next_schedule(self) -> Schedule:
        """Each of the usual ones, and then variations on the one that did best."""
        runs = self._shared.annealed
        if len(runs) < len(SETTINGS.schedules):
            return SETTINGS.schedules[len(runs)]
        return Schedule(*max(runs)[1] * self._shared.rng.lognormal(0, SETTINGS.variation, len(Schedule._fields)))

    def _prepare(self, clock: Clock) -> None:
        shared, rest, pricer = self._shared, self._shared.rest.policies, self._shared.pricer
        team = TimeExpandedGraph(shared.problem, rest, clock)
        work_left = self._incumbent.clock.remaining * SETTINGS.work_per_second
        coarse, fine = discretisations_for(
            team, shared.chance, min(SETTINGS.grid_work, SETTINGS.grid_share * work_left)
        )
        if coarse.work > SETTINGS.max_round_work:
            raise TooLargeError
        shared.graph, self._round_work = (team, fine), coarse.work
        amounts = np.abs((shared.free.use - rest.expected_use) / pricer.use_scale).sum()
        gain = (shared.free.value - rest.expected_value) / amounts if amounts else 0.0
        gain = max(gain, pricer.value_scale / shared.problem.horizon / 100)
        self._annealing = Annealing(team, (coarse, fine), self._incumbent, gain, pricer.token_prices, shared.rng)


class Mixing(Search):
    """Spends what the other searches' plans leave of alpha, best plan first."""

    name = "mixing"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        self._tried: list[float] = []

    @property
    def work(self) -> float:  # type: ignore[override]
        return len(SETTINGS.short_steps) * 2 * self._step_work

    @property
    def hope(self) -> float:
        shared = self._shared
        if not (shared.graph and shared.starts) or shared.chance.at_risk.sum() > SETTINGS.max_mixed_constraints:
            return -math.inf
        if self.work < SETTINGS.cheap_work or not self._incumbent.best:
            return math.inf
        if self.work > SETTINGS.mixing_work and math.isinf(self._incumbent.clock.remaining):
            return -math.inf
        gain = SETTINGS.mixing_optimism * shared.mixing_gain or shared.margin
        return max(start.merit for start in shared.starts) + gain

    @property
    def least_work(self) -> float:
        return SETTINGS.hurried_share * self.work

    def step(self, clock: Clock) -> None:
        shared = self._shared
        assert shared.graph
        shared.starts.sort(key=attrgetter("merit"))
        (start, merit), (team, grid) = shared.starts.pop(), shared.graph
        if any(math.isclose(start.expected_value, value) for value in self._tried):
            return  # on a small problem, several starts are often the same plan
        self._tried.append(start.expected_value)
        stake = max(abs(self._incumbent.bound - start.expected_value), 1e-3 * shared.pricer.value_scale)
        search = SequentialLP(Pool(team, start), grid, self._incumbent, shared.pricer, stake)
        search.run(min(int(SETTINGS.mixing_work / self._step_work), SETTINGS.long_steps), clock)
        self.was_hurried |= search.hurried
        shared.mixed.append(search.best_value)
        if len(start.weights) == len(start.cohort_sizes):
            shared.mixing_gain = max(shared.mixing_gain, search.best_value - max(merit, start.expected_value))

    @property
    def _step_work(self) -> float:
        assert self._shared.graph
        rows, blocks = self._shared.chance.at_risk.sum(), min(self._shared.problem.n_agents, SETTINGS.max_blocks)
        return float(2 * self._shared.graph[1].work + SETTINGS.entry_work * rows * (rows + blocks))


def all_searches(shared: Shared) -> list[Search]:
    relaxing = Relaxing(shared)
    return [TakingTurns(shared), Mixing(shared), relaxing, Bounding(shared, relaxing), Preallocating(shared)]


def _best_agree(values: list[float]) -> bool:
    """If the best three results are about the same, more runs would hardly find a better one."""
    best = sorted(values)[-3:]
    return len(best) == 3 and math.isclose(best[0], best[-1], rel_tol=SETTINGS.agreement)
