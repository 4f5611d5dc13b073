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

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import one_of, whole_number
from mmdp_gym.errors import InfeasibleError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.chance.estimators import DOUBT, Estimate, Estimator, ExactEstimator, MonteCarloEstimator
from mmdp_gym.planners.chance.hoeffding import ReducedLimitPlanner
from mmdp_gym.planners.chance.promise import Promise
from mmdp_gym.planners.chance.relaxation import Relaxation
from mmdp_gym.planners.expectation.solver import ExpectationPlanner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

_MOST_RELAXATIONS, _MOST_TIGHTENINGS, _MOST_FUTILE = 100, 100, 10
_FINEST_GAP, _ROUGHEST_GAP = 2e-5, 1e-2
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
        self.source, pricer = self._solver.source, self._solver.source.pricer
        self._relaxation = Relaxation(promise, pricer.finite(promise.problem.limits), pricer.use_scale)
        self._urgency = np.ones(len(promise.shares))
        self._cut_short: Status | None = None
        self.best: Policies | None = None
        self.safest: tuple[Policies, Floats] | None = None
        self.bound = pricer.policies_at(0 * promise.most).expected_value
        self.history: list[Iteration] = []

    def run(self) -> Status:
        self._step(gap=0.0)
        finished = self._estimator.aim == 0 or (self._relax() & self._tighten())
        return self._cut_short or (Status.CONVERGED if finished else self._clock.stop or Status.ITERATION_LIMIT)

    def _relax(self) -> bool:
        """Whether the limits settled."""
        for _ in range(_MOST_RELAXATIONS):
            if self.is_optimal:
                return True
            if self._clock.stop or self._estimate is None:
                break
            stuck = self._stuck
            change = self._relaxation.relax(self._mean, self._estimate, self._aims(self._estimate))
            change[stuck & (change < 0)] = 0
            origin, value = self._solution.certificate.origin, abs(self._solution.policies.expected_value)
            # A resource that was closed has no price to go by.
            worth = math.inf if change[origin.closed].any() else float(origin.prices @ np.abs(change))
            deviation = float(origin.prices @ np.sqrt(self._estimate.variance))
            noise = deviation * self._estimator.noise / 2
            # In a huge team the whole spread of use is worth less than that share; risk should still near alpha.
            small = max(min(_SETTLED * value, deviation / 100), _SETTLED * value / 100, self.source.pricer.negligible)
            if worth <= small + noise and self._gap <= _FINEST_GAP:
                return True
            # While the limits are still moving far, a rough solution tells as much as a fine one.
            self._step(gap=min(max((worth - noise) / (value or 1) / 100, _FINEST_GAP), _ROUGHEST_GAP))
        return False

    def _tighten(self) -> bool:
        """Whether it came to an end: the last plan was verified, or lowering the limits no longer changes it."""
        promising, futile = self._estimator.aim + 2 * self._estimator.noise, 0
        for _ in range(_MOST_TIGHTENINGS):
            estimate = self._estimate
            if estimate and not estimate.verified and self._promise.load(estimate.probability) < promising:
                self._judge(final=True)
            if self._estimate and (self._estimate.verified or futile == _MOST_FUTILE):
                return True
            if self._clock.stop or self._estimate is None:
                break
            before = self._mean
            self._relaxation.tighten(before, self._estimate, self._aims(self._estimate))
            self._step(_FINEST_GAP)
            futile = futile + 1 if np.allclose(self._mean, before, rtol=1e-7, atol=0) else 0
        return False

    @property
    def is_optimal(self) -> bool:
        tolerance = 1e-9 * abs(self.bound) + self.source.pricer.negligible
        return self.best is not None and self.bound - self.best.expected_value <= tolerance

    def offer(self, policies: Policies) -> None:
        """Keep a plan from elsewhere, if it is verified and better."""
        if (estimate := self._estimator.estimate(policies, self._clock)) and estimate.verified:
            self._keep(policies)

    def _keep(self, verified: Policies) -> None:
        if self.best is None or verified.expected_value > self.best.expected_value:
            self.best = verified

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
            f"{problem.limits[worst]:.6g} on {problem.constraint_names[worst]} with probability {risk[worst]:.3g}; "
            f"{'Direct or ' * (planner != 'direct')}MILP may still find one"
        )

    def _step(self, gap: float) -> None:
        # Where use is mandatory the limits may be out of reach. Those that proved too risky give way last.
        limits = self._solver.feasibility.reachable(self._relaxation.limits, self._urgency, self._clock)
        self._solution, self._gap = self._solver.solve(limits, self._clock.within(self._inner.time_limit), gap), gap
        if self._solution.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            self._cut_short = self._solution.status
        self.bound = min(self.bound, self._solution.certificate.bound(self._promise.highest_mean()))
        self._judge()
        if self._estimate:
            self._urgency[self._estimate.probability > self._promise.shares] *= 2
            self._urgency = np.maximum(self._urgency / self._urgency.max(), 1e-6)

    def _judge(self, *, final: bool = False) -> None:
        promise, policies = self._promise, self._solution.policies
        value, estimate = policies.expected_value, self._estimator.estimate(policies, self._clock, final=final)
        verified = promise.load(promise.hoeffding_bound(self._mean)) <= 1 or bool(estimate and estimate.verified)
        if verified:
            self._keep(policies)
        risk = promise.risk(estimate.probability) if estimate else math.nan
        self._clock.record(self.history, value, self.bound, risk)
        if estimate and (self.safest is None or promise.load(estimate.probability) < promise.load(self.safest[1])):
            self.safest = policies, estimate.probability
        self._estimate: Estimate | None = estimate and estimate._replace(verified=verified)

    @property
    def _mean(self) -> Floats:
        return self._solution.policies.expected_use

    @property
    def _stuck(self) -> Bools:
        """The limits that mandatory use keeps the plan from meeting."""
        return self._mean > self._relaxation.limits + 1e-7 * self.source.pricer.use_scale

    def _aims(self, estimate: Estimate) -> Floats:
        """In joint mode, the limits that bind share equally what is left by those that do not, or that are stuck."""
        promise, risk, shares = self._promise, estimate.probability, self._promise.shares
        if promise.joint:
            slack = self._mean < self._relaxation.limits * (1 - 1e-6)
            fixed = ~promise.at_risk | ((slack | self._relaxation.is_true_limit) & (risk < shares))
            if risk[fixed | self._stuck].sum() < promise.alpha:
                fixed |= self._stuck
            shares = np.full_like(shares, (promise.alpha - risk[fixed].sum()) / max(1, (~fixed).sum()))
        return shares * self._estimator.aim
