"""The Gymnasium environment: one controller sees and steers the whole team."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools
from mmdp_gym.checks import whole_number
from mmdp_gym.envs.catalogue import EnvDays, ProblemLike, resolve
from mmdp_gym.envs.episodes import team_spaces
from mmdp_gym.envs.rendering import METADATA, Renderer
from mmdp_gym.envs.single_episode import SingleEpisode
from mmdp_gym.envs.starts import known_options, start_of
from mmdp_gym.plans.observations import form_named
from mmdp_gym.rollouts.env_protocol import Snapshot

_ONLY_SLOT = np.ones(1, dtype=np.bool_)


class TeamEnv(gym.Env[Any, NDArray[Any]]):
    """The Gymnasium env behind every id: one controller sees and steers a team of n agents, with k resources.

    - Observation: a `Dict` of `time`, a `Discrete(horizon + 1)`, and `states`, a `MultiDiscrete` of length n.
    - Action: a `MultiDiscrete` of length n. In place of a forbidden action, the state's first allowed one runs.
    - Reward: the sum of the agents' rewards.
    - End: `terminated` at the horizon.
    - Info: the team's `resource_use`, `resource_limit`, `cumulative_use` and `violation`, each of length k; `cost`, 1
      on a step that violates a limit; and `agent_reward`, `agent_use` and `action_replaced`, with a row per agent.

    Limits are soft: a violation is reported, never blocked. Uncertain limits are drawn at each reset, and only the
    info shows them.

    Args:
        problem: a Problem, or a domain: its name, its class or an instance.
        days: draw one of these at each reset, by their weights: `Days`, a list of problems or of domains, or one
            problem whose scenarios are the days. They have the shapes and resources of `problem`, which is by
            default the first of them. `info["day"]` is the number of the day, which no observation shows.
        observation: "dict", or "flat" for the `Box` that Gymnasium's `FlattenObservation` would make of it: each
            agent's state and then the time, all one-hot.
        render_mode: "ansi" or "rgb_array".
        **parameters: of the domain, such as `n_agents`, `horizon` and `instance_seed`.

    Attributes:
        problem: the model that the planners take.
        days: the `Days` that it draws from, or None.
        observation_form: "dict" or "flat".
        step_log: its latest steps, from which `evaluate` reads those that a wrapper does not show.
    """

    metadata = METADATA

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        days: EnvDays | None = None,
        observation: str = "dict",
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.problem, self.days, domain = resolve(problem, days, parameters)
        self.observation_space, self.action_space = team_spaces(self.problem, observation)
        self.observation_form = observation
        self._form = form_named(observation, self.problem)
        self.render_mode = render_mode
        self._episodes = SingleEpisode(self.problem, self.days)
        self._renderer = None if render_mode is None else Renderer(render_mode, self._episodes.simulator, domain)
        self._time = self._horizon = self.problem.horizon
        self.step_log = self._episodes.log

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: of the dynamics, the day and uncertain limits, in this episode and those after it. The instance
                comes from `instance_seed`.
            options: to start under way, as `Problem.remaining` does. `time` is the next step, by default 0. `states`
                has each agent's state by number or name; by default they are drawn as for step 0. `used` is the
                team's use so far, for each resource or by name. With days, `day` chooses one by its number. Any
                other key gets a warning.

        Returns:
            The observation and the info, which has the coming step's limits.
        """
        start = start_of(known_options(options, self.days), self.problem, self.days)
        if seed is not None:
            seed = whole_number("seed", seed, 0)
            super().reset(seed=seed)
            self._episodes.streams.seed(seed, _ONLY_SLOT, self.np_random)
        result = self._episodes.start_next(_ONLY_SLOT, self.np_random, start)
        self.step_log.note_reset()
        if self._renderer:
            self._renderer.restart(_ONLY_SLOT)
        self._time = self._episodes.simulator.time.item()
        info = self._episodes.info(result[:, 0])
        if self.days is not None:
            info["day"] = self._episodes.simulator.day.item()
        return self._form.one(self._time, self._episodes.simulator.states[:, 0]), info

    def step(self, action: NDArray[Any]) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step.

        Args:
            action: one for each agent. One outside the space raises `InputError`.

        Returns:
            The observation, the reward, whether the horizon is reached, False, and the info.
        """
        if self._time == self._horizon:
            raise ResetNeeded("no episode is running: call reset() before step()")
        result, states, reward, info = self._episodes.advance(self._time, action, self.np_random)
        self._time += 1
        if self.days is not None:
            info["day"] = self._episodes.simulator.day.item()
        if self._renderer:
            self._renderer.record(result)
        return self._form.one(self._time, states), reward, self._time == self._horizon, False, info

    def render(self) -> Any:
        """Text or an RGB array, by `render_mode`; None without one."""
        return self._renderer.frame(0) if self._renderer else None

    def action_masks(self) -> Bools:
        """Which actions are allowed now: the agents' masks end to end, as MaskablePPO wants them."""
        simulator = self._episodes.simulator
        return simulator.mechanics.masks.one(simulator.time.item(), simulator.states[:, 0], simulator.team.item())

    def agent_masks(self) -> tuple[NDArray[np.int8], ...]:
        """The same masks agent by agent, as `action_space.sample(mask=...)` wants them."""
        return tuple(self._episodes.simulator.mechanics.masks.by_agent(self.action_masks()))

    def snapshot(self) -> Snapshot:
        """The true time and states, whatever wrappers show, and the number of steps ever taken."""
        simulator = self._episodes.simulator
        return Snapshot(simulator.time.copy(), np.array([self.step_log.count]), simulator.states.T.copy())

    @property
    def is_stock(self) -> bool:
        """False in a subclass, which `evaluate` therefore steps as it is."""
        return type(self) is TeamEnv
