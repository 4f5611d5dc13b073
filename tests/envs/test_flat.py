"""`observation="flat"`, against Gymnasium's own flattening."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from mmdp_gym import InputError
from mmdp_gym.envs import TeamParallelEnv

MAZE, SIZE = "mmdp_gym/Maze-v0", {"n_agents": 3, "horizon": 4}  # the rovers differ in their number of states


def flattened():
    return gym.wrappers.FlattenObservation(gym.make(MAZE, **SIZE))


def test_a_single_env_gives_what_the_wrapper_gives():
    native, wrapped = gym.make(MAZE, observation="flat", **SIZE), flattened()
    assert native.observation_space == wrapped.observation_space
    assert (native.unwrapped.observation_form, wrapped.unwrapped.observation_form) == ("flat", "dict")
    assert data_equivalence(native.reset(seed=1), wrapped.reset(seed=1), exact=True)
    native.action_space.seed(0)
    for action in (native.action_space.sample() for _ in range(4)):
        assert data_equivalence(native.step(action), wrapped.step(action), exact=True)
    check_env(native.unwrapped, skip_render_check=True)


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_vector_env_gives_what_wrapped_single_envs_give(mode):
    native = gym.make_vec(MAZE, 3, observation="flat", autoreset_mode=mode, **SIZE)
    wrapped = gym.vector.SyncVectorEnv([flattened] * 3, autoreset_mode=mode)
    assert native.observation_space == wrapped.observation_space
    assert data_equivalence(native.reset(seed=1)[0], wrapped.reset(seed=1)[0], exact=True)
    native.action_space.seed(0)
    for _ in range(4 if mode is mode.DISABLED else 10):
        actions = native.action_space.sample()
        (*ours, our_info), (*theirs, their_info) = native.step(actions), wrapped.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        assert np.array_equal(list(our_info.get("final_obs", [])), list(their_info.get("final_obs", [])))


def test_an_unknown_form_is_named():
    with pytest.raises(InputError, match="unknown observation 'flatten'"):
        gym.make(MAZE, observation="flatten")
    with pytest.raises(InputError, match="uniform=True"):
        TeamParallelEnv("maze", observation="flat")
