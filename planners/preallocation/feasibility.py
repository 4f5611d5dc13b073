"""A first allocation, or proof that there is none. Where use is mandatory, that is itself NP-hard."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.planners.base import Clock
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.planners.preallocation.team import Team
from mmdp_gym.planners.preallocation.worker import Worker
from mmdp_gym.problem import Problem
from mmdp_gym.resources import Budget, Instantaneous

_PASSES = 8
_NODES = 64


@dataclass(frozen=True)
class FirstAllocation:
    planner: str
    worker: Worker
    clock: Clock

    def find(self, team: Team) -> Floats:
        """An allocation with few grants, under which no agent can get stuck."""
        if (allocation := self.pack(team)) is None:
            self._check_each_limit(team)
            if (allocation := self._solve(team)) is None:
                raise self._conflict(team.problem)
        return allocation

    def pack(self, team: Team) -> Floats | None:
        """Each agent that needs anything takes the cheapest grant that is left. Limits that overflow get dearer."""
        allocation = np.zeros((len(team.types), *team.constraint_of.shape))
        needy = np.flatnonzero(team.values(allocation) == -np.inf)
        weights = 1 / team.unit
        for _ in range(_PASSES):
            left, unlucky = team.capacity.copy(), np.zeros(len(needy), np.bool_)
            for turn, agent in enumerate(needy):
                g, prices = team.types[agent], weights / (1 + np.clip(left, 0, team.supply) / team.unit)
                for top in (np.clip(left[team.constraint_of], 0, team.top[g]), team.top[g]):
                    if self._cheapest(team, g, prices, top, allocation[agent])[0] < np.inf:
                        break
                else:
                    return None
                need = team.load(allocation[agent, None])
                left -= need
                unlucky[turn] = (left[need > 0] < 0).any()
            if not (over := team.load(allocation) > team.capacity).any():
                return allocation
            weights[over] *= 2
            needy = np.concatenate([needy[unlucky], needy[~unlucky]])
        return None

    def _cheapest(self, team: Team, g: int, prices: Floats, top: Floats, grant: Floats) -> tuple[float, float]:
        """Write a cheap grant that type `g` can live with. Returns its price, and a bound below any such price."""
        if self.clock.stop:
            raise self.clock.no_plan(self.planner)
        profit, bound = team.request(g, prices, top, grant, -np.inf, _NODES, rewarded=False)
        return -profit, -bound

    def _check_each_limit(self, team: Team) -> None:
        problem, grant = team.problem, np.zeros(team.constraint_of.shape)
        anything = np.full(grant.shape, np.inf)
        for c in np.flatnonzero(np.isfinite(problem.limits)).tolist():
            prices = np.where(np.arange(len(problem.limits)) == c, 1.0, 0.0)
            least = [self._cheapest(team, g, prices, anything, grant)[1] for g in range(len(problem.types))]
            if (need := problem.type_counts @ least) > team.capacity[c]:
                raise _infeasible(problem, c, f": in the worst case the agents need at least {need:.10g}")

    def _solve(self, team: Team) -> Floats | None:
        """None if there is provably no allocation."""
        if (team.appraise(np.arange(len(team.top)), team.top).values == -np.inf).any():
            return None
        program, failure = Program.build(team, self.clock), "the problem is too large for it"
        while program:
            news = next(news for news in self.worker.solve(program.job(0.0)) if news.status or self.clock.stop)
            if news.status == "kInfeasible":
                return None
            if news.status != "kOptimal" or news.binaries is None:
                failure = str(news.status)
                break
            if not program.cut_off(news.binaries):
                return team.appraise(team.types, program.allocation(news.binaries)).grants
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
            team = Team(_with_first_limits(problem, middle))
            try:
                feasible = self.pack(team) is not None or self._solve(team) is not None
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
