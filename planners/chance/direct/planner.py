"""Direct: maximise value subject to the exact violation probabilities themselves.

    max sum_i E[return_i]   s.t.   P(sum_i use_i > L_c) <= alpha_c  for each constraint c

Lowering a limit only moves the mean of use. Seeing the tail, a planner can also cut its spread, by making most agents
predictable when a limit is tight. The tail is linear in each agent's own distribution of use, with the convolution of
all the others as coefficients. So each agent can be given its own price for each amount, and respond to that.

The problem is not convex. `annealing` searches among plans without mixtures, `sequential_lp` improves a plan by
mixing, and `portfolio` runs these and the other `searches` side by side.
"""

from dataclasses import KW_ONLY, dataclass

from mmdp_gym.checks import whole_number
from mmdp_gym.model.own_spending import has_own_spending
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.planners.chance.direct.settings import Settings
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock

# The note points to own spending for a team of up to this size, unless the gap leaves too little to gain.
_SMALL_TEAM = 50
_OPEN_GAP = 0.001


@dataclass(frozen=True)
class Direct(ChancePlanner):
    """The most value that it can find within alpha, with a proof of the risk and a bound on what is left to gain.

    It is the planner to use unless you have a reason not to. A safe plan comes first and is then improved, so any
    time limit is fine. It also runs the searches of Dynamic and of LDD+GAPS, for as long as they might do better.
    All run side by side, on the cores that the process may use. Under a budget, see `Problem.with_own_spending`.

    Example:
        ```python
        plan = Direct(alpha=0.01, joint=True, time_limit=30).plan(problem)
        print(plan.expected_value, plan.gap)
        ```

    Args:
        alpha: the most that each constraint's violation probability may be; one number, or one per constraint.
        joint: let alpha bound the probability of any violation in an episode instead, and spend it where it earns most.
        restarts: how often to anneal again with fresh noise. By default from 24 times for a small team to never for a
            huge one, and under a time limit that often for each of up to four cores. With 0 you ask for a quick answer,
            and the other searches give up sooner too.
        seed: of that noise. Without a time limit one seed gives one plan on any number of cores, unless the status
            says that a search was cut short.
        time_limit: in seconds; the best verified plan so far is then returned.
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
        return self._plan_with(Settings(), problem, clock)

    def _plan_with(self, settings: Settings, problem: Problem, clock: Clock) -> Plan:
        from mmdp_gym.planners.chance.direct.portfolio import SearchPortfolio  # it loads numba

        incumbent = Incumbent(self._chance(problem), clock)
        status, note = SearchPortfolio(incumbent, settings, self.restarts, self.seed).run()
        return incumbent.plan(self.name, status, note, _advice(incumbent))


def _advice(incumbent: Incumbent) -> str:
    problem = incumbent.chance.problem
    if problem.n_agents > _SMALL_TEAM or problem.horizon == 1 or incumbent.gap <= _OPEN_GAP:
        return ""
    if not incumbent.chance.at_risk[problem.constraint_of[0, problem.is_budget]].any() or has_own_spending(problem):
        return ""
    return "under a budget, a small team may earn more on problem.with_own_spending() (--own-spending)"
