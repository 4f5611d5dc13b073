"""A first allocation, or proof that there is none. Where use is mandatory, that is itself NP-hard."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.planners.preallocation.market import Market
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.planners.preallocation.worker import Venue
from mmdp_gym.runtime.clock import Clock

# The nodes of each agent's branch and bound, in each pass over the agents. A rough first pass usually does.
_NODES_BY_PASS = (4, *[64] * 8)


@dataclass(frozen=True)
class FirstAllocation:
    """The search for any allocation at all. `planner` names it in messages."""

    planner: str
    venue: Venue
    clock: Clock

    def find(self, market: Market) -> Floats:
        """An allocation with few grants, under which no agent can get stuck.

        Raises:
            InfeasibleError: there is provably none.
            NoPlanError: the search ended with neither an allocation nor a proof.
        """
        if (allocation := self.pack(market)) is None:
            self._check_each_limit(market)
            try:
                allocation = self.solve(market)
            except NoPlanError as error:
                raise (self.clock.no_plan(self.planner) if self.clock.stop else error) from None
        if allocation is None:
            raise self._conflict(market)
        return allocation

    def pack(self, market: Market) -> Floats | None:
        """Each agent that needs more than its floor takes the cheapest grant that is left.

        Limits that overflow get dearer. None if that does not help, or if the clock stops first.
        """
        if (market.least > market.capacity).any():
            return None
        allocation = market.floor[market.types]
        needy = np.flatnonzero(market.values(allocation) == -np.inf)
        weights, room = 1 / market.unit, market.supply - market.least
        for nodes in _NODES_BY_PASS:
            left, unlucky = market.capacity - market.least, np.zeros(len(needy), np.bool_)
            for turn, agent in enumerate(needy):
                if self.clock.stop:
                    return None
                g, prices = market.types[agent], weights / (1 + np.clip(left, 0, room) / market.unit)
                floor, grant = market.floor[g], allocation[agent]
                for top in (np.clip(floor + left[market.constraint_of], floor, market.top[g]), market.top[g]):
                    if market.request(g, prices, top, grant, -np.inf, nodes, rewarded=False)[0] > -np.inf:
                        break
                else:
                    return None
                need = market.load((grant - floor)[None])
                left -= need
                unlucky[turn] = (left[need > 0] < 0).any()
            if not (over := market.load(allocation) > market.capacity).any():
                return allocation
            weights[over] *= 2
            needy = np.concatenate([needy[unlucky], needy[~unlucky]])
        return None

    def solve(self, market: Market) -> Floats | None:
        """Ask HiGHS. None if there is provably no allocation; raises NoPlanError if it cannot tell."""
        if (market.least > market.capacity).any():
            return None
        if (market.appraise(np.arange(len(market.top)), market.top).values == -np.inf).any():
            return None
        program = Program.build(market, self.clock, self.venue.most_entries)
        failure = "the problem is too large for it"
        while program:
            news = next(news for news in self.venue.solve(program.job(0.0)) if news.status or self.clock.stop)
            if news.status == "kInfeasible":
                return None
            if news.status != "kOptimal" or news.binaries is None:
                failure = str(news.status)
                break
            if not program.cut_off(news.binaries):
                return market.appraise(market.types, program.allocation(news.binaries)).grants
        raise NoPlanError(
            f"{self.planner}'s search found no preallocation that covers the mandatory use, and HiGHS could not tell "
            f"whether there is one ({failure}); Direct accepts some risk, and needs no preallocation"
        )

    def _check_each_limit(self, market: Market) -> None:
        """Raise InfeasibleError if some limit fails by itself. Those that the floors already exceed come first."""
        limited = np.flatnonzero(np.isfinite(market.limits))
        for c in limited[np.argsort(market.least[limited] <= market.capacity[limited], kind="stable")].tolist():
            if (need := self._least_need(market, c)) > market.capacity[c]:
                raise _infeasible(market, c, f": in the worst case the agents need at least {need:.10g}")

    def _least_need(self, market: Market, c: int) -> float:
        """A bound below the sum of any grants for constraint `c` that the agents can live with."""
        prices, needs = np.where(np.arange(len(market.limits)) == c, 1.0, 0.0), []
        grant, anything = np.zeros(market.constraint_of.shape), np.full(market.constraint_of.shape, np.inf)
        for g in range(len(market.top)):
            if self.clock.stop:
                raise self.clock.no_plan(self.planner)
            needs.append(-market.request(g, prices, anything, grant, -np.inf, _NODES_BY_PASS[-1], rewarded=False)[1])
        return float(market.problem.type_counts @ needs)

    def _conflict(self, market: Market) -> InfeasibleError:
        """Bisect for the first limit that cannot be met together with those before it."""
        problem, limits = market.problem, market.limits
        met, unmet = 0, len(limits)
        while unmet - met > 1:
            middle = (met + unmet) // 2
            first_limits = np.where(np.arange(len(limits)) < middle, limits, np.inf)
            relaxed = Market(problem.with_resources(problem.constraints.resources_at(first_limits)))
            try:
                feasible = self.pack(relaxed) is not None or self.solve(relaxed) is not None
            except NoPlanError:
                break
            met, unmet = (middle, unmet) if feasible else (met, middle)
        others = np.isfinite(limits[: unmet - 1]).any()
        return _infeasible(market, unmet - 1, " together with the limits before it" if others else "")


def _infeasible(market: Market, c: int, reason: str) -> InfeasibleError:
    problem = market.problem
    which = "lowest limit" if market.limits[c] < problem.constraints.highest[c] else "limit"
    limit = f"the {which} of {market.limits[c]:.10g} on {problem.constraint_names[c]!r}"
    return InfeasibleError(f"no preallocation meets {limit}{reason}")
