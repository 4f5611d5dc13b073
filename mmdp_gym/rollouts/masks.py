"""Which actions are allowed, for a whole batch at once."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Ints, offsets
from mmdp_gym.model.tables import EXECUTED, N_ACTIONS, Tables


class ActionMasks:
    """A mask has an entry for each action of each agent, agent by agent: the form that MaskablePPO reads.

    `types` is `(teams, agents)`: each agent's type in `tables`, for one team or for those of several days.
    """

    def __init__(self, tables: Tables, types: Ints, horizon: int, *, all_allowed: bool) -> None:
        self._executed = tables.executed
        self._last_step = horizon - 1
        self._all_allowed = all_allowed
        n_actions = tables.layout[types[0], N_ACTIONS]
        self._starts = offsets(n_actions)
        self._agent = np.repeat(np.arange(len(n_actions)), n_actions)
        self._action = np.arange(self._starts[-1]) - self._starts[self._agent]
        self._width = n_actions[self._agent]
        self._first = tables.layout[types[:, self._agent], EXECUTED] + self._action
        self._stride = tables.layout[types[:, self._agent], EXECUTED + 1]

    def at(self, time: Ints, states: Ints, team: Ints) -> Bools:
        """The masks for `(batch,)` times, `(batch, agents)` states and `(batch,)` teams."""
        if self._all_allowed:
            return np.ones((len(time), len(self._agent)), dtype=np.bool_)
        rows = team if len(self._first) > 1 else 0
        return self._look_up(np.minimum(time, self._last_step)[:, None], states[:, self._agent], rows)

    def one(self, time: int, states: Ints, team: int) -> Bools:
        """The mask for `(agents,)` states."""
        if self._all_allowed:
            return self._full_mask.copy()
        return self._look_up(min(time, self._last_step), states[self._agent], team)

    def by_agent(self, mask: Bools) -> list[NDArray[np.int8]]:
        """One mask, cut into the agents' own."""
        numbers = mask.view(np.int8)
        return [numbers[part] for part in self._parts]

    def _look_up(self, step: Ints | int, states: Ints, team: Ints | int) -> Bools:
        """`step` is within the horizon, as the last step's rules outlast it. `states` has an entry for each action."""
        entries = self._first[team] + step * self._stride[team] + states * self._width
        masks: Bools = self._executed[entries] == self._action
        return masks

    @cached_property
    def _full_mask(self) -> Bools:
        return np.ones(len(self._agent), dtype=np.bool_)

    @cached_property
    def _parts(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self._starts.tolist())]
