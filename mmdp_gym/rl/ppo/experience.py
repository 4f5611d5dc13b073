"""Experience for the learners: whole episodes in the vector env.

Agents are independent but for the prices. So a team too large for one batch is played by a fresh sample of its agents
each time, and the cost of an update does not grow with the team. Where days differ in their dynamics the whole team
plays, since such a day moves all its agents at once.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.model.agent import AgentSequence
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rl.choosers import drawn_actions, padded_masks
from mmdp_gym.rl.features import Contrasts
from mmdp_gym.rl.ppo.network import SharedNetwork, Situations
from mmdp_gym.rollouts.mechanics import mechanics_of

_MIN_TEAMS = 2  # an agent's variance of use is measured across teams


class Batch(NamedTuple):
    """One episode of each of some teams. Arrays of steps are `(horizon, teams, agents, ...)`."""

    kinds: Ints
    """`(agents,)`: the type of each agent that played."""
    situations: Situations
    """Each distinct one once, in the order of their codes. Most come up many times, and the network sees them once."""
    situation_of: Ints
    """For each step of each agent, in the order of `actions.ravel()`."""
    actions: Ints
    rewards: Floats
    use: Floats
    days: Ints
    """`(teams,)`: the day of each episode, which only the estimate of risk may read."""


class Collector:
    """Plays batches of about `slots` agent episodes, on the problem itself or on `days`."""

    def __init__(self, problem: Problem, slots: int, rng: np.random.Generator, days: Days | None = None) -> None:
        self._problem = problem
        self._sampled_from = problem if days is None else days[0]
        self._rng = rng
        # Only in whole teams can violations be counted, which is worth a larger batch.
        plays_whole = problem.n_agents <= slots or (days is not None and not mechanics_of(days).has_one_team)
        self.n_agents = problem.n_agents if plays_whole else slots // _MIN_TEAMS
        self.teams = max(slots // self.n_agents, _MIN_TEAMS)
        self.steps = problem.horizon * self.teams * self.n_agents
        self._n_states, self._n_actions = problem.type_shapes.max(axis=0).tolist()
        self._features = Contrasts(problem)
        self._whole_env = TeamVectorEnv(problem, days=days, num_envs=self.teams) if plays_whole else None

    def situations(self, kinds: Ints, time: Ints, state: Ints, allowed: Bools) -> Situations:
        """What agents of the types `kinds` know."""
        return Situations(self._features.of(kinds), time, state, allowed, self._codes(kinds, time, state))

    def play(self, network: SharedNetwork) -> Batch:
        """Run one batch with actions drawn from the network."""
        kinds, env = self._next_team()
        kind_of_slot = np.tile(kinds, self.teams)
        n_actions = self._problem.type_shapes[kinds, 1]
        # The plan's tables have the problem's masks. Where a day forbids more, the env replaces the action, as it will
        # for the plan.
        masks = mechanics_of(env.problem).masks
        zeros = np.zeros(self.teams, dtype=np.int64)
        observation, opening = env.reset(seed=int(self._rng.integers(2**62)))
        seen: list[Situations] = []
        outcomes = []
        n_seen = 0
        for t in range(self._problem.horizon):
            states = observation["states"].ravel()
            _, first, place = np.unique(self._codes(kind_of_slot, t, states), return_index=True, return_inverse=True)
            allowed = padded_masks(
                masks.at(observation["time"], observation["states"], zeros), n_actions, self._n_actions
            )
            now = self.situations(kind_of_slot[first], np.full(len(first), t), states[first], allowed[first])
            actions = drawn_actions(network.probabilities(now)[place], self._rng).reshape(self.teams, -1)
            observation, _, _, _, info = env.step(actions)
            seen.append(now)
            outcomes.append((n_seen + place, actions, info["agent_reward"], info["agent_use"]))
            n_seen += len(first)

        situation_of, actions, rewards, use = map(np.array, zip(*outcomes, strict=True))
        situations = Situations(*map(np.concatenate, zip(*seen, strict=True)))
        return Batch(kinds, situations, situation_of.ravel(), actions, rewards, use, opening.get("day", zeros))

    def _codes(self, kinds: Ints, time: Ints | int, state: Ints) -> Ints:
        codes: Ints = (time * len(self._problem.types) + kinds.astype(np.int64)) * self._n_states + state
        return codes

    def _next_team(self) -> tuple[Ints, TeamVectorEnv]:
        problem = self._problem
        if self._whole_env is not None:
            return problem.type_of, self._whole_env
        chosen = self._rng.choice(problem.n_agents, self.n_agents, replace=False)
        agents = AgentSequence(self._sampled_from.roster, self._sampled_from.type_of[chosen])
        sample = Problem(agents, problem.horizon, problem.resources)
        return problem.type_of[chosen], TeamVectorEnv(sample, num_envs=self.teams)
