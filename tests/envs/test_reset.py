"""Starting under way, and Gymnasium's contract for `np_random`, in every view."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from mmdp_gym import AgentModel, Budget, InputError, Problem
from mmdp_gym.envs import TeamEnv, TeamParallelEnv, TeamVectorEnv, make_problem
from support import random_problem

VIEWS = {
    "single": TeamEnv,
    "vector": lambda problem: TeamVectorEnv(problem, num_envs=2),
    "parallel": TeamParallelEnv,
    "uniform": lambda problem: TeamParallelEnv(problem, uniform=True, mask_in_observation=True),
}
in_every_view = pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
COINS = Problem([AgentModel(np.full((2, 1, 2), 0.5), [[0], [1]], [[0], [1]], [0.5, 0.5])] * 40, 4, [Budget("b", 99)])
LOTTERY = make_problem("lottery", n_agents=2)


def step(env, action=0):
    """The time, the states, the use, the limits and whether it has ended: for a vector env, those of its first copy."""
    if isinstance(env, TeamParallelEnv):
        *_, ended, _, infos = env.step(dict.fromkeys(env.agents, action))
        (time, *states), info, ended = env.state(), infos["agent_0"], ended["agent_0"]
    else:
        observation, _, ended, _, info = env.step(np.full(env.action_space.shape, action))
        time, states = observation["time"], observation["states"]
        if isinstance(env, TeamVectorEnv):
            time, states, ended, info = time[0], states[0], ended[0], {key: value[0] for key, value in info.items()}
    return int(time), tuple(states), *(tuple(info[key]) for key in ("cumulative_use", "resource_limit")), bool(ended)


@in_every_view
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_a_start_under_way_carries_on_the_episode_of_its_seed(view, seed):
    env = view(random_problem(seed, max_horizon=6, scenarios=3, min_use=-1))
    env.reset(seed=1)
    played = [step(env, 1) for _ in range(env.problem.horizon)]
    assert len(played) > 2
    for time, states, used, *_ in played[:-1]:
        env.reset(seed=1, options={"time": time, "states": states, "used": used})
        assert [step(env, 1) for _ in played[time:]] == played[time:]


def test_a_start_under_way_is_judged_as_the_remaining_problem():
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
    problem = Problem([lamp], 4, [Budget("oil", 3)])
    for used, costs in ((1, [0, 0]), (2, [0, 1]), (4, [1, 0])):
        env, rest = TeamEnv(problem), TeamEnv(problem.remaining(2, [0], [used]))
        observation, info = env.reset(options={"time": 2, "states": [0], "used": {"oil": used}})
        assert (observation["time"], info["cumulative_use"].tolist()) == (2, [used])
        rest.reset()
        assert [env.step([1])[4]["cost"] for _ in costs] == [rest.step([1])[4]["cost"] for _ in costs] == costs
        assert env.reset()[0]["time"] == 0


def test_states_go_by_name_and_in_pettingzoo_by_agent():
    assert TeamEnv(LOTTERY).reset(options={"states": ["lose", "win"]})[0]["states"].tolist() == [2, 1]
    team = TeamParallelEnv(LOTTERY)
    team.reset(options={"time": 1, "states": {"agent_1": "win", "agent_0": 2}})
    assert team.state().tolist() == [1, 2, 1]
    with pytest.raises(InputError, match="agent_1 was given no state"):
        team.reset(options={"states": {"agent_0": 2}})


def test_each_copy_may_have_its_own_start():
    env = TeamVectorEnv(LOTTERY, num_envs=3)
    wanted = {"time": np.array([2, 0, 1]), "states": np.array([[3, 4], [0, 0], [1, 2]])}
    observation, info = env.reset(options=wanted | {"used": [[1], [2], {"claims": 3}]})
    assert data_equivalence(observation, wanted)
    assert info["cumulative_use"].tolist() == [[1], [2], [3]]
    observation, _, ended, *_ = env.step(np.zeros((3, 2), int))
    assert ended.tolist() == [True, False, False]
    observation, _ = env.reset(options={"reset_mask": np.array([False, True, False]), "time": [9, 2, 9]})
    assert observation["time"].tolist() == [3, 2, 2]
    assert env.step(np.zeros((3, 2), int))[0]["time"].tolist() == [0, 3, 3]
    with pytest.raises(InputError, match=r"environment 2: states: agent 1.* has no state 7"):
        env.reset(options={"states": [[0, 0], [0, 0], [0, 7]]})
    with pytest.raises(InputError, match="time has 2 rows, but there are 3 environments"):
        env.reset(options={"time": [0, 1]})


@in_every_view
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": 3}, "time is 3, but the steps are 0 to 2"),
        ({"time": 0.5}, "time must be a whole number"),
        ({"states": [0, 5]}, r"agent 1.* has no state 5"),
        ({"states": ["won", 0]}, r"agent 0.* has no state 'won'"),
        ({"states": [0]}, "states has 1 entries, but the problem has 2 agents"),
        ({"used": [np.nan]}, "resource 'claims'"),
        ([1], "options must be a dict"),
    ],
)
def test_a_bad_start_is_named_and_changes_nothing(view, options, message):
    env = view(LOTTERY)
    env.reset(seed=0)
    step(env)
    with pytest.raises(InputError, match=message):
        env.reset(seed=1, options=options)
    assert step(env)[0] == 2


@in_every_view
def test_an_unknown_option_gets_a_warning(view):
    env = view(LOTTERY)
    with pytest.warns(UserWarning, match=r"unknown option 'state' \(did you mean 'states'") as caught:
        env.reset(options={"state": [1, 1], "time": 1})
    assert [warning.filename for warning in caught] == [__file__]
    assert step(env)[0] == 2


@in_every_view
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_differ_before_the_first_reset_and_agree_after_it(view, clone):
    env = view(COINS)
    copies = [clone(env) for _ in range(3)]
    assert len({step(one) for one in copies if one.reset()}) == 3
    env.reset()
    assert step(clone(env)) == step(env)


@in_every_view
@pytest.mark.parametrize("seed", [0, None])
def test_a_new_generator_decides_all_later_draws(view, seed):
    env = view(COINS)
    env.reset(seed=seed)
    step(env)

    def future(generator_seed):
        one = copy.deepcopy(env)
        one.np_random = np.random.default_rng(generator_seed)
        return step(one), (one.reset(), step(one))[1]

    first, again, other = map(future, (1, 1, 2))
    assert first == again
    assert first[0] != other[0]
    assert first[1] != other[1]


@in_every_view
def test_an_assigned_generator_holds_all_the_randomness_until_the_next_seed(view):
    env = view(COINS)
    seeded = (env.reset(seed=3), step(env))[1]
    env.np_random = np.random.default_rng(0)
    state = env.np_random.bit_generator.state
    first, second = ((env.reset(), step(env))[1] for _ in range(2))
    env.np_random.bit_generator.state = state
    assert (env.reset(), step(env))[1] == first != second
    assert (env.reset(seed=3), step(env))[1] == seeded


def test_seeding_some_copies_leaves_the_streams_of_the_others():
    native = gym.make_vec("mmdp_gym/Problem-v0", 2, problem=COINS)
    sync = gym.make_vec("mmdp_gym/Problem-v0", 2, "sync", problem=COINS)
    for env in (native, sync):
        env.reset(seed=[4, 8])
        env.reset(seed=20, options={"reset_mask": np.array([True, False])})
    assert data_equivalence(native.reset(), sync.reset(), exact=True)
