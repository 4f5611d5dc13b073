"""One run of dynamic constraint relaxation: plan, measure the risk, move the limits, and keep what is verified."""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, offsets, spans
from mmdp_gym.errors import InfeasibleError
from mmdp_gym.planners.chance.estimators import Estimate, Estimator
from mmdp_gym.planners.chance.hoeffding import hoeffding_solution
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.chance.relaxation import SAME_USE, Relaxation
from mmdp_gym.planners.expectation.solver import ExpectationSolver
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.status import Status

_MAX_RELAXATIONS = 100
_MAX_TIGHTENINGS = 100
_MAX_FUTILE = 10
_FINEST_GAP, _ROUGHEST_GAP = 2e-5, 1e-2
# The limits have settled when a step changes the value by less than this share of it.
_SETTLED = 2e-4
_BACK_OFF_BISECTIONS = 10
# A value is out of reach if this many times the next step's worth would not attain it, so many times in a row.
_OPTIMISM = 4
_MAX_SHORTFALLS = 2
# When limits are out of reach, none gives way more readily than this share of the most urgent one.
_MIN_URGENCY = 1e-6


def plan_at_rest(pricer: Pricer) -> Policies:
    """Every agent uses as little as it can, whatever that earns."""
    return pricer.policies_at(1 / pricer.use_scale, reward_weight=0.0)


class Rest(NamedTuple):
    """The plan to count use from."""

    policies: Policies
    is_safe: bool


def offer_rest(incumbent: Incumbent, pricer: Pricer) -> Rest:
    """To give all that they can, batteries may first have to take, and so are tried idle first."""
    chance = incumbent.chance
    can_give = incumbent.chance.problem.use_extremes[0].min() < 0
    for rest in (*([pricer.idle_policies()] if can_give else []), plan_at_rest(pricer)):
        risks = chance.hoeffding_risks(rest.expected_use)
        if incumbent.offer(rest, risks if chance.risk_ratio(risks) <= 1 else None):
            return Rest(rest, True)
    return Rest(rest, False)


class LimitSearch:
    """Offers its plans and bounds to an incumbent. Its course does not depend on what else that holds."""

    def __init__(
        self,
        incumbent: Incumbent,
        solver: ExpectationSolver,
        estimator: Estimator,
        solve_seconds: float | None = None,
        rest: Rest | None = None,
    ) -> None:
        """`rest` is what `offer_rest` has returned, if it was called before."""
        self._rest = rest
        self.incumbent = incumbent
        self._chance = incumbent.chance
        self._estimator = estimator
        self._solver = solver
        self._pricer = solver.source.pricer
        self._solve_seconds = solve_seconds
        self._urgency = np.ones(len(self._chance.shares))
        self._cut_short: Status | None = None
        self._estimate: Estimate | None = None
        self.best: Policies | None = None
        """The best plan that this search has verified."""
        self.clock = incumbent.clock
        self.wanted = -math.inf
        """It gives up once this value looks far out of reach. It, `clock` and `incumbent` may change between steps."""
        self._shortfalls = 0
        self._status = Status.CONVERGED

    def run(self) -> Status:
        """Take all steps."""
        with self.incumbent.tolerating_failure(self.clock):
            for _ in self.steps():
                pass
        return self._cut_short or self.clock.stop or self._status

    def steps(self) -> Iterator[None]:
        """Pauses after each solve."""
        self.incumbent.bound_without_limits(self._solver.source)
        self._start()
        if self._estimator.aim > 0:
            yield
            # Both must run: even if the limits never settle, tightening finds a plan near the last ones.
            settled = yield from self._relax()
            if self._shortfalls < _MAX_SHORTFALLS:
                ended = yield from self._tighten()
                self._back_off()
                self._status = Status.CONVERGED if settled and ended else Status.ITERATION_LIMIT

    def _start(self) -> None:
        """Verify the plan at rest and Hoeffding's, which need no sampling, and take the first step."""
        chance = self._chance
        rest, is_safe = self._rest or offer_rest(self.incumbent, self._pricer)
        self.best = rest if is_safe else None
        self._relaxation = Relaxation(chance, self._pricer, rest.expected_use, rest_is_safe=is_safe)
        reduced = chance.hoeffding_limits()
        if self._estimator.aim == 0 or (reduced < self._relaxation.limits).any():
            with suppress(InfeasibleError):
                solution = hoeffding_solution(chance, self._solver, self.clock.within(self._solve_seconds))
                self._keep(solution.policies, None, verified=True)
        if self._estimator.aim > 0:
            self._step(_ROUGHEST_GAP)

    def _relax(self) -> Generator[None, None, bool]:
        """Whether the limits settled."""
        for _ in range(_MAX_RELAXATIONS):
            if self.incumbent.is_unbeatable:
                return True
            if self.clock.stop or self._estimate is None:
                break
            stuck = self._stuck
            change = self._relaxation.relax(self._mean, self._estimate, self._aims(self._estimate))
            change[stuck & (change < 0)] = 0
            origin = self._solution.certificate.origin
            value = abs(self._solution.policies.expected_value)
            # A resource that was closed has no price to go by.
            worth = math.inf if change[origin.closed].any() else float(origin.prices @ np.abs(change))
            reachable = self._solution.policies.expected_value + _OPTIMISM * worth
            self._shortfalls = self._shortfalls + 1 if reachable < self.wanted else 0
            if self._shortfalls == _MAX_SHORTFALLS:
                return True
            deviation = float(origin.prices @ np.sqrt(self._estimate.variance))
            noise = deviation * self._estimator.noise / 2
            # In a huge team the whole spread of use is worth less than that share; risk should still near alpha.
            small = max(min(_SETTLED * value, deviation / 100), _SETTLED * value / 100, self._pricer.negligible)
            if worth <= small + noise and self._gap <= _FINEST_GAP:
                return True
            # While the limits are still moving far, a rough solution tells as much as a fine one.
            # But one that falls short by more than is `small` would keep them from settling.
            finest = min(_FINEST_GAP, (small + noise) / (value or 1))
            self._step(gap=min(max((worth - noise) / (value or 1) / 100, finest), _ROUGHEST_GAP))
            yield
        return False

    def _tighten(self) -> Generator[None, None, bool]:
        """Whether it came to an end: the last plan was verified, or lowering the limits no longer changes it."""
        promising = self._estimator.aim + 2 * self._estimator.noise
        futile = 0
        for _ in range(_MAX_TIGHTENINGS):
            estimate = self._estimate
            if estimate and not estimate.verified and self._chance.risk_ratio(estimate.risks) < promising:
                self._estimate = self._judge(self._solution.policies, final=True)
            if self._estimate and (self._estimate.verified or futile == _MAX_FUTILE):
                return True
            if self.clock.stop or self._estimate is None:
                break
            before = self._mean
            self._relaxation.tighten(before, self._estimate, self._aims(self._estimate))
            self._step(_FINEST_GAP)
            unchanged = (np.abs(self._mean - before) <= SAME_USE * self._pricer.use_scale).all()
            futile = futile + 1 if unchanged else 0
            yield
        return False

    def _back_off(self) -> None:
        """If no limits made the last plan safe, let each agent follow it only with the highest chance that is."""
        safe = self.best
        bold = self._solution.policies
        low = 0.0
        high = 1.0
        if safe is None or bold.expected_value <= safe.expected_value or safe.randomised != bold.randomised:
            return
        for _ in range(_BACK_OFF_BISECTIONS):
            if self.clock.stop:
                return
            share = (low + high) / 2
            estimate = self._judge(_mixed(safe, bold, share))
            low, high = (share, high) if estimate and estimate.verified else (low, share)

    def _step(self, gap: float) -> None:
        # Where use is mandatory the limits may be out of reach. Those that proved too risky give way last.
        limits = self._solver.feasibility.reachable(self._relaxation.limits, self._urgency, self.clock)
        self._solution = self._solver.solve(limits, self.clock.within(self._solve_seconds), gap)
        self._gap = gap
        if self._solution.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            self._cut_short = self._solution.status
        self.incumbent.bound_by(self._solution.certificate)
        self._estimate = self._judge(self._solution.policies)
        if self._estimate:
            self._urgency[self._chance.per_constraint(self._estimate.risks) > self._chance.shares] *= 2
            self._urgency = np.maximum(self._urgency / self._urgency.max(), _MIN_URGENCY)

    def _judge(self, policies: Policies, *, final: bool = False) -> Estimate | None:
        is_needless = self.incumbent.clock.stop is not None and self._is_surely_safe(policies)
        estimate = None if is_needless else self._estimator.estimate(policies, self.clock, final=final)
        verified = (estimate is not None and estimate.verified) or self._is_surely_safe(policies)
        self._keep(policies, estimate.risks if estimate else None, verified=verified)
        return estimate._replace(verified=verified) if estimate else None

    def _is_surely_safe(self, policies: Policies) -> bool:
        return self._chance.risk_ratio(self._chance.hoeffding_risks(policies.expected_use)) <= 1

    def _keep(self, policies: Policies, risks: Floats | None, *, verified: bool) -> None:
        self.incumbent.consider(policies, risks, verified=verified)
        if verified and (self.best is None or policies.expected_value > self.best.expected_value):
            self.best = policies

    @property
    def _mean(self) -> Floats:
        return self._solution.policies.expected_use

    @property
    def _stuck(self) -> Bools:
        """The limits that mandatory use keeps the plan from meeting."""
        return self._mean > self._relaxation.limits + SAME_USE * self._pricer.use_scale

    def _aims(self, estimate: Estimate) -> Floats:
        """In joint mode, the limits that bind share equally what is left by those that do not, or that are stuck."""
        chance = self._chance
        shares = self._chance.shares
        if chance.joint:
            risk = chance.per_constraint(estimate.risks)
            limits = self._relaxation.limits
            # A bad day that breaks many limits counts once, which lets the sum of their risks exceed alpha.
            overlap = risk.sum() / chance.risk(estimate.risks) if 0 < chance.risk(estimate.risks) < 1 else 1.0
            total = chance.alpha * overlap
            slack = self._mean < limits - SAME_USE * np.maximum(10 * np.abs(limits), self._pricer.use_scale)
            fixed = ~chance.at_risk | ((slack | self._relaxation.is_true_limit) & (risk < shares))
            if risk[fixed | self._stuck].sum() < total:
                fixed |= self._stuck
            shares = np.full_like(shares, min(chance.alpha, (total - risk[fixed].sum()) / max(1, (~fixed).sum())))
        return shares * self._estimator.aim


def _mixed(first: Policies, second: Policies, share: float) -> Policies:
    """Each agent follows `second` with the probability `share`. Both have a cohort for each type."""
    cohorts = np.concatenate([np.repeat(np.arange(len(one.first) - 1), np.diff(one.first)) for one in (first, second)])
    sizes = np.concatenate([np.diff(first.packed.starts), np.diff(second.packed.starts)])
    weights = np.concatenate([(1 - share) * first.weights, share * second.weights])
    order = np.argsort(cohorts, kind="stable")
    entries = np.concatenate([first.entries, second.entries])[spans(offsets(sizes)[order], sizes[order])]
    return Policies(first.problem, first.cohort_of, offsets(np.bincount(cohorts)), weights[order], entries)
