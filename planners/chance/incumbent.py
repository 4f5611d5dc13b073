"""The best verified plan and the best bound so far. Whatever stops a search, these are what it returns."""

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.planners.chance.bound import highest_mean
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.expectation.columns import ColumnSource, PricingResult
from mmdp_gym.planners.expectation.solver import ExpectationSolver, Solution
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock, EarlyInterrupt
from mmdp_gym.runtime.status import CLOSED_GAP, Iteration, Status, relative_gap

# The bound's LP is solved to this share of the gap that it has to explain.
_BOUND_ACCURACY = 0.005


class SearchFailedError(NoPlanError, InfeasibleError):
    """A search ended without a plan, though there may be one. Programs may catch it as either of its bases."""


class ProvenInfeasibleError(InfeasibleError):
    """No plan of independent agents is within alpha."""


class _History:
    """The iterates of all searches. Each is shown with the best value and the best bound that any has reported."""

    def __init__(self, clock: Clock) -> None:
        self.entries: list[Iteration] = []
        self._clock = clock
        self._best = -math.inf
        self._bound = math.inf

    def add(self, value: float, risk: float, best: float, bound: float) -> None:
        self._best = max(self._best, best)
        self._bound = min(self._bound, bound)
        self._clock.record(self.entries, value, self._bound, risk, best=self._best)


class Incumbent:
    """Every plan of a search is offered here, from any thread.

    Attributes:
        best: the verified plan with the most value.
        risk_ratio: the share of alpha that it takes.
        safest: the plan that came nearest to alpha, with its risks.
        trouble: why a part of the search failed, if one did.
    """

    def __init__(self, chance: ChanceConstraints, clock: Clock) -> None:
        self.chance = chance
        self.clock = clock
        self.best: Policies | None = None
        self.safest: tuple[Policies, Floats] | None = None
        self.value = -math.inf
        self.bound = math.inf
        self.risk_ratio = math.nan
        self.trouble = ""
        self._history = _History(clock)
        self._lock = threading.Lock()
        self._highest_mean = highest_mean(chance)

    @property
    def gap(self) -> float:
        """As `Plan.gap`."""
        return relative_gap(self.value, self.bound)

    @property
    def is_unbeatable(self) -> bool:
        return self.gap <= CLOSED_GAP

    def may_hold(self, expected_use: Floats) -> bool:
        """False if no plan with this expected use can be within alpha."""
        return bool((expected_use <= self.chance.problem.constraints.threshold_of(self._highest_mean)).all())

    def offer(self, policies: Policies, risks: Floats | None = None) -> bool:
        """Keep a plan if its exact risks are within alpha and it is the best so far. Returns whether they are."""
        chance = self.chance
        risks = chance.risks_of(policies) if risks is None else risks
        verified = chance.risk_ratio(risks) <= 1
        self.consider(policies, risks, verified=verified)
        return verified

    def consider(self, policies: Policies, risks: Floats | None, *, verified: bool) -> None:
        """As `offer`, for a caller who has judged the plan. `risks` may be estimates, or unknown."""
        value = policies.expected_value
        if verified:
            self._keep_if_best(policies, value, math.nan if risks is None else self.chance.risk_ratio(risks))
        if risks is not None:
            self._keep_if_safest(policies, risks)
        self.log(value, risks)

    def log(self, value: float, risks: Floats | None) -> None:
        """Add an iterate to the history."""
        risk = math.nan if risks is None else self.chance.risk(risks)
        with self._lock:
            self._history.add(value, risk, self.value, self.bound)

    def branch(self) -> "Incumbent":
        """A copy for a search whose course must not depend on what others find meanwhile. They share the history."""
        return copy.copy(self)

    def merge(self, branch: "Incumbent") -> None:
        """Take over what a branch has found."""
        if branch.best:
            self._keep_if_best(branch.best, branch.value, branch.risk_ratio)
        if branch.safest:
            self._keep_if_safest(*branch.safest)
        self._lower_bound_to(branch.bound)
        self.trouble = branch.trouble or self.trouble

    def bound_by(self, prices: PricingResult) -> None:
        """Any prices give a bound."""
        self._lower_bound_to(prices.bound(self._highest_mean))

    def bound_without_limits(self, source: ColumnSource) -> None:
        """The first bound."""
        self.bound_by(source.free)
        self._lower_bound_to(source.pricer.free_value)

    def prove_bound(self, solver: ExpectationSolver, clock: Clock) -> Solution | None:
        """Find the prices that give the lowest bound. Raises if they prove that there is no plan."""
        try:
            solution = solver.solve(self._highest_mean, clock, _BOUND_ACCURACY * min(self.gap, 0.2))
        except InfeasibleError as error:
            if self.best:  # only the solver's rounding can say so
                return None
            raise ProvenInfeasibleError(self._proof(error)) from None
        except (NoPlanError, EarlyInterrupt):
            return None
        self.bound_by(solution.certificate)
        return solution

    @contextmanager
    def tolerating_failure(self, clock: Clock) -> Iterator[None]:
        """A part of the search may be stopped, lack memory or have a solver fail. Any other error is raised."""
        try:
            yield
        except ProvenInfeasibleError:
            raise
        except EarlyInterrupt:
            pass
        except (NoPlanError, InfeasibleError) as error:
            if not clock.stop:
                self.trouble = f"part of the search failed: {error}"
        except MemoryError as error:
            if not self.best:
                raise
            self.trouble = f"part of the search failed: {error!r}"

    def plan(self, planner: str, status: Status, *notes: str) -> Plan:
        """The best plan, which states its alpha. Raises if there is none."""
        if not self.best:
            raise self._failure(planner)
        chance = self.chance
        note = "; ".join(filter(None, (*notes, self.trouble)))
        status = Status.OPTIMAL if self.is_unbeatable else status
        bound = max(self.bound, self.value)
        history = tuple(self._history.entries)
        return Plan(self.best, planner, status, bound, history, alpha=chance.alpha, joint=chance.joint, note=note)

    def _keep_if_best(self, policies: Policies, value: float, risk_ratio: float) -> None:
        with self._lock:
            if value > self.value:
                self.value = value
                self.best = policies
                self.risk_ratio = risk_ratio

    def _keep_if_safest(self, policies: Policies, risks: Floats) -> None:
        with self._lock:
            if self.safest is None or self._risk_ratios(risks).max() < self._risk_ratios(self.safest[1]).max():
                self.safest = policies, risks

    def _lower_bound_to(self, bound: float) -> None:
        with self._lock:
            self.bound = min(self.bound, bound)

    def _risk_ratios(self, risks: Floats) -> Floats:
        return self.chance.per_constraint(risks) / self.chance.shares

    def _proof(self, cause: InfeasibleError) -> str:
        chance = self.chance
        problem = self.chance.problem
        least = chance.choosers.least + chance.background.mean
        if (beyond := np.flatnonzero(least > problem.constraints.threshold_of(self._highest_mean))).size:
            c = beyond[0]
            return (
                f"the limit of {problem.limits[c]:.10g} on {problem.constraint_names[c]} cannot be met within alpha: "
                f"whatever they do, the agents exceed it too often, and use at least {least[c]:.10g} in expectation"
            )
        return f"the limits cannot be met within alpha. That would cap the expected use, and of those caps {cause}"

    def _failure(self, planner: str) -> BaseException:
        if self.clock.stop or not self.safest:
            return self.clock.no_plan(planner)
        problem = self.chance.problem
        risks = self.safest[1]
        worst = int(self._risk_ratios(risks).argmax())
        others = "MILP" if planner == "direct" else "Direct or MILP"
        trouble = f"; {self.trouble}" if self.trouble else ""
        return SearchFailedError(
            f"{planner}'s search found no plan that it could verify within alpha, which does not prove that there is "
            f"none: the safest one exceeds the limit of {problem.limits[worst]:.6g} on "
            f"{problem.constraint_names[worst]} with probability {self.chance.per_constraint(risks)[worst]:.3g}; "
            f"{others} may still find one{trouble}"
        )
