"""The PettingZoo environment: each agent sees its own state and earns its own reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.envs.agent_forms import OwnForm, UniformForm
from mmdp_gym.envs.catalogue import EnvDays, ProblemLike
from mmdp_gym.envs.episodes import checked_actions
from mmdp_gym.envs.rendering import METADATA
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.envs.starts import known_options
from mmdp_gym.errors import InputError

ByAgent = dict[str, Any]


class TeamParallelEnv(ParallelEnv):  # type: ignore[misc]  # PettingZoo ships no types
    """The PettingZoo view of a problem, with the agents `agent_0`, `agent_1` and so on.

    - Observation: a `MultiDiscrete` of the time and the agent's own state.
    - Action: a `Discrete`. In place of a forbidden action, the state's first allowed one runs.
    - Reward: the agent's own.
    - End: all agents terminate at the horizon.
    - Info: the agent's `action_mask`, and the info of `TeamEnv` with the per-agent entries cut down to its own.

    Args:
        problem: a Problem, or a domain: its name, its class or an instance.
        days: draw one of these for each episode, as for `TeamEnv`.
        uniform: give all agents the same spaces, as SuperSuit, Tianshou and shared networks need. The observation is
            a float32 `Box`: the time, one-hot in `horizon + 1` entries, and then the state, one-hot in as many as the
            largest agent has. The actions are those of the agent with the most; one that an agent lacks is forbidden.
        mask_in_observation: observe a `Dict` of `observation` and `action_mask`, as Tianshou and TorchRL expect.
            The info then has no mask.
        render_mode: "ansi" or "rgb_array".
        **parameters: of the domain.

    Attributes:
        problem: the model that the planners take.
        days: the `Days` that it draws from, or None.
        uniform, mask_in_observation: as given.
    """

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        days: EnvDays | None = None,
        uniform: bool = False,
        mask_in_observation: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        if "observation" in parameters:
            raise InputError("the PettingZoo env takes no `observation`; uniform=True gives each agent a flat one")
        self._team = TeamEnv(problem, days=days, render_mode=render_mode, **parameters)
        self.problem = self._team.problem
        self.days = self._team.days
        self.metadata = METADATA | {"name": "mmdp_gym_v0", "is_parallelizable": True}
        self.render_mode = render_mode
        self.possible_agents = [f"agent_{index}" for index in range(self.problem.n_agents)]
        self.agents: list[str] = []
        self.uniform = uniform
        self.mask_in_observation = mask_in_observation
        self._form = UniformForm(self.problem) if uniform else OwnForm(self.problem)
        observed, chosen = self._form.spaces()
        if mask_in_observation:
            observed = list(map(_with_mask, observed, chosen))
        self.observation_spaces = self._by_agent(observed)
        self.action_spaces = self._by_agent(chosen)
        self.state_space = spaces.MultiDiscrete(
            [self.problem.horizon + 1, *self.problem.type_shapes[self.problem.type_of, 0]]
        )
        self._seen: dict[str, Any] | None = None

    @property
    def np_random(self) -> np.random.Generator:
        """The generator, which works as in a Gymnasium env. Assign one to change all later draws."""
        return self._team.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._team.np_random = generator

    def observation_space(self, agent: str) -> Any:
        """Returns the observation space of `agent`."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        """Returns the action space of `agent`."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Start an episode.

        Args:
            seed: as for `TeamEnv.reset`, and with the same episodes.
            options: `time`, `states`, `used` and `day`, as for `TeamEnv.reset`. `states` may be a dict by agent.

        Returns:
            The observations and the infos. With `uniform` alone an info holds only the mask, since SuperSuit writes
            a reset's info over that of the last step.
        """
        options = known_options(None if _is_api_probe(options) else options, self.days)
        if isinstance(options.get("states"), Mapping):
            options["states"] = self._in_order(options["states"], "state")
        observation, info = self._team.reset(seed=seed, options=options)
        self.agents = self.possible_agents.copy()
        return self._show(observation, {} if self.uniform and not self.mask_in_observation else info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Take a step.

        Args:
            actions: one for each agent, by its name.

        Returns:
            The observations, rewards, terminations, truncations and infos.
        """
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict from agent to action, not a {type(actions).__name__}")
        chosen = checked_actions(self._in_order(actions, "action"), (self.problem.n_agents,))
        team_action = self._form.own_actions(chosen)
        observation, _, terminated, truncated, info = self._team.step(team_action)
        if team_action is not chosen:
            info["action_replaced"][team_action != chosen] = 1
        if terminated:
            self.agents = []
        observations, infos = self._show(observation, info)
        return (
            observations,
            self._by_agent(info["agent_reward"].tolist()),
            dict.fromkeys(self.possible_agents, terminated),
            dict.fromkeys(self.possible_agents, truncated),
            infos,
        )

    def state(self) -> Ints:
        """Returns the time, followed by every agent's state."""
        if self._seen is None:
            raise ResetNeeded("call reset() before state()")
        return np.append(self._seen["time"], self._seen["states"])

    def action_masks(self) -> Bools:
        """Returns which actions are allowed now: the agents' own masks, end to end."""
        return self._team.action_masks()

    def render(self) -> Any:
        """Returns text or an RGB array, by `render_mode`; None without one."""
        return self._team.render()

    def _by_agent(self, values: Any) -> ByAgent:
        # An array is slow to say that it has ended, and zip is slow to read a keyword.
        return dict(zip(self.possible_agents, values))  # noqa: B905

    def _in_order(self, by_agent: Mapping[str, Any], what: str) -> list[Any]:
        if list(by_agent) == self.possible_agents:
            return list(by_agent.values())
        if by_agent.keys() != self.action_spaces.keys():
            agent = min(by_agent.keys() ^ self.action_spaces.keys(), key=str)
            raise InputError(f"there is no agent {agent!r}" if agent in by_agent else f"{agent} was given no {what}")
        return [by_agent[agent] for agent in self.possible_agents]

    def _show(self, observation: dict[str, Any], info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        """The team's observation and info, agent by agent."""
        self._seen = observation
        time = int(observation["time"])
        states = observation["states"]
        observations: Any = self._form.observations(time, states)
        masks = self._form.masks(self._team)
        infos = _agent_infos(info, len(states)) if info else [{} for _ in states]
        if "day" in info:
            for own in infos:
                own["day"] = np.int64(info["day"])
        if self.mask_in_observation:  # and not in the info too, on which TorchRL fails
            pairs = zip(observations, masks, strict=False)
            observations = [{"observation": seen, "action_mask": mask.copy()} for seen, mask in pairs]
        else:
            for own, mask in zip(infos, masks, strict=False):
                own["action_mask"] = mask
        return self._by_agent(observations), self._by_agent(infos)


def _agent_infos(info: dict[str, Any], n_agents: int) -> list[dict[str, Any]]:
    """Every agent gets its own copy of the team's figures, so that changing one info leaves the others alone."""
    team = np.array([info["resource_use"], info["resource_limit"], info["cumulative_use"], info["violation"]])
    rows = iter(team[None].repeat(n_agents, axis=0).reshape(4 * n_agents, -1))
    cost = np.float64(info["cost"])
    own = info["agent_reward"], info["agent_use"], info["action_replaced"]
    agents = zip(range(n_agents), rows, rows, rows, rows, *own, strict=False)
    return [
        {
            "resource_use": team_use,
            "resource_limit": limit,
            "cumulative_use": cumulative,
            "violation": violation,
            "cost": cost,
            "agent_reward": reward,
            "agent_use": use,
            "action_replaced": replaced,
        }
        for _, team_use, limit, cumulative, violation, reward, use, replaced in agents
    ]


def _with_mask(observed: spaces.Space[Any], chosen: spaces.Discrete[Any]) -> spaces.Space[Any]:
    return spaces.Dict({"observation": observed, "action_mask": spaces.Box(0, 1, (int(chosen.n),), np.int8)})


def _is_api_probe(options: object) -> bool:
    """PettingZoo's own test passes these options, only to see that `reset` takes some."""
    return isinstance(options, dict) and options.keys() == {"options"} and type(options["options"]) is int
