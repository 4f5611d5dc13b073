"""Dynamic constraint relaxation (de Nijs et al. 2017), made to keep its promise.

It starts from Hoeffding's limits, and repeats: plan in expectation, find the plan's risk, and move each limit by

    L += (L_target - L) / beta

(the paper's equation 10, corrected). Relaxing one limit can raise the risk at another, so this may overshoot. Once
the limits have settled, those that are still too risky are lowered until the plan passes. Only a plan that was verified
is ever returned.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.errors import InfeasibleError
from mmdp_gym.plan import Iteration, Plan, Status
from mmdp_gym.planners.base import Clock
from mmdp_gym.planners.chance import Promise
from mmdp_gym.planners.estimators import DOUBT, Estimate, Estimator, ExactEstimator, MonteCarloEstimator
from mmdp_gym.planners.expectation import ExpectationPlanner, Solution
from mmdp_gym.planners.hoeffding import ReducedLimitPlanner
from mmdp_gym.planners.relaxation import Relaxation
from mmdp_gym.policies import Policies
from mmdp_gym.problem import Problem

_MOST_RELAXATIONS, _MOST_TIGHTENINGS = 60, 60
_STEP_GAP = 2e-5
# The limits have settled when a step changes the value by less than this share of it.
_SETTLED = 2e-4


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
    """

    name = "dynamic"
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
        promise, note = self._promise(problem), ""
        estimator: Estimator = ExactEstimator(promise)
        if self.estimator == "monte-carlo":
            estimator = MonteCarloEstimator(promise, self.episodes, self.seed)
            note = f"verified by sampling, with {1 - DOUBT:.0%} confidence"
            if estimator.aim == 0:
                note = f"{estimator.episodes:,} episodes are too few to verify this alpha, so this is Hoeffding's plan"
        search = LimitSearch(promise, self.inner, estimator, clock)
        status = search.run()
        return promise.plan(search.result(self.name), self.name, status, search.bound, search.history, note)


class LimitSearch:
    """One run of Dynamic. `best` is the best verified plan so far, and `safest` the nearest miss."""

    def __init__(self, promise: Promise, inner: ExpectationPlanner, estimator: Estimator, clock: Clock) -> None:
        self._promise, self._inner, self._estimator, self._clock = promise, inner, estimator, clock
        self._solver = inner._solver(promise.problem)
        self.pricer = self._solver.source.pricer
        self._relaxation = Relaxation(promise, self.pricer.finite(promise.problem.limits), self.pricer.use_scale)
        self._urgency = np.ones(len(promise.shares))
        self._cut_short: Status | None = None
        self.best: Policies | None = None
        self.safest: tuple[Policies, Floats] | None = None
        self.bound = self._solver.source.round_at(0 * promise.most).bound(promise.most)
        self.history: list[Iteration] = []

    def run(self) -> Status:
        solution, estimate = self._step(gap=0.0)
        settled = self._estimator.aim == 0
        if settled:
            return self._cut_short or Status.CONVERGED

        for _ in range(_MOST_RELAXATIONS):
            if self._clock.stop or estimate is None:
                break
            mean, aims = self._mean(solution), self._aims(solution, estimate)
            change = self._relaxation.relax(mean, estimate, aims)
            if settled := self._has_settled(solution, estimate, change):
                break
            solution, estimate = self._step(_STEP_GAP)

        for attempt in range(_MOST_TIGHTENINGS):
            if self._clock.stop or estimate is None:
                break
            noise = self._estimator.noise
            if (
                noise
                and not estimate.verified
                and self._promise.load(estimate.probability) < self._estimator.aim + 2 * noise
            ):
                estimate = self._judge(solution.policies, final=True)
            if estimate is None or estimate.verified:
                break
            aims = self._aims(solution, estimate) * 0.998 ** (1.5**attempt)
            self._relaxation.tighten(self._mean(solution), estimate, np.maximum(aims, 1e-300), force=1.1**attempt)
            solution, estimate = self._step(_STEP_GAP)
        finished = settled and estimate is not None and estimate.verified
        return self._cut_short or (Status.CONVERGED if finished else self._clock.stop or Status.ITERATION_LIMIT)

    def result(self, planner: str) -> Policies:
        if self.best:
            return self.best
        if self._clock.stop or not self.safest:
            raise self._clock.no_plan(planner)
        problem, risk = self._promise.problem, self.safest[1]
        self._solver.feasibility.within(problem.limits, self._clock)  # a limit that fails even in expectation
        worst = int(np.argmax(risk / self._promise.shares))
        raise InfeasibleError(
            f"{planner} found no plan that it could verify within alpha: the safest one exceeds the limit of "
            f"{problem.limits[worst]:.6g} on {problem.constraint_names[worst]} with probability {risk[worst]:.3g}"
        )

    def _step(self, gap: float) -> tuple[Solution, Estimate | None]:
        limits = self._relaxation.limits
        # Where use is mandatory the limits may be out of reach. Those that proved too risky give way last.
        nearest = self._solver.feasibility.nearest(limits, self._clock, self._urgency)
        solution = self._solver.solve(np.maximum(limits, nearest.use), self._clock.within(self._inner.time_limit), gap)
        if solution.status is not Status.OPTIMAL:
            self._cut_short = solution.status
        self.bound = min(self.bound, solution.certificate.bound(self._promise.highest_mean()))
        estimate = self._judge(solution.policies)
        if estimate:
            self._urgency[estimate.probability > self._promise.shares] *= 2
            self._urgency = np.maximum(self._urgency / self._urgency.max(), 1e-6)
        return solution, estimate

    def _judge(self, policies: Policies, *, final: bool = False) -> Estimate | None:
        promise, value = self._promise, policies.expectations[0]
        estimate = self._estimator.estimate(policies, self._clock, final=final)
        ceiling = promise.hoeffding_bound(promise.problem.per_constraint(policies.expectations[1]))
        verified = promise.load(ceiling) <= 1 or bool(estimate and estimate.verified)
        if verified and (self.best is None or value > self.best.expectations[0]):
            self.best = policies
        self._clock.record(
            self.history, value, self.bound, promise.risk(estimate.probability) if estimate else math.nan
        )
        if estimate and (self.safest is None or promise.load(estimate.probability) < promise.load(self.safest[1])):
            self.safest = policies, estimate.probability
        return estimate and estimate._replace(verified=verified)

    def _mean(self, solution: Solution) -> Floats:
        return self._promise.problem.per_constraint(solution.policies.expectations[1])

    def _aims(self, solution: Solution, estimate: Estimate) -> Floats:
        """In joint mode, the limits that do not bind leave what they do not need of their share to the others."""
        promise, risk = self._promise, estimate.probability
        shares = promise.shares
        if promise.joint:
            slack = self._mean(solution) < self._relaxation.limits * (1 - 1e-6)
            content = ~promise.at_risk | ((slack | self._relaxation.is_true_limit) & (risk < shares))
            shares = np.full_like(shares, (promise.alpha - risk[content].sum()) / max(1, (~content).sum()))
        return shares * self._estimator.aim

    def _has_settled(self, solution: Solution, estimate: Estimate, change: Floats) -> bool:
        prices, value = solution.certificate.origin.prices, solution.policies.expectations[0]
        noise = prices @ np.sqrt(estimate.variance) * self._estimator.noise / 2
        return bool(prices @ np.abs(change) <= _SETTLED * abs(value) + noise)
