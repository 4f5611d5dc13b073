"""Dynamic constraint relaxation (de Nijs et al. 2017), returning only verified plans.

It starts from Hoeffding's limits, and repeats: plan in expectation, find the plan's risk, and move each limit by

    L += (L_target - L) / beta

(the paper's equation 10, corrected). Relaxing one limit can raise the risk at another, so this may overshoot. Once
the limits have settled, those that are still too risky are lowered until the plan passes. Only a plan that was verified
is ever returned.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.estimators import DOUBT, Estimator, ExactEstimator, MonteCarloEstimator
from mmdp_gym.planners.chance.hoeffding import ReducedLimitPlanner
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.limit_search import LimitSearch
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock

# The note points to Direct if the gap is wide, or if it is open at all while most of alpha is unused.
_WIDE_GAP = 0.05
_OPEN_GAP = 0.001
_LOW_RISK_RATIO = 0.5


@dataclass(frozen=True)
class Dynamic(ReducedLimitPlanner):
    """Raises the planning limits from Hoeffding's until the risk reaches alpha.

    Args:
        alpha: the most that each constraint's violation probability may be; one number, or one per constraint.
        inner: the planner that solves for each set of limits, `ColumnGeneration()` or `CMDP()`.
        joint: let alpha bound the probability of any violation in an episode instead.
        estimator: "exact" proves the risk. "monte-carlo" samples it as the paper does, and verifies the result with
            99% confidence over all constraints together.
        episodes: per Monte Carlo step; by default 500 / alpha, from 10,000 to 1,000,000.
        seed: of the Monte Carlo episodes.
        time_limit: in seconds; the best verified plan so far is then returned.
    """

    name = "dynamic"
    description = "Risk within alpha, by relaxing Hoeffding's limits"
    _: KW_ONLY
    estimator: Literal["exact", "monte-carlo"] = "exact"
    episodes: int | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("estimator", self.estimator, ("exact", "monte-carlo"))
        if self.episodes is not None:
            whole_number("episodes", self.episodes)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        chance = self._chance(problem)
        note = ""
        estimator: Estimator = ExactEstimator(chance)
        if self.estimator == "monte-carlo":
            estimator = MonteCarloEstimator(chance, self.episodes, self.seed)
            note = f"verified by sampling, with {1 - DOUBT:.0%} confidence"
            if estimator.aim == 0:
                note = f"{estimator.episodes:,} episodes are too few to verify this alpha, so this is Hoeffding's plan"
        incumbent = Incumbent(chance, clock)
        solver = self.inner.solver_for(problem)
        status = LimitSearch(incumbent, solver, estimator, self.inner.time_limit).run()
        if not (incumbent.is_unbeatable or clock.stop):
            incumbent.prove_bound(solver, clock.within(self.inner.time_limit))
        return incumbent.plan(self.name, clock.stop or status, note, "" if clock.stop else _advice(incumbent))


def _advice(incumbent: Incumbent) -> str:
    unused = incumbent.risk_ratio < _LOW_RISK_RATIO and incumbent.gap > _OPEN_GAP
    if unused:
        return f"it uses only {incumbent.risk_ratio:.0%} of alpha, so Direct may earn more"
    return "Direct may earn more" if incumbent.gap > _WIDE_GAP else ""
