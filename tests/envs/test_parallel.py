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
UNLIKE = random_problem(4, max_actions=4, scenarios=2, min_use=-1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("form", [{}, {"uniform": True}, {"uniform": True, "mask_in_observation": True}], ids=str)
def test_pettingzoos_checks_pass_without_warnings(problem, form):
    parallel_api_test(TeamParallelEnv(problem, **form))
    parallel_seed_test(lambda: TeamParallelEnv(problem, **form))


@pytest.mark.parametrize("problem", [*PROBLEMS, UNLIKE])
def test_the_uniform_form_shows_the_same_episode_in_one_pair_of_spaces(problem):
    own, env = TeamParallelEnv(problem), TeamParallelEnv(problem, uniform=True, mask_in_observation=True)
    most_states, most_actions = problem.type_shapes.max(axis=0)
    rng, before = np.random.default_rng(0), own.reset(seed=1)[1]
    env.reset(seed=1)
    while env.agents:
        chosen = dict(zip(env.agents, rng.integers(most_actions, size=problem.n_agents), strict=True))
        allowed = {agent: np.flatnonzero(before[agent]["action_mask"]) for agent in chosen}
        run = {agent: action if action in allowed[agent] else allowed[agent][0] for agent, action in chosen.items()}
        expected, expected_rewards, *_, before = own.step(run)
        observations, rewards, *_, infos = env.step(chosen)
        assert rewards == expected_rewards
        for agent, (time, state) in expected.items():
            assert env.observation_space(agent) == env.observation_space("agent_0")
            assert env.action_space(agent) == gym.spaces.Discrete(most_actions)
            assert observations[agent] in env.observation_space(agent)
            one_hot = [*np.eye(problem.horizon + 1)[time], *np.eye(most_states)[state]]
            assert observations[agent]["observation"].tolist() == one_hot
            mask = observations[agent]["action_mask"]
            assert np.array_equal(np.flatnonzero(mask), np.flatnonzero(before[agent]["action_mask"]))
            assert "action_mask" not in infos[agent]  # TorchRL fails on a second one
            assert infos[agent]["action_replaced"] == (run[agent] != chosen[agent])


def test_the_uniform_form_refuses_an_action_that_no_agent_has():
    assert np.ptp(UNLIKE.type_shapes, axis=0).all()
    env = TeamParallelEnv(UNLIKE, uniform=True)
    env.reset()
    for action in (-1, env.action_space("agent_0").n):
        with pytest.raises(InputError, match=f"agent 0 has no action {action}"):
            env.step(dict.fromkeys(env.agents, action))


def test_supersuits_copies_differ_and_keep_the_last_steps_cost():
    supersuit = pytest.importorskip("supersuit")
    env = TeamParallelEnv("lottery", n_agents=40, horizon=1, win_probability=0.5, uniform=True)
    slots = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 2)
    slots.reset()
    infos = slots.step(np.ones(80, int))[4]
    assert [info["cost"] for info in infos] == [1] * 80
    assert not np.array_equal(*np.reshape([info["terminal_observation"] for info in infos], (2, -1)))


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


def test_actions_go_to_their_agents_in_any_order():
    env = TeamParallelEnv("tcl", n_agents=2)
    for actions in ({"agent_0": 0, "agent_1": 1}, {"agent_1": 1, "agent_0": 0}):
        env.reset(seed=0)
        assert [info["agent_use"].item() for info in env.step(actions)[-1].values()] == [0, 1]
