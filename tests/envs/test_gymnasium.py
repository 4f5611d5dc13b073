"""The single environment."""

import copy
import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem
from mmdp_gym.envs import Domain, TeamEnv, TeamParallelEnv, TeamVectorEnv
from mmdp_gym.rollouts.simulator import Simulator
from support import dense, random_problem

IDS = [env_id for env_id in gym.registry if env_id.startswith("mmdp_gym/")]


def make(problem):
    return gym.make("mmdp_gym/Problem-v0", problem=problem)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_the_checker_passes_without_warnings(env_id):
    env = make(random_problem(3)) if "Problem" in env_id else gym.make(env_id)
    check_env(env.unwrapped)


def test_import_registers_the_ids_and_loads_nothing_heavy():
    script = (
        "import sys, gymnasium, mmdp_gym.envs, mmdp_gym.envs.vector;"
        "print(sum(name.startswith('mmdp_gym/') for name in gymnasium.registry));"
        "mmdp_gym.envs.make_problem('maze');"
        "print(sorted({'numba', 'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [str(len(IDS)), "[]"]


@pytest.mark.parametrize("seed", range(12))
def test_steps_follow_the_tables(seed):
    problem = random_problem(seed)
    env, tables = make(problem), [dense(agent, problem.horizon) for agent in problem.agents]
    env.action_space.seed(seed)
    observation, opening = env.reset(seed=seed)
    total = 0
    for t in range(problem.horizon):
        states, chosen, masks = observation["states"], env.action_space.sample(), env.unwrapped.agent_masks()
        assert np.array_equal(np.concatenate(masks), env.unwrapped.action_masks())
        observation, reward, terminated, truncated, info = env.step(chosen)
        for i, (transitions, rewards, use, allowed) in enumerate(tables):
            assert np.array_equal(masks[i], allowed[t, states[i]])
            action = chosen[i] if masks[i][chosen[i]] else masks[i].argmax()
            assert info["action_replaced"][i] == (action != chosen[i])
            assert info["agent_reward"][i] == rewards[t, states[i], action]
            assert np.array_equal(info["agent_use"][i], use[t, states[i], action])
            assert transitions[t, states[i], action, observation["states"][i]] > 0
        total = total + info["agent_use"].sum(axis=0)
        assert reward == pytest.approx(info["agent_reward"].sum())
        assert np.array_equal(info["resource_use"], info["agent_use"].sum(axis=0))
        assert np.array_equal(info["cumulative_use"], total)
        assert (observation["time"], terminated, truncated) == (t + 1, t + 1 == problem.horizon, False)
        assert {key: np.shape(value) for key, value in info.items()} == {k: np.shape(v) for k, v in opening.items()}


def test_cost_counts_each_violated_step_but_a_budget_once():
    agent = AgentModel(np.ones((1, 3, 1)), np.zeros((1, 3)), [[[0, 0], [1, 0], [0, 1]]])
    env = make(Problem([agent] * 2, 5, [Instantaneous("power", [2, 1, 1, 1, 1]), Budget("money", 2)]))
    assert env.reset()[1]["resource_limit"].tolist() == [2, 2]
    infos = [env.step(action)[4] for action in ([1, 1], [1, 1], [2, 2], [2, 1], [2, 0])]
    assert [info["violation"].tolist() for info in infos] == [[0, 0], [1, 0], [0, 0], [0, 1], [0, 1]]
    assert [info["cost"] for info in infos] == [0, 1, 0, 1, 0]
    assert all(type(info["cost"]) is float for info in infos)


@pytest.mark.parametrize("seed", [0, 7, 2**64 + 7])
def test_a_seed_starts_a_numbered_stream_of_episodes(seed):
    env = gym.make("mmdp_gym/TCL-v0", n_agents=40)
    simulator, ones = Simulator(env.unwrapped.problem, 1), np.ones((40, 1), dtype=np.int64)
    seen = set()
    for episode in range(3):
        env.reset(seed=None if episode else seed)
        simulator.reset(np.array([seed % 2**64], dtype=np.uint64), np.array([episode]))
        simulator.step(ones)
        assert np.array_equal(env.step(ones[:, 0])[0]["states"], simulator.states[:, 0])
        seen.add(simulator.states.tobytes())
    assert len(seen) == 3


def test_unseeded_envs_differ():
    envs = [gym.make("mmdp_gym/Advertising-v0") for _ in range(2)]
    first, second = ((env.reset(), env.step(np.zeros(1000, dtype=int)))[1][0]["states"] for env in envs)
    assert not np.array_equal(first, second)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_like_the_original(clone):
    env = gym.make("mmdp_gym/Maze-v0", render_mode="ansi")
    env.reset(seed=1)
    env.step([1] * 10)
    other = clone(env)
    assert data_equivalence(env.step([2] * 10), other.step([2] * 10), exact=True)
    assert env.render() == other.render()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0, 2, 0], "agent 1 has no action 2"),
        ([0, 0, -1], "agent 2 has no action -1"),
        ([0.5, 0, 0], "agent 0 has no action 0.5"),
        ([0, np.nan, 0], "agent 1 has no action nan"),
        ([0, np.inf, 0], "agent 1 has no action inf"),
        ([0, 0], r"expected \(3,\)"),
        ([0, [0, 1], 0], "must form an array"),
        (["on"] * 3, "whole numbers"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(action, message):
    env = gym.make("mmdp_gym/TCL-v0", n_agents=3).unwrapped
    env.reset(seed=0)
    expected = env.step([1, 0, 1])
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert data_equivalence(env.step([1.0, 0.0, 1.0]), expected, exact=True)


def test_stepping_needs_a_running_episode():
    env = gym.make("mmdp_gym/Lottery-v0", n_agents=1, horizon=1).unwrapped
    with pytest.raises(ResetNeeded):
        env.step([0])
    env.reset()
    env.step([0])
    with pytest.raises(ResetNeeded):
        env.step([0])


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="problem must be a Problem"):
        gym.make("mmdp_gym/Problem-v0")
    with pytest.raises(InputError, match="unknown parameter 'n_agents'"):
        gym.make("mmdp_gym/Problem-v0", problem=random_problem(0), n_agents=3)
    with pytest.raises(InputError, match="unknown maze parameter 'walls'"):
        gym.make("mmdp_gym/Maze-v0", walls=0)
    with pytest.raises(InputError, match="unknown render_mode 'rgb'"):
        gym.make_vec("mmdp_gym/Maze-v0", render_mode="rgb")


@pytest.mark.parametrize("env_id", IDS)
def test_an_unknown_keyword_is_the_type_error_that_torchrl_retries_on(env_id):
    problem = {"problem": random_problem(0)} if "Problem" in env_id else {}
    for maker in (gym.make, gym.make_vec):
        with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'"):
            maker(env_id, frameskip=1, **problem)


@dataclass(frozen=True, kw_only=True)
class Lamps(Domain):
    name = "lamps"
    description = "Lamps that share oil."

    n_agents: int = 2
    horizon: int = 3
    oil: float = 4

    def build(self):
        lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
        return Problem([lamp] * self.n_agents, self.horizon, [Budget("oil", self.oil)])


@pytest.mark.parametrize("view", [TeamEnv, TeamVectorEnv, TeamParallelEnv, partial(gym.make, "mmdp_gym/Problem-v0")])
def test_a_users_own_domain_runs_in_every_view(view):
    for given in ({"problem": Lamps, "oil": 7}, {"problem": Lamps(oil=7)}):
        env = view(**given, n_agents=5, render_mode="ansi")
        assert env.unwrapped.problem == Lamps(n_agents=5, oil=7).build()
        env.reset()
        assert "oil" in str(env.render())
    with pytest.raises(InputError, match=r"unknown lamps parameter 'oils' \(did you mean 'oil'"):
        view(problem=Lamps, oils=1)
