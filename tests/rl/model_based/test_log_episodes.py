"""Logs as Gymnasium's vector envs make them, against the envs' own tables."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode

from mmdp_gym import InputError
from mmdp_gym.rl import estimate_agent

COLUMNS = ["env", "step", "state", "action", "next_state", "reward", "use", "terminated", "truncated"]


class Chain(gym.Env):
    """It goes from state 0 to state 2, and stays there."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(1)

    def __init__(self, reward, chance=1.0):
        self.reward, self.chance = reward, chance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state = min(self.state + (self.np_random.random() < self.chance), 2)
        return self.state, self.reward, False, False, {}


def vector_log(make_env, n_envs, mode, steps=122):
    """As users write it, with a count of steps that starts again at each end."""
    envs = gym.vector.SyncVectorEnv([make_env] * n_envs, autoreset_mode=mode)
    envs.action_space.seed(0)
    state, _ = envs.reset(seed=0)
    step, rows = np.zeros(n_envs, int), []
    for _ in range(steps):
        action = envs.action_space.sample()
        after, reward, terminated, truncated, _ = envs.step(action)
        rows += zip(range(n_envs), step, state, action, after, reward, [0] * n_envs, terminated, truncated, strict=True)
        state, step = after, np.where(terminated | truncated, 0, step + 1)
    return pd.DataFrame(rows, columns=COLUMNS)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("n_envs", "order"), [(1, []), (3, []), (3, ["env"])], ids=["one", "in turns", "env by env"])
@pytest.mark.parametrize("reward", [0.0, 1.0])
def test_a_reset_is_no_move(mode, n_envs, order, reward):
    log = vector_log(lambda: gym.wrappers.TimeLimit(Chain(reward, 0.7), 4), n_envs, mode)
    log = log.sort_values(order, kind="stable")
    for table in (log, log.drop(columns="step")):
        agent = estimate_agent(table, horizon=4)
        assert agent.initial_distribution.tolist() == [1, 0, 0]
        assert agent.rewards.ravel().tolist() == [reward] * 3
        assert not np.tril(agent.transitions.toarray()[:, 0], -1).any()


@pytest.mark.parametrize("n_envs", [1, 4])
def test_a_lake_with_rare_rewards_is_recovered(n_envs):
    def lake():
        return gym.make("FrozenLake-v1", desc=["SF", "HG"], is_slippery=False)

    agent = estimate_agent(vector_log(lake, n_envs, AutoresetMode.NEXT_STEP, 300).drop(columns="step"))
    assert agent.initial_distribution.tolist() == [1, 0, 0, 0]
    moves = agent.transitions.toarray()
    for state in (0, 1):
        for action, ((_, after, reward, _),) in lake().unwrapped.P[state].items():
            assert (moves[state, action, after], agent.rewards[state, action]) == (1, reward)
    assert moves[[2, 3], 0].tolist() == [[0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_start_that_may_lead_to_itself_is_told_from_a_reset(mode):
    log = vector_log(lambda: gym.make("FrozenLake-v1", desc=["SF", "HG"]), 1, mode, 300).drop(columns="step")
    assert estimate_agent(log) == estimate_agent(log, autoreset_mode=mode)


def test_rows_that_fit_either_mode_are_refused_until_it_is_given():
    log = {"state": [0] * 8, "action": [0] * 8, "next_state": [0] * 8, "use": [0] * 8}
    log |= {"reward": [0, 0, 0, 0, 0, 0, 0, 8], "truncated": [0, 1, 0, 0, 0, 1, 0, 0]}
    with pytest.raises(InputError, match=r"could be a reset, .* or the next episode's first step"):
        estimate_agent(log)
    assert estimate_agent(log, autoreset_mode="SameStep").rewards.item() == pytest.approx(8 / 8)
    assert estimate_agent(log, autoreset_mode=AutoresetMode.NEXT_STEP).rewards.item() == pytest.approx(8 / 6)
    with pytest.raises(InputError, match="unknown autoreset_mode 'next'"):
        estimate_agent(log, autoreset_mode="next")


def episodes(*ends):
    """Each waits in state 0 at a cost, and after so many steps terminates in the given state."""
    rows = [
        (0, step, 0, 0, last if step == length - 1 else 0, -1.0, 1.0, step == length - 1, False)
        for length, last in ends
        for step in range(length)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


@pytest.mark.parametrize(
    "ends",
    [[(1, 1), (2, 1), (3, 1)], [(1, 1), (2, 1), (3, 2)], [(1, 0), (2, 0), (3, 0)]],
    ids=["one goal", "two goals", "reset at once"],
)
def test_the_longest_episode_may_end_as_the_others_do(ends):
    log = episodes(*ends)
    agent = estimate_agent(log)
    assert agent == estimate_agent(log.drop(columns="step"))
    assert agent.transitions.toarray()[0, 0, 0] == pytest.approx(0.5)
    assert not agent.rewards[1:].any()


def test_a_goal_that_is_reached_at_the_time_limit_is_still_one():
    agent = estimate_agent(episodes((1, 1), (3, 1), (3, 0), (3, 0)))
    assert agent.rewards.ravel().tolist() == [-1, 0]


TEXT = "step,state,action,next_state,reward,use,truncated\n\n0,low,run,high,-1,2,false\n1,high,idle,low,0,0,TRUE\n"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,low,idle,low,n/a,0,false", "line 5, column 'reward': 'n/a' is not a number"),
        ("0,low,idle,low,0,2 kW,false", "line 5, column 'use': '2 kW' is not a number"),
        ("first,low,idle,low,0,0,false", "line 5, column 'step': 'first' is not a number"),
        ("0,low,idle,low,0,0,maybe", "line 5, column 'truncated': 'maybe' is not a number"),
        ("0,low,idle,low,inf,0,false", "column 'reward' has inf in line 5"),
        ("0.5,low,idle,low,1,0,false", "column 'step' has 0.5 in line 5"),
        ("0,lwo,idle,low,0,0,false", "column 'state' has 'lwo' in line 5, which names no state"),
    ],
)
def test_a_bad_cell_is_named_with_its_file_and_line(row, message, tmp_path):
    (path := tmp_path / "log.csv").write_text(TEXT + row)
    with pytest.raises(InputError) as caught:
        estimate_agent(path, states=["low", "high"])
    assert str(caught.value).startswith(f"{path}: {message}")


def test_text_among_a_frames_numbers_is_named_with_its_row():
    with pytest.raises(InputError, match="'reward' must be all numbers, but has 'n/a' in row 2"):
        estimate_agent(episodes((3, 1)).assign(reward=[1, 2.5, "n/a"]))


@pytest.mark.parametrize(
    ("row", "doubt"),
    [
        ("0,LOW,idle,low,0,0,false", r"states \['LOW', 'low'\] differ only in letter case"),
        ("0,low,Idle,low,0,0,false", r"actions \['Idle', 'idle'\] differ only in letter case"),
        ("0,low.,idle,low,0,0,false", r"states \['low', 'low.'\] differ only"),
        ("0,#N/A,idle,low,0,0,false", "'#N/A' looks like a missing value"),
    ],
)
def test_a_name_that_looks_like_a_slip_is_warned_of(row, doubt, tmp_path):
    (path := tmp_path / "log.csv").write_text(TEXT + row)
    for log in (path, pd.read_csv(path, keep_default_na=False)):
        with pytest.warns(UserWarning, match=doubt):
            agent = estimate_agent(log)
    assert estimate_agent(path, states=agent.state_names, actions=agent.action_names) == agent
