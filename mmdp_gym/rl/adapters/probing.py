"""Finds out by trial what wrappers let an agent observe: only its step and state, its own past too, or other agents."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from mmdp_gym.arrays import Bools
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.adapters.env_copy import EnvCopy

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

_EPISODES = 4


def shows_other_agents(env: "ParallelEnv", problem: Problem) -> bool:
    """Whether an agent's observation ever changes when only others start and act differently."""
    if _is_bare(env):
        return False
    rng = np.random.default_rng(0)
    first, second = EnvCopy(env), EnvCopy(env)
    n_states, n_actions = problem.type_shapes[problem.type_of].T
    for seed, same in enumerate(_halves(problem.n_agents)):
        states = rng.integers(n_states)
        first.reset(seed, 0, states)
        second.reset(seed, 0, np.where(same, states, (states + 1) % n_states))
        for _ in range(problem.horizon):
            same &= first.states == second.states
            if _differ(first, second, same):
                return True
            actions = rng.integers(n_actions)
            first.step(actions)
            second.step(np.where(same, actions, (actions + 1) % n_actions))
    return False


def obstacle_to_a_table(env: "ParallelEnv", problem: Problem) -> str | None:
    """Why the step and an agent's state do not settle what it observes and does, if they do not."""
    if _is_bare(env):
        return None
    rng = np.random.default_rng(0)
    played = EnvCopy(env)
    fresh = EnvCopy(env)
    n_actions = problem.type_shapes[problem.type_of, 1]
    for seed in range(_EPISODES):
        played.reset(seed)
        for t in range(problem.horizon):
            fresh.reset(_EPISODES + seed, t, played.states)
            if _differ(played, fresh, np.ones(problem.n_agents, dtype=np.bool_)):
                return f"what an agent observes in step {t} depends on its past (as under a frame stack) or on chance"
            actions = rng.integers(n_actions)
            if not np.array_equal(played.step(actions), actions):
                return "a wrapper changes the actions"
    return "a wrapper shows an agent something of the others" if shows_other_agents(env, problem) else None


def _is_bare(env: "ParallelEnv") -> bool:
    from mmdp_gym.envs.parallel import TeamParallelEnv

    return type(env) is TeamParallelEnv


def _halves(n_agents: int) -> Iterator[Bools]:
    """Sets of agents such that, for any two agents, some set holds the first and not the second."""
    for bit in range((n_agents - 1).bit_length()):
        for value in (0, 1):
            yield (np.arange(n_agents) >> bit) % 2 == value


def _differ(first: EnvCopy, second: EnvCopy, agents: Bools) -> bool:
    pairs = ((first.observations[agent], second.observations[agent]) for agent in np.flatnonzero(agents))
    return not all(data_equivalence(*pair, exact=True) for pair in pairs)
