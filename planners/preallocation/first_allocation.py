"""A first allocation, or proof that there is none. Where use is mandatory, that is itself NP-hard."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, NoPlanError
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.planners.preallocation.mip_backend import MipBackend
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.runtime.clock import Clock

# The nodes of each agent's branch and bound, in each pass over the agents. A rough first pass usually does.
_NODES_BY_PASS = (4, *[64] * 8)


@dataclass(frozen=True)
class FirstAllocation:
    """The search for any allocation at all. `planner` names it in messages."""

    planner: str
    backend: MipBackend
    clock: Clock

    def find(self, model: AllocationModel) -> Floats:
        """An allocation with few grants, under which no agent can get stuck.

        Raises:
            InfeasibleError: there is provably none.
            NoPlanError: the search ended with neither an allocation nor a proof.
        """
        if (allocation := self.pack(model)) is None:
            self._check_each_limit(model)
            try:
                allocation = self.solve(model)
            except NoPlanError as error:
                raise (self.clock.no_plan(self.planner) if self.clock.stop else error) from None
        if allocation is None:
            raise self._conflict(model)
        return allocation

    def pack(self, model: AllocationModel) -> Floats | None:
        """Each agent that needs more than its floor takes the cheapest grant that is left.

        Limits that overflow get dearer. None if that does not help, or if the clock stops first.
        """
        if (model.least > model.capacity).any():
            return None
        allocation = model.floor[model.types]
        needy = np.flatnonzero(model.values(allocation) == -np.inf)
        weights = 1 / model.unit
        room = model.supply - model.least
        for nodes in _NODES_BY_PASS:
            left = model.capacity - model.least
            overflowed = np.zeros(len(needy), np.bool_)
            for turn, agent in enumerate(needy):
                if self.clock.stop:
                    return None
                g = model.types[agent]
                prices = weights / (1 + np.clip(left, 0, room) / model.unit)
                floor = model.floor[g]
                grant = allocation[agent]
                for top in (np.clip(floor + left[model.constraint_of], floor, model.top[g]), model.top[g]):
                    if model.request(g, prices, top, grant, -np.inf, nodes, rewarded=False)[0] > -np.inf:
                        break
                else:
                    return None
                need = model.load((grant - floor)[None])
                left -= need
                overflowed[turn] = (left[need > 0] < 0).any()
            if not (over := model.load(allocation) > model.capacity).any():
                return allocation
            weights[over] *= 2
            needy = np.concatenate([needy[overflowed], needy[~overflowed]])
        return None

    def solve(self, model: AllocationModel) -> Floats | None:
        """Ask HiGHS. None if there is provably no allocation; raises NoPlanError if it cannot tell."""
        if (model.least > model.capacity).any():
            return None
        if (model.appraise(np.arange(len(model.top)), model.top).values == -np.inf).any():
            return None
        program = Program.build(model, self.clock, self.backend.most_entries)
        failure = "the problem is too large for it"
        while program:
            update = next(update for update in self.backend.solve(program.job(0.0)) if update.status or self.clock.stop)
            if update.status == "kInfeasible":
                return None
            if update.status != "kOptimal" or update.binaries is None:
                failure = str(update.status)
                break
            if not program.cut_off(update.binaries):
                return model.appraise(model.types, program.allocation(update.binaries)).grants
        raise NoPlanError(
            f"{self.planner}'s search found no preallocation that covers the mandatory use, and HiGHS could not tell "
            f"whether there is one ({failure}); Direct accepts some risk, and needs no preallocation"
        )

    def _check_each_limit(self, model: AllocationModel) -> None:
        """Raise InfeasibleError if some limit fails by itself. Those that the floors already exceed come first."""
        limited = np.flatnonzero(np.isfinite(model.limits))
        for c in limited[np.argsort(model.least[limited] <= model.capacity[limited], kind="stable")].tolist():
            if (need := self._least_need(model, c)) > model.capacity[c]:
                raise _infeasible(model, c, f": in the worst case the agents need at least {need:.10g}")

    def _least_need(self, model: AllocationModel, c: int) -> float:
        """A bound below the sum of any grants for constraint `c` that the agents can live with."""
        prices = np.where(np.arange(len(model.limits)) == c, 1.0, 0.0)
        needs = []
        grant = np.zeros(model.constraint_of.shape)
        anything = np.full(model.constraint_of.shape, np.inf)
        for g in range(len(model.top)):
            if self.clock.stop:
                raise self.clock.no_plan(self.planner)
            needs.append(-model.request(g, prices, anything, grant, -np.inf, _NODES_BY_PASS[-1], rewarded=False)[1])
        return float(model.problem.type_counts @ needs)

    def _conflict(self, model: AllocationModel) -> InfeasibleError:
        """Bisect for the first limit that cannot be met together with those before it."""
        problem = model.problem
        limits = model.limits
        met, unmet = 0, len(limits)
        while unmet - met > 1:
            middle = (met + unmet) // 2
            first_limits = np.where(np.arange(len(limits)) < middle, limits, np.inf)
            relaxed = AllocationModel(problem.with_resources(problem.constraints.resources_at(first_limits)))
            try:
                feasible = self.pack(relaxed) is not None or self.solve(relaxed) is not None
            except NoPlanError:
                break
            met, unmet = (middle, unmet) if feasible else (met, middle)
        others = np.isfinite(limits[: unmet - 1]).any()
        return _infeasible(model, unmet - 1, " together with the limits before it" if others else "")


def _infeasible(model: AllocationModel, c: int, reason: str) -> InfeasibleError:
    problem = model.problem
    which = "lowest limit" if model.limits[c] < problem.constraints.highest[c] else "limit"
    limit = f"the {which} of {model.limits[c]:.10g} on {problem.constraint_names[c]!r}"
    return InfeasibleError(f"no preallocation meets {limit}{reason}")
