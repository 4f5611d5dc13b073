"""The native vector environment, against Gymnasium's SyncVectorEnv."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from mmdp_gym import InputError, evaluate
from support import random_problem

CASES = [(f"mmdp_gym/{name}-v0", {"n_agents": 5, "horizon": 4}) for name in ("Lottery", "TCL", "Maze", "Advertising")]
CASES += [("mmdp_gym/Problem-v0", {"problem": random_problem(seed)}) for seed in range(4)]
CASES += [("mmdp_gym/Problem-v0", {"problem": random_problem(seed, scenarios=4, min_use=-2)}) for seed in (4, 5)]
CASES += [("mmdp_gym/TCL-v0", {"n_agents": 2, "horizon": 4, "max_episode_steps": steps}) for steps in (1, 3, 4, -1)]


def assert_same(ours, theirs):
    if isinstance(ours, tuple):
        for parts in zip(ours, theirs, strict=True):
            assert_same(*parts)
    else:
        assert data_equivalence(ours, theirs, exact=True), (ours, theirs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "settings"), CASES)
def test_native_and_sync_agree_bit_for_bit(env_id, settings, mode):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, render_mode="ansi", **settings)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, render_mode="ansi", **settings)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)
    assert native.metadata == sync.metadata

    def reset(seed=None, mask=None, **options):
        options |= {} if mask is None else {"reset_mask": np.array(mask)}
        assert_same(native.reset(seed=seed, options=dict(options)), sync.reset(seed=seed, options=dict(options)))

    native.action_space.seed(0)
    reset(seed=2**64 - 2)
    for step in range(24):
        if step == 5:  # from here on the clocks differ
            reset(mask=[False, True, False])
        if step == 14:
            reset(seed=[9, 9, None], mask=[True, False, True])
        if step == 18:
            reset(mask=[True, True, False], time=native.problem.horizon // 2, states=[1] * native.problem.n_agents)
        actions = native.action_space.sample()
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        assert result[0] in native.observation_space
        assert native.render() == sync.render()
        assert np.array_equal(native.action_masks(), sync.call("action_masks"))
        if mode is AutoresetMode.DISABLED and (ended := result[2] | result[3]).any():
            reset(mask=ended)


def test_evaluate_keeps_to_a_time_limit():
    env = gym.make_vec("mmdp_gym/TCL-v0", 2, n_agents=1, horizon=4, max_episode_steps=3)
    assert evaluate(lambda _: [1], env, episodes=5).mean_use.tolist() == [1, 1, 1, 0]


def test_a_refused_step_changes_nothing_even_amid_autoreset():
    envs = [gym.make_vec("mmdp_gym/TCL-v0", 2, n_agents=1, horizon=2) for _ in range(2)]
    for env in envs:
        env.reset(seed=0)
        env.step([[1], [1]])
        env.reset(options={"reset_mask": np.array([False, True])})
        env.step([[1], [1]])
    with pytest.raises(InputError, match="agent 0 has no action 5"):
        envs[0].step([[1], [5]])
    for _ in range(3):
        assert_same(*(env.step([[1], [0]]) for env in envs))


def test_stepping_needs_running_episodes():
    env = gym.make_vec("mmdp_gym/Lottery-v0", 2, n_agents=1, horizon=1, autoreset_mode="Disabled")
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ResetNeeded, match="environment 1"):
        env.step([[0], [0]])
    env.reset()
    env.step([[0], [0]])
    with pytest.raises(ResetNeeded, match="environment 0"):
        env.step([[0], [0]])


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="unknown autoreset_mode"):
        gym.make_vec("mmdp_gym/Lottery-v0", 2, autoreset_mode="never")
    with pytest.raises(InputError, match="max_episode_steps must be"):
        gym.make_vec("mmdp_gym/Lottery-v0", 2, max_episode_steps=0)
    env = gym.make_vec("mmdp_gym/Lottery-v0", 2)
    with pytest.raises(InputError, match="3 seeds, but there are 2"):
        env.reset(seed=[1, 2, 3])
    with pytest.raises(InputError, match="reset_mask must hold 2 booleans"):
        env.reset(options={"reset_mask": [0, 1]})


def test_many_lotteries_have_the_known_violation_probability():
    count, n = 100_000, 10
    env = gym.make_vec("mmdp_gym/Lottery-v0", count, n_agents=n)
    env.reset(seed=0)
    states = env.step(np.zeros((count, n), dtype=int))[0]["states"]
    info = env.step(states == env.unwrapped.problem.agents[0].state_names.index("win"))[4]
    two_or_more = 1 - (1 - 1 / n) ** n - (1 - 1 / n) ** (n - 1)
    assert info["cost"].mean() == pytest.approx(two_or_more, abs=4 * 0.5 / np.sqrt(count))
