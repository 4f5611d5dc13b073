"""Experience for the learners: whole episodes in the vector env.

Agents are independent but for the prices. So a team too large for one batch is played by a fresh sample of its agents
each time, and the cost of an update does not grow with the team.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.choosers import drawn_actions, padded_masks
from mmdp_gym.rl.features import Contrasts
from mmdp_gym.rl.ppo.network import SharedNetwork, Situations

_MIN_TEAMS = 2  # an agent's variance of use is measured across teams


class Batch(NamedTuple):
    """One episode of each of some teams. Arrays of steps are `(horizon, teams, agents, ...)`."""

    kinds: Ints
    """`(agents,)`: the type of each agent that played."""
    situations: Situations
    """Each distinct one once. Most come up many times, and the network need see them only once."""
    situation_of: Ints
    """For each step of each agent, in the order of `actions.ravel()`."""
    actions: Ints
    rewards: Floats
    use: Floats


class Collector:
    """Plays batches of about `slots` agent episodes."""

    def __init__(self, problem: Problem, slots: int, rng: np.random.Generator) -> None:
        self._problem = problem
        self._rng = rng
        # Only in whole teams can violations be counted, which is worth a larger batch.
        self.n_agents = problem.n_agents if problem.n_agents <= slots else slots // _MIN_TEAMS
        self.teams = max(slots // self.n_agents, _MIN_TEAMS)
        self.steps = problem.horizon * self.teams * self.n_agents
        self._n_states, self._n_actions = problem.type_shapes.max(axis=0).tolist()
        self._features = Contrasts(problem)
        self._whole_env = TeamVectorEnv(problem, num_envs=self.teams) if self.n_agents == problem.n_agents else None

    def situations(self, kinds: Ints, time: Ints, state: Ints, allowed: Bools) -> Situations:
        """What agents of the types `kinds` know."""
        distinct, place = np.unique(kinds, return_inverse=True)
        features = np.array([self._features.of(kind) for kind in distinct.tolist()])[place]
        codes = (kinds.astype(np.int64) * self._problem.horizon + time) * self._n_states + state
        return Situations(features, time, state, allowed, codes)

    def play(self, network: SharedNetwork) -> Batch:
        """Run one batch with actions drawn from the network."""
        kinds, env = self._next_team()
        kind_of_slot = np.tile(kinds, self.teams)
        observation, _ = env.reset(seed=int(self._rng.integers(2**62)))
        seen = []
        outcomes = []
        for t in range(self._problem.horizon):
            states = observation["states"].ravel()
            allowed = padded_masks(env.action_masks(), self._problem.type_shapes[kinds, 1], self._n_actions)
            now = self.situations(kind_of_slot, np.full_like(states, t), states, allowed)
            actions = drawn_actions(network.probabilities(now), self._rng).reshape(self.teams, -1)
            observation, _, _, _, info = env.step(actions)
            seen.append(now)
            outcomes.append((actions, info["agent_reward"], info["agent_use"]))

        actions, rewards, use = map(np.array, zip(*outcomes, strict=True))
        every = Situations(*map(np.concatenate, zip(*seen, strict=True)))
        _, first, situation_of = np.unique(every.codes, return_index=True, return_inverse=True)
        return Batch(kinds, Situations._make(column[first] for column in every), situation_of, actions, rewards, use)

    def _next_team(self) -> tuple[Ints, TeamVectorEnv]:
        problem = self._problem
        if self._whole_env is not None:
            return problem.type_of, self._whole_env
        kinds = problem.type_of[self._rng.choice(problem.n_agents, self.n_agents, replace=False)]
        sample = Problem([problem.types[kind] for kind in kinds], problem.horizon, problem.resources)
        return kinds, TeamVectorEnv(sample, num_envs=self.teams)
