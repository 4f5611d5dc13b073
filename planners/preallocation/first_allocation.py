"""A first allocation, or proof that there is none. Where use is mandatory, that is itself NP-hard."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous
from mmdp_gym.planners.preallocation.market import Market
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.planners.preallocation.worker import Worker
from mmdp_gym.runtime.clock import Clock

_PASSES = 8
_NODES = 64


@dataclass(frozen=True)
class FirstAllocation:
    planner: str
    worker: Worker
    clock: Clock

    def find(self, market: Market) -> Floats:
        """An allocation with few grants, under which no agent can get stuck."""
        if (allocation := self.pack(market)) is None:
            self._check_each_limit(market)
            if (allocation := self._solve(market)) is None:
                raise self._conflict(market.problem)
        return allocation

    def pack(self, market: Market) -> Floats | None:
        """Each agent that needs anything takes the cheapest grant that is left. Limits that overflow get dearer."""
        allocation = np.zeros((len(market.types), *market.constraint_of.shape))
        needy = np.flatnonzero(market.values(allocation) == -np.inf)
        weights = 1 / market.unit
        for _ in range(_PASSES):
            left, unlucky = market.capacity.copy(), np.zeros(len(needy), np.bool_)
            for turn, agent in enumerate(needy):
                g, prices = market.types[agent], weights / (1 + np.clip(left, 0, market.supply) / market.unit)
                for top in (np.clip(left[market.constraint_of], 0, market.top[g]), market.top[g]):
                    if self._cheapest(market, g, prices, top, allocation[agent])[0] < np.inf:
                        break
                else:
                    return None
                need = market.load(allocation[agent, None])
                left -= need
                unlucky[turn] = (left[need > 0] < 0).any()
            if not (over := market.load(allocation) > market.capacity).any():
                return allocation
            weights[over] *= 2
            needy = np.concatenate([needy[unlucky], needy[~unlucky]])
        return None

    def _cheapest(self, market: Market, g: int, prices: Floats, top: Floats, grant: Floats) -> tuple[float, float]:
        """Write a cheap grant that type `g` can live with. Returns its price, and a bound below any such price."""
        if self.clock.stop:
            raise self.clock.no_plan(self.planner)
        profit, bound = market.request(g, prices, top, grant, -np.inf, _NODES, rewarded=False)
        return -profit, -bound

    def _check_each_limit(self, market: Market) -> None:
        problem, grant = market.problem, np.zeros(market.constraint_of.shape)
        anything = np.full(grant.shape, np.inf)
        for c in np.flatnonzero(np.isfinite(problem.limits)).tolist():
            prices = np.where(np.arange(len(problem.limits)) == c, 1.0, 0.0)
            least = [self._cheapest(market, g, prices, anything, grant)[1] for g in range(len(problem.types))]
            if (need := problem.type_counts @ least) > market.capacity[c]:
                raise _infeasible(problem, c, f": in the worst case the agents need at least {need:.10g}")

    def _solve(self, market: Market) -> Floats | None:
        """None if there is provably no allocation."""
        if (market.appraise(np.arange(len(market.top)), market.top).values == -np.inf).any():
            return None
        program, failure = Program.build(market, self.clock), "the problem is too large for it"
        while program:
            news = next(news for news in self.worker.solve(program.job(0.0)) if news.status or self.clock.stop)
            if news.status == "kInfeasible":
                return None
            if news.status != "kOptimal" or news.binaries is None:
                failure = str(news.status)
                break
            if not program.cut_off(news.binaries):
                return market.appraise(market.types, program.allocation(news.binaries)).grants
        if self.clock.stop:
            raise self.clock.no_plan(self.planner)
        raise NoPlanError(
            f"{self.planner} found no allocation that covers the mandatory use, and HiGHS could not tell whether there "
            f"is one ({failure}); ColumnGeneration keeps the limits in expectation"
        )

    def _conflict(self, problem: Problem) -> InfeasibleError:
        """Bisect for the first limit that cannot be met together with those before it."""
        met, unmet = 0, len(problem.limits)
        while unmet - met > 1:
            middle = (met + unmet) // 2
            market = Market(_with_first_limits(problem, middle))
            try:
                feasible = self.pack(market) is not None or self._solve(market) is not None
            except NoPlanError:
                break
            met, unmet = (middle, unmet) if feasible else (met, middle)
        others = np.isfinite(problem.limits[: unmet - 1]).any()
        return _infeasible(problem, unmet - 1, " together with the limits before it" if others else "")


def _with_first_limits(problem: Problem, count: int) -> Problem:
    limits = np.where(np.arange(len(problem.limits)) < count, problem.limits, np.inf)[problem.constraint_of]
    return problem.with_resources(
        Budget(resource.name, steps[0]) if isinstance(resource, Budget) else Instantaneous(resource.name, steps)
        for resource, steps in zip(problem.resources, limits.T, strict=True)
    )


def _infeasible(problem: Problem, c: int, reason: str) -> InfeasibleError:
    limit = f"the limit of {problem.limits[c]:.10g} on {problem.constraint_names[c]!r}"
    return InfeasibleError(f"no preallocation meets {limit}{reason}")
