"""Which actions are allowed, for a whole batch at once."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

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
        first, self._stride, self._width = layout[self._agent][:, [EXECUTED, EXECUTED + 1, N_ACTIONS]].T.copy()
        self._first = first + self._action

    def at(self, time: Ints, states: Ints) -> Bools:
        """The masks for `(batch,)` times and `(batch, agents)` states."""
        return self._look_up(np.minimum(time, self._problem.horizon - 1)[:, None], states[:, self._agent])

    def one(self, time: int, states: Ints) -> Bools:
        """The mask for `(agents,)` states."""
        if self._all_allowed is not None:
            return self._all_allowed.copy()
        return self._look_up(min(time, self._problem.horizon - 1), states[self._agent])

    def by_agent(self, mask: Bools) -> list[NDArray[np.int8]]:
        """One mask, cut into the agents' own."""
        numbers = mask.view(np.int8)
        return [numbers[part] for part in self._parts]

    def _look_up(self, step: Ints | int, states: Ints) -> Bools:
        """`step` is within the horizon, as the last step's rules outlast it. `states` has an entry for each action."""
        entries = self._first + step * self._stride + states * self._width
        masks: Bools = self._problem.tables.executed[entries] == self._action
        return masks

    @cached_property
    def _all_allowed(self) -> Bools | None:
        """The only mask, if no action is ever forbidden."""
        return np.ones(len(self._agent), dtype=np.bool_) if self._problem.roster.tables.allowed.all() else None

    @cached_property
    def _parts(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]
