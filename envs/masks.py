"""Which actions are allowed, for a whole batch at once."""

import numpy as np

from mmdp_gym.arrays import Bools, Ints, offsets
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import EXECUTED, N_ACTIONS


class ActionMasks:
    """A mask has an entry for each action of each agent, agent by agent: the form that MaskablePPO reads."""

    def __init__(self, problem: Problem) -> None:
        layout = problem.tables.layout[problem.type_of]
        self._problem = problem
        self.starts = offsets(layout[:, N_ACTIONS])
        self._agent = np.repeat(np.arange(problem.n_agents), layout[:, N_ACTIONS])
        self._action = np.arange(self.starts[-1]) - self.starts[self._agent]
        self._first, self._stride, self._width = layout[:, [EXECUTED, EXECUTED + 1, N_ACTIONS]].T

    def at(self, time: Ints, states: Ints) -> Bools:
        """The masks for `(batch,)` times and `(batch, agents)` states. The last step's rules outlast the horizon."""
        step = np.minimum(time, self._problem.horizon - 1)[:, None]
        rows = self._first + step * self._stride + states * self._width
        masks: Bools = self._problem.tables.executed[rows[:, self._agent] + self._action] == self._action
        return masks
