"""Direct: maximise value subject to the exact violation probabilities themselves.

    max sum_i E[return_i]   s.t.   P(sum_i use_i > L_c) <= alpha_c  for each constraint c

Lowering a limit only moves the mean of use. Seeing the tail, a planner can also cut its spread, by making most agents
predictable when a limit is tight. The tail is linear in each agent's own distribution of use, with the convolution of
all the others as coefficients. So each iteration gives every agent its own price for each level of use, adds its best
response to a pool of policies, and moves the weights by an LP (sequential linear programming, with column generation).

The problem is not convex. The search starts from Dynamic's plan and climbs to a local optimum; each restart shakes
the best plan with fading noise and climbs again.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from mmdp_gym.checks import whole_number
from mmdp_gym.plan import Plan, Status
from mmdp_gym.planners.base import Clock
from mmdp_gym.planners.chance import ChancePlanner, Promise
from mmdp_gym.planners.column_generation import ColumnGeneration
from mmdp_gym.planners.direct.ascent import Ascent
from mmdp_gym.planners.direct.pool import Pool
from mmdp_gym.planners.direct.team import Team
from mmdp_gym.planners.dynamic import LimitSearch
from mmdp_gym.planners.estimators import ExactEstimator
from mmdp_gym.policies import Policies
from mmdp_gym.problem import Problem
from mmdp_gym.risk.exact import team_use

_HEATS = (0.15, 0.06, 0.3)


@dataclass(frozen=True)
class Direct(ChancePlanner):
    """Optimises against the exact risk, and never earns less than Dynamic.

    Args:
        alpha: the most that each constraint's violation probability may be; one number, or one per constraint.
        joint: let alpha bound the probability of any violation in an episode instead, and spend it where it earns most.
        restarts: how often to shake the best plan and search again. More takes longer, and often earns a little more.
        seed: of that shaking.
    """

    name = "direct"
    _: KW_ONLY
    restarts: int = 2
    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("restarts", self.restarts, least=0)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        promise = self._promise(problem)
        search = LimitSearch(promise, ColumnGeneration(), ExactEstimator(promise), clock)
        search.run()
        start = search.best or (search.safest and search.safest[0])
        status = clock.stop
        if search.best and search.bound - search.best.expectations[0] <= 1e-9 * abs(search.bound):
            status = Status.OPTIMAL
        if start and not status:
            found = self._improve(start, promise, search, clock)
            status = clock.stop
            if found and promise.load(np.array([use.probability for use in team_use(found)])) <= 1:
                search.offer(found)
        return promise.plan(
            search.result(self.name), self.name, status or Status.CONVERGED, search.bound, search.history
        )

    def _improve(self, start: Policies, promise: Promise, search: LimitSearch, clock: Clock) -> Policies | None:
        pricer = search.source.pricer
        stake = max(abs(search.bound - start.expectations[0]), 1e-3 * pricer.value_scale)
        ascent = Ascent(Pool(Team(search.source), start), promise, pricer, stake, np.random.default_rng(self.seed))
        for climb in range(self.restarts + 1):
            if not clock.stop:
                ascent.climb(_HEATS[(climb - 1) % len(_HEATS)] if climb else 0.0, clock, search.history, search.bound)
        return ascent.best.policies() if ascent.best else None
