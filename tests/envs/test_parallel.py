"""The PettingZoo environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test

from mmdp_gym import InputError
from mmdp_gym.envs import DOMAINS, TeamParallelEnv, make_problem
from support import random_problem

PROBLEMS = [make_problem(domain, n_agents=6) for domain in DOMAINS] + [random_problem(seed) for seed in range(3)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", PROBLEMS)
def test_pettingzoos_checks_pass_without_warnings(problem):
    parallel_api_test(TeamParallelEnv(problem))
    parallel_seed_test(lambda: TeamParallelEnv(problem))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_each_agent_gets_its_part_of_the_teams_step(problem):
    env, team = TeamParallelEnv(problem), gym.make("mmdp_gym/Problem-v0", problem=problem)
    env.reset(seed=4)
    team.reset(seed=4)
    team.action_space.seed(0)
    for t in range(1, problem.horizon + 1):
        action = team.action_space.sample()
        observations, rewards, ended, _, infos = env.step(dict(reversed(list(zip(env.agents, action, strict=True)))))
        observation, _, terminated, _, info = team.step(action)
        assert env.state().tolist() == [t, *observation["states"]]
        assert env.state() in env.state_space
        for i, agent in enumerate(env.possible_agents):
            assert observations[agent].tolist() == [t, observation["states"][i]]
            assert observations[agent] in env.observation_space(agent)
            assert (rewards[agent], ended[agent]) == (info["agent_reward"][i], terminated)
            assert np.array_equal(infos[agent]["agent_use"], info["agent_use"][i])
            assert np.array_equal(infos[agent]["resource_use"], info["resource_use"])
            assert np.array_equal(infos[agent]["action_mask"], team.unwrapped.agent_masks()[i])
    assert env.agents == []


def test_misuse_is_named():
    env = TeamParallelEnv("lottery", n_agents=2)
    with pytest.raises(ResetNeeded):
        env.step({})
    with pytest.raises(ResetNeeded):
        env.state()
    env.reset()
    with pytest.raises(InputError, match="agent_1 was given no action"):
        env.step({"agent_0": 0})
    with pytest.raises(InputError, match="no agent 'agent_2'"):
        env.step({"agent_0": 0, "agent_1": 0, "agent_2": 0})
    with pytest.raises(InputError, match="must be a dict"):
        env.step([0, 0])
