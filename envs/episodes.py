"""What the single and the vector environment share: spaces, seeding, and the reading of actions and results."""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.masks import ActionMasks
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


def team_spaces(problem: Problem) -> tuple[spaces.Dict, spaces.MultiDiscrete]:
    """The observation space and the action space."""
    states, actions = problem.type_shapes[problem.type_of].T
    observation = spaces.Dict({"time": spaces.Discrete(problem.horizon + 1), "states": spaces.MultiDiscrete(states)})
    return observation, spaces.MultiDiscrete(actions)


def checked_actions(actions: Any, shape: tuple[int, ...]) -> Ints:
    """`actions` as int64, with an agent on the last axis. The simulator checks their range."""
    try:
        given = np.asarray(actions)
    except ValueError:
        raise InputError(f"the actions must form an array of shape {shape}") from None
    if given.shape != shape:
        raise InputError(f"the actions have shape {given.shape}; expected {shape}, with one action for each agent")
    if given.dtype.kind not in "iub":
        if given.dtype.kind != "f":
            raise InputError(f"actions must be whole numbers, not of type {given.dtype}")
        if (bad := np.argwhere((given != np.floor(given)) | (np.abs(given) > 2**31))).size:
            raise InputError(f"agent {bad[0, -1]} has no action {given[tuple(bad[0])]}: actions are whole numbers")
    return given.astype(np.int64, copy=False)


class Episodes:
    """A simulator whose slots each run through a seeded stream of episodes: 0 after seeding, then 1, 2 and so on."""

    def __init__(self, problem: Problem, batch: int) -> None:
        from mmdp_gym.rollouts.simulator import Simulator  # loads numba

        self.simulator = Simulator(problem, batch, per_agent=True)
        self._problem = problem
        self._use_shape = problem.n_agents, len(problem.resources)
        self._seeds = np.random.default_rng().integers(2**64, size=batch, dtype=np.uint64)
        self._numbers = np.full(batch, -1, dtype=np.int64)

    @property
    def started(self) -> Bools:
        return self._numbers >= 0

    def seed(self, seed: int | list[int | None], which: Bools) -> None:
        """Restart the streams of the slots in `which`: slot `i` from `seed + i`, or from `seed[i]` if not None."""
        if isinstance(seed, list | tuple | np.ndarray):
            if len(seed) != len(which):
                raise InputError(f"seed lists {len(seed)} seeds, but there are {len(which)} environments")
            which = which & [entry is not None for entry in seed]
            listed = [0 if entry is None else whole_number("seed", entry, 0) % 2**64 for entry in seed]
            seeds = np.array(listed, dtype=np.uint64)
        else:
            seeds = np.arange(len(which), dtype=np.uint64) + np.uint64(whole_number("seed", seed, 0) % 2**64)
        self._seeds[which], self._numbers[which] = seeds[which], -1

    def start_next(self, which: Bools) -> None:
        self._numbers += which
        self.simulator.reset(self._seeds, self._numbers, which)

    def opening_result(self, batch: int) -> Floats:
        """What a reset reports, laid out as the result of a step: nothing used yet, and the first step's limits."""
        rows = self.simulator.rows
        result = np.zeros((rows.agent_use.stop, batch))
        result[rows.resource_limit] = self._problem.limits[self._problem.constraint_of[0], None]
        return result

    def info(self, result: Floats) -> dict[str, Any]:
        """Name the parts of one slot's `(rows,)` result, or of the `(rows, batch)` result of all."""
        rows = self.simulator.rows
        return {
            "resource_use": result[rows.resource_use].T,
            "resource_limit": result[rows.resource_limit].T,
            "cumulative_use": result[rows.cumulative_use].T,
            "violation": result[rows.violation].T,
            "cost": result[rows.cost] if result.ndim > 1 else result.item(rows.cost),
            "agent_reward": result[rows.agent_reward].T,
            "agent_use": result[rows.agent_use].T.reshape(result.shape[1:] + self._use_shape),
            "action_replaced": result[rows.action_replaced].T,
        }

    @cached_property
    def masks(self) -> ActionMasks:
        return ActionMasks(self._problem)

    def current_masks(self) -> Bools:
        return self.masks.at(self.simulator.time, self.simulator.states.T)
