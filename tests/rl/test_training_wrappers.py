"""A model is measured through all the wrappers of its training, or refused."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from mmdp_gym import AgentModel, Instantaneous, NotApplicableError, Problem, evaluate
from mmdp_gym.envs import FixedPenalty, LagrangianPenalty, TeamEnv, TeamParallelEnv
from mmdp_gym.rl import tabulate
from mmdp_gym.rl.adapters.players import player_of

pytest.importorskip("torch")

from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnvWrapper, VecNormalize

from mmdp_gym.rl import SharedVecEnv


def lamps(reward=1):
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, reward]], [[0, 1]])
    return Problem([lamp] * 2, 4, [Instantaneous("power", 1)])


LAMPS = lamps()
ALL_ON, ONE_ON = 8, 4


def always_on(env, algorithm=MaskablePPO):
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    model = algorithm(policy, env, n_steps=8, batch_size=8)
    model.policy.action_net.bias.data[1::2] = 99
    return model


def earned(model, place=LAMPS):
    return evaluate(model, place, episodes=3).mean_return


def masked(env):
    return ActionMasker(env, lambda _: np.array([1, 1, 1, 0], bool))


def overruled(env):
    return wrappers.TransformAction(env, lambda action: action * [1, 0], env.action_space)


class Shield(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action * [1, 0])
        return observation, reward - 100, *rest


class ShieldingPenalty(FixedPenalty):
    def step(self, action):
        return super().step(action * [1, 0])


class ShieldingLimit(wrappers.TimeLimit):
    def step(self, action):
        return super().step(action * [1, 0])


class ShieldedEnv(TeamEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action * [1, 0])
        return observation, reward - 100, *rest


def patched(env):
    env.action_masks = lambda: np.array([1, 1, 1, 0], bool)
    return env


KEEP_ONE_OFF = {
    "ActionMasker": masked,
    "TransformAction": overruled,
    "a plain wrapper": Shield,
    "a subclass of a penalty": lambda env: ShieldingPenalty(env, 1.0),
    "a subclass of a time limit": lambda env: ShieldingLimit(env, 2),
    "a subclass of the env": lambda env: ShieldedEnv(env.problem, observation=env.observation_form),
    "a patch": patched,
}


@pytest.mark.parametrize("form", ["dict", "flat"])
@pytest.mark.parametrize("wrap", KEEP_ONE_OFF.values(), ids=KEEP_ONE_OFF)
def test_whatever_changed_the_actions_or_masks_is_kept_but_not_its_rewards(wrap, form):
    model = always_on(wrap(TeamEnv(LAMPS, observation=form)))
    assert earned(model) == ONE_ON
    assert earned(model, lamps(3)) == 3 * ONE_ON
    assert earned(model, gym.make("mmdp_gym/Problem-v0", days=[lamps(2)])) == 2 * ONE_ON
    assert earned(model.policy) == ALL_ON


def test_wrappers_of_rewards_alone_leave_the_model_its_batches():
    env = wrappers.TransformReward(LagrangianPenalty(wrappers.FlattenObservation(TeamEnv(LAMPS))), abs)
    model = always_on(env)
    assert earned(model) == ALL_ON
    assert not player_of(model).plays_one_at_a_time(LAMPS)


@pytest.mark.parametrize("wrap", [masked, overruled])
def test_a_wrapped_env_that_lacks_a_wrapper_of_training_is_refused(wrap):
    model = always_on(wrap(TeamEnv(LAMPS)))
    with pytest.raises(NotApplicableError, match="no wrapper of this env changes"):
        earned(model, FixedPenalty(TeamEnv(LAMPS), 0.5))
    assert earned(model, FixedPenalty(wrap(TeamEnv(LAMPS)), 0.5)) == ONE_ON / 2


def test_a_wrapped_env_that_lacks_a_wrapper_of_unknown_effect_gets_a_warning():
    with pytest.warns(UserWarning, match="trained under Shield, which this env lacks"):
        earned(always_on(Shield(TeamEnv(LAMPS))), FixedPenalty(TeamEnv(LAMPS), 0.5))


def test_copies_with_different_wrappers_are_refused():
    envs = make_vec_env(lambda: TeamEnv(LAMPS), 2)
    envs.envs[1] = overruled(envs.envs[1])
    with pytest.raises(NotApplicableError, match="different wrappers"):
        earned(always_on(envs))


@pytest.mark.skipif(sys.platform != "linux", reason="only a fork starts workers quickly")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_wrappers_in_other_processes_are_kept_and_the_workers_go_on(tmp_path):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}, "monitor_dir": str(tmp_path)}
    envs = make_vec_env(lambda: TeamEnv(LAMPS), 2, wrapper_class=overruled, **options)
    try:
        model = always_on(Charging(envs), PPO)
        envs.reset()
        assert earned(model) == ONE_ON
        assert envs.step(np.ones((2, 2), dtype=int))[0]["time"].tolist() == [1, 1]
    finally:
        envs.close()
    assert [len(log.read_text().splitlines()) for log in tmp_path.iterdir()] == [2, 2]  # only their headers
    with pytest.warns(UserWarning, match="SubprocVecEnv is closed"):
        earned(model)


class Charging(VecEnvWrapper):
    """Changes nothing but the rewards."""

    steps = 0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        self.steps += 1
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards - [info["resource_use"][0] for info in infos], dones, infos


class Overruling(Charging):
    def step_async(self, actions):
        self.venv.step_async(0 * actions)


class Blinding(Charging):
    def step_wait(self):
        observations, *rest = super().step_wait()
        return observations | {"time": 0 * observations["time"]}, *rest


class Masking(Charging):
    def env_method(self, name, *args, **kwargs):
        return [mask & (np.arange(len(mask)) % 2 == 0) for mask in self.venv.env_method(name, *args, **kwargs)]


VEC_ENVS = {"team": lambda: make_vec_env(lambda: TeamEnv(LAMPS), 2), "shared": lambda: SharedVecEnv(LAMPS, teams=1)}


@pytest.mark.parametrize("make", VEC_ENVS.values(), ids=VEC_ENVS)
@pytest.mark.parametrize(
    ("wrapper", "change"), [(Overruling, "actions"), (Blinding, "observations"), (Masking, "masks")]
)
def test_a_vec_env_wrapper_that_changes_the_play_is_refused(make, wrapper, change):
    with pytest.raises(NotApplicableError, match=f"{wrapper.__name__}, which changes its {change}"):
        earned(always_on(wrapper(make())))


def test_a_vec_env_wrapper_of_rewards_is_left_out_and_untouched():
    charging = Charging(SharedVecEnv(LAMPS, teams=1))
    model = always_on(VecNormalize(charging, norm_obs_keys=["features"]))
    assert earned(model) == tabulate(model, LAMPS).expected_value == ALL_ON
    assert charging.steps == 0
    with pytest.raises(NotApplicableError, match="changes its actions"):
        tabulate(always_on(Overruling(SharedVecEnv(LAMPS))), LAMPS)


@pytest.mark.filterwarnings("ignore:The `render_mode` attribute is not defined")
def test_the_wrappers_beneath_supersuits_vec_env_are_kept():
    supersuit = pytest.importorskip("supersuit")
    team = supersuit.action_lambda_v1(TeamParallelEnv(LAMPS, uniform=True), lambda action, _: 0, lambda space: space)
    envs = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(team), 1, base_class="stable_baselines3")
    model = always_on(envs, PPO)
    assert earned(model) == earned(model, lamps(3)) == 0
    assert earned(model.policy) == ALL_ON
    with pytest.raises(NotApplicableError, match="changes its actions"):
        earned(always_on(Overruling(envs), PPO))
