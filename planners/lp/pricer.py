"""Each agent's best policy when use has a price."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import Policies


class Responses(NamedTuple):
    """For one agent of each type asked for: its expected return and use per constraint, and the tables end to end."""

    values: Floats
    use: Floats
    actions: Ints


class Pricer:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.table_sizes = problem.horizon * problem.type_shapes[:, 0]
        self._all_types = np.arange(len(problem.types))

    def respond(self, prices: Floats, reward_weight: float = 1.0, types: Ints | None = None) -> Responses:
        """Maximise `reward_weight * return - prices . use`, with a price for each constraint."""
        from mmdp_gym.kernels.best_response import best_responses
        from mmdp_gym.kernels.compile import in_slices

        problem = self.problem
        chosen = self._all_types if types is None else types
        step_prices, starts = prices[problem.constraint_of], offsets(self.table_sizes[chosen])
        actions = np.empty(starts[-1], dtype=np.int32)
        values, use = np.zeros(len(chosen)), np.zeros((len(chosen), *step_prices.shape))

        def solve(low: int, high: int) -> None:
            part = slice(low, high)
            best_responses(
                problem.tables, chosen[part], step_prices, reward_weight, starts[part], actions, values[part], use[part]
            )

        in_slices(solve, len(chosen), 2 * len(actions))
        return Responses(values, problem.per_constraint(use), actions)

    def policies_at(self, prices: Floats, reward_weight: float = 1.0) -> Policies:
        count = len(self._all_types)
        actions = self.respond(prices, reward_weight).actions
        return Policies(self.problem, self.problem.type_of, np.arange(count + 1), np.ones(count), actions)

    @cached_property
    def use_scale(self) -> Floats:
        """For each constraint, the size of one agent's use in a step. Amounts that dwarf the limit do not count."""
        problem, scale = self.problem, np.ones(len(self.problem.limits))
        for use, constraints in zip(problem.tables.use, problem.constraint_of.T, strict=True):
            if use.any():
                scale[constraints] = np.clip(problem.limits[constraints], use[use > 0].min(), use.max())
        return scale

    @cached_property
    def value_scale(self) -> float:
        """The size of one agent's return. Solvers see returns and use divided by their scales, whatever the units."""
        size = float(np.average(np.abs(self.respond(0 * self.use_scale).values), weights=self.problem.type_counts))
        # Where the best is to earn nothing, go by the smallest real reward: large ones may be penalties to avoid.
        rewards = np.abs(self.problem.tables.reward)
        smallest = float(rewards[rewards > 1e-15 * rewards.max()].min()) if rewards.any() else 1.0
        return size if size > 1e-9 * rewards[rewards > 0].min(initial=smallest) else smallest

    @property
    def negligible(self) -> float:
        """A difference in the team's value that is lost in the solvers' tolerances."""
        return 1e-9 * self.value_scale * self.problem.n_agents

    @property
    def price_scale(self) -> Floats:
        return self.value_scale / self.use_scale

    @property
    def token_prices(self) -> Floats:
        """Too low to matter, except that of two equally rewarding actions the thriftier one wins."""
        return 1e-11 * self.price_scale

    def is_within(self, expected_use: Floats, limits: Floats) -> bool:
        """But for the solvers' tolerances."""
        return bool((expected_use <= limits + 1e-7 * np.maximum(limits, self.use_scale)).all())

    def finite(self, limits: Floats) -> Floats:
        """The same limits, with any that no team could reach lowered to one that it still cannot."""
        problem = self.problem
        most = problem.n_agents * problem.per_constraint(np.tile(problem.tables.use.max(axis=1), (problem.horizon, 1)))
        lowered: Floats = np.minimum(limits, 2 * np.maximum(most, self.use_scale))
        return lowered
