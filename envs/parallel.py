"""The PettingZoo environment: each agent sees its own state and earns its own reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from mmdp_gym.arrays import Ints
from mmdp_gym.envs.rendering import METADATA
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

ByAgent = dict[str, Any]

_PER_AGENT = ("agent_reward", "agent_use", "action_replaced")


class TeamParallelEnv(ParallelEnv):  # type: ignore[misc]  # PettingZoo ships no types
    """Runs `problem`, or the domain of that name with the given `parameters`, as the agents `agent_0`, `agent_1`, ...

    An agent observes `[time, state]`. Its info holds its `action_mask`, and the Gymnasium environment's info with
    the per-agent entries cut down to its own. `state()` is the time followed by every agent's state.
    """

    def __init__(self, problem: Problem | str, *, render_mode: str | None = None, **parameters: Any) -> None:
        self._team = TeamEnv(problem, render_mode=render_mode, **parameters)
        self.problem = self._team.problem
        self.metadata = METADATA | {"name": "mmdp_gym_v0", "is_parallelizable": True}
        self.render_mode = render_mode
        self.possible_agents = [f"agent_{index}" for index in range(self.problem.n_agents)]
        self.agents: list[str] = []
        times, (states, actions) = self.problem.horizon + 1, self.problem.type_shapes[self.problem.type_of].T
        self.observation_spaces = self._by_agent(spaces.MultiDiscrete([times, count]) for count in states)
        self.action_spaces = self._by_agent(map(spaces.Discrete, actions))
        self.state_space = spaces.MultiDiscrete([times, *states])
        self._state: Ints | None = None

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        observation, info = self._team.reset(seed=seed)
        self.agents = self.possible_agents.copy()
        return self._observe(observation), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict from agent to action, not a {type(actions).__name__}")
        if odd := actions.keys() ^ self.action_spaces.keys():
            agent = min(odd, key=str)
            raise InputError(f"there is no agent {agent!r}" if agent in actions else f"{agent} was given no action")
        team_action: Any = [actions[agent] for agent in self.possible_agents]
        observation, _, terminated, truncated, info = self._team.step(team_action)
        if terminated:
            self.agents = []
        return (
            self._observe(observation),
            self._by_agent(info["agent_reward"].tolist()),
            dict.fromkeys(self.possible_agents, terminated),
            dict.fromkeys(self.possible_agents, truncated),
            self._infos(info),
        )

    def state(self) -> Ints:
        if self._state is None:
            raise ResetNeeded("call reset() before state()")
        return self._state.copy()

    def render(self) -> Any:
        return self._team.render()

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def _observe(self, observation: dict[str, Any]) -> ByAgent:
        time, states = observation["time"], observation["states"]
        self._state = np.append(time, states)
        return self._by_agent(np.column_stack([np.full_like(states, time), states]))

    def _infos(self, info: dict[str, Any]) -> ByAgent:
        # Every agent gets its own copy of the team's figures, so that changing one info leaves the others alone.
        n = len(self.possible_agents)
        columns = {key: value if key in _PER_AGENT else np.repeat([value], n, axis=0) for key, value in info.items()}
        columns["action_mask"] = self._team.agent_masks()
        return self._by_agent(dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
