"""Direct: maximise value subject to the exact violation probabilities themselves.

    max sum_i E[return_i]   s.t.   P(sum_i use_i > L_c) <= alpha_c  for each constraint c

Lowering a limit only moves the mean of use. Seeing the tail, a planner can also cut its spread, by making most agents
predictable when a limit is tight. The tail is linear in each agent's own distribution of use, with the convolution of
all the others as coefficients. So each iteration gives every agent its own price for each level of use, adds its best
response to a pool of policies, and moves the weights by an LP (sequential linear programming, with column generation).

The problem is not convex. The search has two starts, Dynamic's plan and a quick preallocation, and makes a short climb
from each. Both lie near saddle points or poor optima, so each restart shakes one with fading noise on the prices.
One restart also lets the risk rise well past alpha, and brings it back by degrees.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from itertools import chain, cycle, islice
from operator import attrgetter

import numpy as np

from mmdp_gym.checks import whole_number
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.direct.ascent import CALM, Ascent, Shake
from mmdp_gym.planners.chance.direct.pool import Pool
from mmdp_gym.planners.chance.direct.second_start import SMALL_TEAM, preallocated
from mmdp_gym.planners.chance.dynamic import LimitSearch
from mmdp_gym.planners.chance.estimators import ExactEstimator
from mmdp_gym.planners.chance.promise import ChancePlanner, Promise
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status

_HEATS = np.array([0.06, 0.15, 0.3])
_value = attrgetter("best_value")


@dataclass(frozen=True)
class Direct(ChancePlanner):
    """Optimises against the exact risk, and never earns less than Dynamic.

    Args:
        alpha: the most that each constraint's violation probability may be; one number, or one per constraint.
        joint: let alpha bound the probability of any violation in an episode instead, and spend it where it earns most.
        restarts: how often to shake a plan and search again. By default 2 or 3 times; for over 256 agents, never.
        seed: of that shaking.
    """

    name = "direct"
    description = "Risk within alpha, inside the optimisation"
    anytime = True
    _: KW_ONLY
    restarts: int | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.restarts is not None:
            whole_number("restarts", self.restarts, least=0)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        promise = self._promise(problem)
        search = LimitSearch(promise, ColumnGeneration(), ExactEstimator(promise), clock)
        search.run()
        status = Status.OPTIMAL if search.is_optimal else clock.stop or self._improve(promise, search, clock)
        return promise.plan(search.result(self.name), self.name, status, search.bound, search.history)

    def _improve(self, promise: Promise, search: LimitSearch, clock: Clock) -> Status:
        """Offer `search` a better plan. Where Dynamic found none within alpha, start from its nearest miss."""
        assert search.safest
        source, rng = search.source, np.random.default_rng(self.seed)
        starts, ascents = [search.best or search.safest[0]], []
        if safe := preallocated(promise.problem, clock):
            search.offer(safe)
            if len(safe.cohort_sizes) <= SMALL_TEAM and (promise.problem.n_agents <= SMALL_TEAM or search.best is safe):
                starts.append(safe)
        for start in starts:
            stake = max(abs(search.bound - start.expected_value), 1e-3 * source.pricer.value_scale)
            ascents.append(Ascent(Pool(source, start), promise, source.pricer, stake, rng))

        def record(value: float, risk: float) -> None:
            clock.record(search.history, value, search.bound, risk)

        finished = all(
            ascent.climb(shake, clock, record) for ascent, shake in self._climbs(ascents, promise.problem.n_agents)
        )
        if best := max(ascents, key=_value).best:
            search.offer(best.policies())
        return Status.CONVERGED if finished else clock.stop or Status.TIME_LIMIT

    def _climbs(self, ascents: list[Ascent], n_agents: int) -> Iterator[tuple[Ascent, Shake]]:
        """A quiet climb from each start, the better one first, and then the restarts. Dynamic's start is the first."""
        for ascent in sorted(ascents, key=_value, reverse=True):
            yield ascent, CALM
        # The larger the team, the less it pays for an agent to differ, and the more any noise costs.
        mild, warm, hot = _HEATS * min(1.0, 100 / n_agents)
        leader = max(ascents, key=_value)
        first_round = [(leader, Shake(warm)), (ascents[0], Shake(mild, looseness=1.0))]
        first_round += [(ascent, Shake(warm)) for ascent in ascents[1:] if ascent is not leader]
        later = ((max(ascents, key=_value), Shake(heat)) for heat in cycle((hot, mild, warm)))
        restarts = len(first_round) * (n_agents <= SMALL_TEAM) if self.restarts is None else self.restarts
        yield from islice(chain(first_round, later), restarts)
