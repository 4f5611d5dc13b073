"""The load that nobody controls, and the room that it and the uncertain limits leave for the other agents."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import UseDistribution, team_use

# Types are looked at one by one up to this number. Beyond it they count as having a choice, which is always valid.
_MAX_TYPES = 5000
# The load is summed up by its values at these chances of being reached.
_REACHED = np.concatenate([np.geomspace(1e-12, 1e-2, 20, endpoint=False), np.geomspace(1e-2, 1, 24)])


class Rooms(NamedTuple):
    """Both are `(points, constraints)`, and rise. The room is at most `amounts` with at least these `chances`."""

    amounts: Floats
    chances: Floats

    def quantile(self, chance: Floats) -> Floats:
        """For each constraint, the least room that is this likely to be all there is."""
        point = np.minimum((self.chances < chance).sum(axis=0), len(self.chances) - 1)
        amounts: Floats = self.amounts[point, np.arange(len(point))]
        return amounts


class Background:
    """The agents who never have a choice. `is_fixed` marks their types; the other figures are by constraint."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        n_constraints = len(problem.limits)
        self.is_fixed: Bools = problem.type_shapes[:, 1] == 1
        if len(problem.types) <= _MAX_TYPES:
            self.is_fixed = np.array([agent.allowed.sum(axis=-1).max() == 1 for agent in problem.types])
        elif self.is_fixed.sum() > _MAX_TYPES:
            self.is_fixed[:] = False
        self.mean = np.zeros(n_constraints)
        self.variance = np.zeros(n_constraints)
        self.distributions = [UseDistribution(np.zeros(1), np.ones(1))] * n_constraints
        self.exact = True
        if self.is_fixed.any():
            policies = self._policies(sign=1)
            uses = team_use(policies)
            self.mean = policies.expected_use
            self.variance = np.array([use.variance for use in uses])
            self.distributions = [use.distribution for use in uses]
            self.exact = all(use.exact for use in uses)

    @cached_property
    def rooms(self) -> Rooms:
        """The threshold less this load. Whatever is rounded leaves more room, never less."""
        constraints = self._problem.constraints
        downwards = [(use[::-1], p[::-1]) for use, p in self.distributions]
        if not self.exact:  # they were rounded up, and so is the negated load
            downwards = [(-use.distribution.use, use.levels.mass) for use in team_use(self._policies(sign=-1))]
        wanted = _REACHED if self.is_fixed.any() else np.ones(1)
        loads, reached = np.empty((2, len(wanted), len(constraints)))
        for c, (use, probability) in enumerate(downwards):
            at_least = probability.cumsum()
            points = at_least.searchsorted(wanted * at_least[-1])
            loads[:, c] = use[points]
            reached[:, c] = at_least[points]
        amounts = (constraints.thresholds[:, None] - loads).reshape(-1, len(constraints))
        masses = (constraints.weights[:, None, None] * np.diff(reached, axis=0, prepend=0)).reshape(amounts.shape)
        order = amounts.argsort(axis=0)
        return Rooms(np.take_along_axis(amounts, order, axis=0), np.take_along_axis(masses, order, axis=0).cumsum(0))

    def _policies(self, sign: int) -> Policies:
        problem = self._problem
        agents = []
        for g in np.flatnonzero(self.is_fixed).tolist():
            agent = problem.types[g]
            if sign < 0:
                tables = agent.transitions, agent.rewards, -agent.consumption
                agent = AgentModel(*tables, agent.initial_distribution, agent.allowed)
            agents += [agent] * problem.type_counts[g]
        return Policies.uniform(Problem(agents, problem.horizon, problem.resources))
