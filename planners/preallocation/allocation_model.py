"""What a grant is worth to an agent, and which grant the agent asks for at given prices."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.lattice import common_unit
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import ROWS, Tables
from mmdp_gym.plans.policies import Policies

# Only the heuristics and the tightness of bounds depend on these three. Every level of use can be granted.
_MAX_RUNGS = 17
_FINEST_LATTICE = 1e5
_TIGHTENING_WORK = 3e7
# Table entries that one request may read, so that the clock is polled often enough.
_REQUEST_WORK = 1e8
# Grants stay a hair below the threshold of a violation, since rollouts add up the same amounts in another order.
_SHARE_OF_MARGIN = 0.999


class Outlook(NamedTuple):
    """Each grant trimmed to what its best policy can use, and what that policy earns."""

    grants: Floats
    values: Floats
    to_go: Floats
    policies: Ints


class AllocationModel:
    """A problem, prepared for preallocation.

    Attributes:
        limits: by constraint. Of an uncertain limit, the lowest.
        capacity: the most that grants may sum to, which is the limit and a margin for rounding.
        supply: the same, lowered to a total that the agents' use can really add up to. Finite.
        contested: by constraint, whether the agents could ask for more than there is.
        levels: `(types, horizon, k, n_levels)`, the amounts worth granting by rank, from `floor` to `top`. No agent
            can do with less than its floor, which is negative if it can give and positive if it has to use.
        least: by constraint, the sum of the agents' floors.
        unit: by constraint, the most that a grant can exceed its floor by.
        chance: `(horizon, states of all types)`, bounds on the probability of being in each state.
        work: see `induction_work`.
    """

    def __init__(self, problem: Problem) -> None:
        from mmdp_gym.planners.preallocation.reach import list_levels, survey

        self.problem = problem
        self.tables = problem.tables
        self.types = problem.type_of.astype(np.int64)
        self.constraint_of = problem.constraint_of.copy()
        self.limits = problem.constraints.lowest
        self.capacity = self.limits + _SHARE_OF_MARGIN * _margin(problem, self.limits)

        self.chance = np.zeros((problem.horizon, len(self.tables.initial)))
        self.floor = np.empty((len(problem.types), *self.constraint_of.shape))
        survey(self.tables, self.chance, self.floor)
        self.least = self.load(self.floor, problem.type_counts)

        amounts = [np.unique(use) for use in self.tables.use]
        levels = np.empty((*self.floor.shape, int(np.clip(max(map(len, amounts)), 2, _MAX_RUNGS))))
        list_levels(self.tables, self.chance, self.floor, (self.capacity - self.least)[self.constraint_of], levels)
        n_levels = 1 + np.count_nonzero((levels[..., 1:] > levels[..., :-1]).any(axis=(0, 1, 2)))
        self.levels = levels[..., :n_levels].copy()
        self.top = levels[..., -1].copy()

        most = self.load(self.top, problem.type_counts)
        self.contested = most > self.capacity
        self.supply = np.minimum(most, self.capacity)
        self.unit = np.ones(len(self.supply))
        for j, part in enumerate(problem.constraints.of_resource):
            self.unit[part] = (self.top[..., j] - self.floor[..., j]).max() or 1.0
            if step := common_unit(amounts[j], _FINEST_LATTICE):
                on_lattice = np.floor(self.supply[part] / step) * step
                self.supply[part] = np.where(self.contested[part], on_lattice, most[part])

        self._most_states = int(problem.type_shapes[:, 0].max())
        self._action_values = np.empty(problem.type_shapes.prod(axis=1).max())
        self.work = induction_work(problem)
        self._tightened: set[int] = set()

    def load(self, grants: Floats, counts: Ints | None = None) -> Floats:
        """By constraint, the sum of some grants, each held by `counts` agents."""
        return self.problem.per_constraint(grants.sum(0) if counts is None else np.einsum("g,gtk->tk", counts, grants))

    def scratch(self) -> tuple[Floats, Ints, Floats]:
        shape = self.problem.horizon + 1, self._most_states
        return np.zeros(shape), np.zeros(shape, np.int32), self._action_values

    def appraise(self, types: Ints, grants: Floats, *, keep_tables: bool = False, everywhere: bool = False) -> Outlook:
        """Plan for each grant. With `everywhere`, also for the states that cannot be reached."""
        from mmdp_gym.planners.preallocation.grants import appraise

        shape = len(types) if keep_tables else 1, self.problem.horizon + 1, self._most_states
        outlook = Outlook(grants.copy(), np.empty(len(types)), np.zeros(shape), np.zeros(shape, np.int32))
        chance = np.ones_like(self.chance) if everywhere else self.chance
        appraise(self.tables, chance, types, *outlook, self._action_values)
        return outlook

    def values(self, allocation: Floats) -> Floats:
        first, cohort_of = cohorts(self.types, allocation)
        return self.appraise(self.types[first], allocation[first]).values[cohort_of]

    def policies(self, allocation: Floats) -> tuple[Policies, Floats]:
        """The best policies within an allocation, and each cohort's grant without the parts that it never uses."""
        first, cohort_of = cohorts(self.types, allocation)
        types = self.types[first]
        grants = self.appraise(types, allocation[first]).grants
        first, merged = cohorts(types, grants)
        types = types[first]
        grants = grants[first]
        tables = self.appraise(types, grants, keep_tables=True, everywhere=True).policies
        is_state = np.arange(self._most_states) < self.problem.type_shapes[types, :1, None]
        entries = tables[:, :-1][np.broadcast_to(is_state, tables[:, :-1].shape)]
        first = np.arange(len(types) + 1)
        weights = np.ones(len(types))
        return Policies(self.problem, merged[cohort_of], first, weights, entries), grants

    def tighten(self, g: int) -> None:
        """Make `chance` as low for type `g` as a moderate effort can."""
        from mmdp_gym.planners.preallocation.reach import tighten

        if g not in self._tightened:
            self._tightened.add(g)
            if depth := int(_TIGHTENING_WORK / (self.work[g] * self.problem.type_shapes[g, 0])):
                tighten(self.tables, g, depth, self.chance)

    def request(
        self, g: int, prices: Floats, top: Floats, best: Floats, known: float, nodes: int, *, rewarded: bool = True
    ) -> tuple[float, float]:
        """See `mmdp_gym.planners.preallocation.grants.request`. `prices` is by constraint."""
        from mmdp_gym.planners.preallocation.grants import request

        model = self.tables if rewarded else self._unrewarded, g, self.chance, self.levels[g]
        nodes = max(1, min(nodes, int(_REQUEST_WORK / self.work[g])))
        return request(*model, prices[self.constraint_of], top, known, nodes, best, self.scratch())

    @cached_property
    def _unrewarded(self) -> Tables:
        return self.tables._replace(reward=np.zeros_like(self.tables.reward))


def induction_work(problem: Problem) -> Ints:
    """By type, the table entries that one backward induction reads."""
    pairs = problem.type_shapes.prod(axis=1)
    layout = problem.tables.layout
    is_timed = layout[:, ROWS + 1] > 0
    ends = layout[:, ROWS] + pairs * np.where(is_timed, problem.horizon, 1)
    entries = problem.tables.starts[ends] - problem.tables.starts[layout[:, ROWS]]
    work: Ints = entries * np.where(is_timed, 1, problem.horizon) + pairs * problem.constraint_of.size
    return work


def _margin(problem: Problem, limits: Floats) -> Floats:
    finite = np.where(np.isfinite(limits), limits, 0.0)
    return problem.constraints.threshold_of(finite) - finite


def cohorts(types: Ints, grants: Floats) -> tuple[Ints, Ints]:
    """Group equal agents with equal grants: the first member of each group, and each agent's group."""
    flat = grants.reshape(len(types), -1)
    # Runs of neighbours first, which leaves little to sort in a large team of equal agents.
    starts_run = np.concatenate([[True], (types[1:] != types[:-1]) | (flat[1:] != flat[:-1]).any(axis=1)])
    runs = np.flatnonzero(starts_run)
    keys = np.column_stack([types[runs], flat[runs]])
    _, first, group = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    return runs[first], group[np.cumsum(starts_run) - 1]
