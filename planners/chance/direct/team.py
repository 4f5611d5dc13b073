"""The team as Direct sees it: cohorts that may part ways, and use in few enough levels to price each one."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets
from mmdp_gym.model.tables import PolicyTables
from mmdp_gym.planners.expectation.columns import ColumnSource
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.ladder import ladder_of

_COHORTS, _COHORTS_WITH_BUDGETS = 64, 16


class Profiles(NamedTuple):
    """What follows from each of several policy tables, for one agent."""

    value: Floats
    mean_use: Floats
    """`(tables, constraints)`."""
    chances: list[Floats]
    """For each resource `(tables, its constraints, levels)`: the distribution of use."""

    def take(self, which: Bools) -> "Profiles":
        return Profiles(self.value[which], self.mean_use[which], [chances[which] for chances in self.chances])

    def join(self, other: "Profiles") -> "Profiles":
        chances = [np.concatenate(pair) for pair in zip(self.chances, other.chances, strict=True)]
        return Profiles(np.concatenate([self.value, other.value]), np.vstack([self.mean_use, other.mean_use]), chances)


class Team:
    """Equal agents are dealt into several cohorts, since the best plan may well treat them differently.

    The cohorts of one block share their weights in the LP; blocks hold several only in teams of very many types.
    """

    def __init__(self, source: ColumnSource, start: Policies) -> None:
        """The cohorts are those of `start`, or parts of them."""
        self.problem = problem = source.problem
        wanted = _COHORTS_WITH_BUDGETS if problem.is_budget.any() else _COHORTS
        in_blocks = len(problem.types) > source.n_blocks
        parts = np.clip(wanted * start.cohort_sizes // problem.n_agents, 1, 1 if in_blocks else start.cohort_sizes)
        self.parent: Ints = np.repeat(np.arange(len(parts)), parts)
        self.types: Ints = start.cohort_types[self.parent]
        rank = np.empty(problem.n_agents, dtype=np.int64)
        rank[np.argsort(start.cohort_of, kind="stable")] = np.arange(problem.n_agents)
        self.cohort_of: Ints = offsets(parts)[start.cohort_of] + rank % parts[start.cohort_of]
        self.sizes: Ints = np.bincount(self.cohort_of)
        self.block_of: Ints = np.arange(len(self.types))
        if in_blocks:
            self.block_of = np.repeat(np.arange(source.n_blocks), np.diff(source.first_type))[self.types]
        self.n_blocks = int(self.block_of.max()) + 1
        anything, h = Policies.uniform(problem), problem.horizon
        self.ladders = [
            ladder_of(anything, resource, *((max(8, 2048 // h), max(4, 512 // h)) if is_budget else (64, 32)))
            for resource, is_budget in enumerate(problem.is_budget)
        ]
        self.amounts = [ladder.amounts[self.types] for ladder in self.ladders]
        self.constraints = [np.unique(column) for column in problem.constraint_of.T]
        self._levels = np.array([ladder.rungs for ladder in self.ladders])
        self._table_sizes = source.pricer.table_sizes

    def profiles(self, cohorts: Ints, tables: list[Ints]) -> Profiles:
        from mmdp_gym.kernels.occupancy import expectations

        problem, types, count = self.problem, self.types[cohorts], len(tables)
        starts = offsets(self._table_sizes[types])
        packed = PolicyTables(np.arange(count + 1), np.ones(count), starts, np.concatenate(tables), np.empty(0))
        value, use = expectations(problem.tables, problem.horizon, types, packed)
        chances = [ladder.chances(problem, types, packed) for ladder in self.ladders]
        return Profiles(value, problem.per_constraint(use), chances)

    def improved(self, references: list[Ints], costs: list[Floats]) -> list[Ints]:
        """A better table for each cohort, given costs shaped like `Profiles.chances`."""
        from mmdp_gym.kernels.compile import in_slices
        from mmdp_gym.kernels.improvement import improve

        problem, count = self.problem, len(self.types)
        steps, budgets = np.flatnonzero(~problem.is_budget), np.flatnonzero(problem.is_budget)
        widths = np.array([cost.shape[-1] for cost in costs])
        step_costs = np.zeros((count, len(steps), problem.horizon, widths[steps].max(initial=0)))
        budget_costs = np.zeros((count, len(budgets), widths[budgets].max(initial=0)))
        for index, resource in enumerate(steps):
            step_costs[:, index, :, : widths[resource]] = costs[resource]
        for index, resource in enumerate(budgets):
            budget_costs[:, index, : widths[resource]] = costs[resource][:, 0]
        starts, actions = offsets(self._table_sizes[self.types]), np.concatenate(references)

        def solve(low: int, high: int) -> None:
            part = slice(low, high)
            per_step, per_budget = (steps, step_costs[part]), (budgets, widths[budgets], budget_costs[part])
            improve(problem.tables, self.types[part], self._levels, *per_step, *per_budget, starts[part], actions)

        in_slices(solve, count, len(actions) * (2 + widths[budgets].sum()))
        return [actions[low:high].copy() for low, high in pairwise(starts.tolist())]
