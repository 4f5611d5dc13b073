"""The best split of a budget within Direct."""

import math

import numpy as np

from mmdp_gym.model.own_spending import has_own_spending
from mmdp_gym.planners.chance.direct.annealing import Outcome
from mmdp_gym.planners.chance.direct.searches.base import Search, Shared, Step
from mmdp_gym.planners.chance.incumbent import Incumbent
from mmdp_gym.planners.preallocation.budget_split import best_split
from mmdp_gym.runtime.clock import Clock


class Splitting(Search[Outcome | None]):
    """It applies if the agents see their own spending, and one budget is all that can be violated."""

    name = "splitting"

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared)
        problem = shared.problem
        at_risk = shared.chance.at_risk
        self._budget = int(np.argmax(at_risk[problem.constraint_of].any(axis=0)))
        self.applies = bool(at_risk.sum() == 1 and problem.is_budget[self._budget]) and has_own_spending(problem)

    def potential(self, incumbent: Incumbent) -> float:
        return math.inf if self.applies else -math.inf

    def next_steps(self, incumbent: Incumbent) -> list[Step[Outcome | None]]:
        return [self._step]

    def take(self, result: Outcome | None) -> None:
        self.is_done = True
        if result:
            self._shared.starts.append(result)

    def _step(self, incumbent: Incumbent, clock: Clock) -> Outcome | None:
        if not (policies := best_split(self._shared.problem, self._budget, clock)):
            return None
        incumbent.offer(policies)
        return Outcome(policies, policies.expected_value)
