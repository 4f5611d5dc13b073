"""The Gymnasium environment: one controller sees and steers the whole team."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.catalogue import resolve
from mmdp_gym.envs.episodes import Episodes, checked_actions, team_spaces
from mmdp_gym.envs.rendering import METADATA, Renderer
from mmdp_gym.model.problem import Problem

_ONLY_SLOT = np.ones(1, dtype=np.bool_)


class TeamEnv(gym.Env[dict[str, Any], NDArray[Any]]):
    """Runs `problem`, or the domain of that name with the given `parameters`.

    The observation holds `time` and the agents' `states`, the action holds one action for each agent, and the reward
    is the team's sum. Limits are soft: `info` reports a violation, and nothing blocks it.
    """

    metadata = METADATA

    def __init__(
        self, problem: Problem | str | None = None, *, render_mode: str | None = None, **parameters: Any
    ) -> None:
        self.problem, domain = resolve(problem, parameters)
        self.observation_space, self.action_space = team_spaces(self.problem)
        self.render_mode = render_mode
        self._episodes = Episodes(self.problem, 1)
        self._renderer = None if render_mode is None else Renderer(render_mode, self._episodes.simulator, domain)
        self._action_shape = (self.problem.n_agents,)
        self._steps_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """`seed` seeds the dynamics alone; the instance comes from `instance_seed`."""
        if seed is not None:
            super().reset(seed=whole_number("seed", seed, 0))
            self._episodes.seed(seed, _ONLY_SLOT)
        self._episodes.start_next(_ONLY_SLOT)
        self._steps_left = self.problem.horizon
        return self._observation(), self._episodes.info(self._episodes.opening_result(1)[:, 0])

    def step(self, action: NDArray[Any]) -> tuple[dict[str, Any], float, bool, bool, dict[str, Any]]:
        if not self._steps_left:
            raise ResetNeeded("no episode is running: call reset() before step()")
        simulator = self._episodes.simulator
        result = simulator.step(checked_actions(action, self._action_shape)[:, None].copy())
        if self._renderer:
            self._renderer.record(result)
        self._steps_left -= 1
        reward = result.item(simulator.rows.reward, 0)
        return self._observation(), reward, not self._steps_left, False, self._episodes.info(result[:, 0])

    def render(self) -> Any:
        """Text or an RGB array, by `render_mode`; None without one."""
        return self._renderer.frame(0) if self._renderer else None

    def action_masks(self) -> Bools:
        """Which actions are allowed now: the agents' masks end to end, as MaskablePPO wants them."""
        masks: Bools = self._episodes.current_masks()[0]
        return masks

    def agent_masks(self) -> tuple[NDArray[np.int8], ...]:
        """The same masks agent by agent, as `action_space.sample(mask=...)` wants them."""
        return tuple(np.split(self.action_masks().astype(np.int8), self._episodes.masks.starts[1:-1]))

    def _observation(self) -> dict[str, Any]:
        states = self._episodes.simulator.states[:, 0].astype(np.int64)
        return {"time": np.int64(self.problem.horizon - self._steps_left), "states": states}
