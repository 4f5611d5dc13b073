"""Users' own Stable-Baselines3 models: training them on our environments, and evaluating them."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation

from mmdp_gym import AgentModel, Budget, InputError, Problem, evaluate
from mmdp_gym.envs import make_problem
from support import dense, random_problem

pytest.importorskip("sb3_contrib")

import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from mmdp_gym.rl import SharedVecEnv, tabulate

IDS = [f"mmdp_gym/{name}-v0" for name in ("Lottery", "TCL", "Maze", "Advertising")]
BRIEFLY = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}
UNLIKE = random_problem(4, max_actions=4)


@pytest.fixture(autouse=True)
def logs_in_the_tests_own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SB3_LOGDIR", str(tmp_path))


def picky_env():
    """Action 1 is forbidden and action 2 earns 1. A uniform choice earns 1/3 a step, or 1/2 with masks."""
    agent = AgentModel(np.ones((1, 3, 1)), [[0, 0, 1]], np.zeros((1, 3)), allowed=[[True, False, True]])
    return gym.make("mmdp_gym/Problem-v0", problem=Problem([agent] * 2, 3, [Budget("nothing", 0)]))


def uniform(model):
    torch.nn.init.zeros_(model.policy.action_net.weight)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_sb3_checks_and_trains_on_every_domain_without_glue(env_id):
    check_env(gym.make(env_id))
    settings = {"n_agents": 3, "horizon": 4}
    for algorithm in (PPO, MaskablePPO):
        for env in (gym.make(env_id, **settings), make_vec_env(env_id, 2, env_kwargs=settings)):
            model = algorithm("MultiInputPolicy", env, **BRIEFLY).learn(8)
            assert {episode["l"] for episode in model.ep_info_buffer} == {4}


@pytest.mark.parametrize(
    ("algorithm", "policy", "per_step"),
    [
        (PPO, "MultiInputPolicy", 1 / 3),
        (A2C, "MultiInputPolicy", 1 / 3),
        (MaskablePPO, "MultiInputPolicy", 1 / 2),
    ],
)
def test_a_team_model_is_sampled_seeded_and_centralised(algorithm, policy, per_step):
    env = picky_env()
    model = uniform(algorithm(policy, env, seed=0))
    state = torch.get_rng_state()
    report, again, other = (evaluate(model, env, episodes=1500, seed=seed) for seed in (0, 0, 1))
    assert report.centralised
    assert report.mean_return == pytest.approx(6 * per_step, abs=4 * report.return_standard_error)
    assert report.mean_return == again.mean_return != other.mean_return
    assert evaluate(model.policy, env, episodes=1500).mean_return == report.mean_return
    assert torch.equal(state, torch.get_rng_state())


def test_masks_come_through_wrappers_and_vector_envs():
    flat = FlattenObservation(picky_env())
    model = uniform(MaskablePPO("MlpPolicy", flat, seed=0))
    native = gym.make_vec("mmdp_gym/Problem-v0", 50, problem=flat.unwrapped.problem)
    sync = gym.vector.SyncVectorEnv([lambda: FlattenObservation(picky_env())] * 10)
    for env in (picky_env(), flat, sync, gym.wrappers.vector.FlattenObservation(native)):
        report = evaluate(model, env, episodes=100)
        assert report.mean_return == pytest.approx(3, abs=4 * report.return_standard_error)
    with pytest.raises(InputError, match="another observation space"):
        evaluate(model, gym.wrappers.FrameStackObservation(flat, 2))


def test_a_recurrent_model_keeps_its_memory_within_an_episode():
    env = FlattenObservation(picky_env())  # sb3-contrib cannot size an LSTM for a MultiDiscrete observation
    model, calls = RecurrentPPO("MlpLstmPolicy", env), []
    predict = model.predict

    def spy(observations, memory, starts, **options):
        calls.append((memory is not None, starts.tolist()))
        return predict(observations, memory, starts, **options)

    model.predict = spy
    evaluate(model, env, episodes=1)
    assert calls == [(False, [True]), (True, [False]), (True, [False])]


def test_passing_predict_instead_of_the_model_is_explained():
    with pytest.raises(InputError, match="must return 2 whole numbers"):
        evaluate(PPO("MultiInputPolicy", picky_env()).predict, picky_env())


def test_each_slot_is_one_agent_of_the_vector_env():
    assert np.ptp(UNLIKE.type_shapes, axis=0).all()
    n, horizon = UNLIKE.n_agents, UNLIKE.horizon
    shared = SharedVecEnv(UNLIKE, teams=2)
    teams = gym.make_vec("mmdp_gym/Problem-v0", 2, problem=UNLIKE, autoreset_mode="SameStep")
    shared.seed(5)
    teams.action_space.seed(0)
    seen, expected = shared.reset(), teams.reset(seed=5)[0]
    assert len(np.unique(seen["features"], axis=0)) == len(UNLIKE.types)
    for step in range(2 * horizon):
        assert np.array_equal(seen["state"], expected["states"].ravel())
        assert (seen["time"] == step % horizon).all()
        for slot, mask in enumerate(shared.env_method("action_masks")):
            allowed = dense(UNLIKE.agents[slot % n], horizon)[3][step % horizon, seen["state"][slot]]
            assert np.array_equal(np.flatnonzero(mask), np.flatnonzero(allowed))
        actions = teams.action_space.sample()
        seen, rewards, dones, infos = shared.step(actions.ravel())
        expected, _, terminated, _, info = teams.step(actions)
        assert np.array_equal(rewards, info.get("final_info", info)["agent_reward"].ravel())
        assert np.array_equal(dones, terminated.repeat(n))
    assert infos[n]["terminal_observation"]["state"] == info["final_obs"][1]["states"][0]


def test_a_slots_info_holds_its_teams_figures_and_its_own():
    lamp, stone = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 2]]), AgentModel(np.ones((1, 1, 1)), [[0]], [[0]])
    slots = SharedVecEnv(Problem([lamp, stone], 1, [Budget("oil", 1)]), teams=2)
    keys = "cost", "resource_use", "agent_use", "action_replaced"
    env = VecMonitor(slots, info_keywords=keys)
    env.reset()
    episodes = [info["episode"] for info in env.step(np.array([1, 0, 0, 1]))[3]]
    figures = [[np.ravel(episode[key])[0] for key in keys] for episode in episodes]
    assert figures == [[1, 2, 2, 0], [1, 2, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]


def test_copies_of_unseeded_slots_differ_and_a_seed_holds_over_episodes():
    def future(env, seed=None):
        if seed is not None:
            env.seed(seed)
        env.reset()
        return str([env.step(np.ones(20, dtype=int))[0]["state"].tolist() for _ in range(12)])

    env = SharedVecEnv("tcl", teams=2, horizon=5)
    assert len({future(copy.deepcopy(env)) for _ in range(3)}) == 3
    assert future(env, 1) == future(env, 1) != future(env, 2)


def test_options_set_the_start_of_the_next_reset_only():
    env = SharedVecEnv("tcl", teams=2, n_agents=2)
    env.set_options({"time": 3, "states": np.array([5, 7])})
    observation = env.reset()
    assert (observation["time"].tolist(), observation["state"].tolist()) == ([3] * 4, [5, 7] * 2)
    assert not env.reset()["time"].any()


def test_features_are_those_that_saved_models_were_trained_on():
    """The figures are from version 0.1."""
    for domain, features in {"tcl": [0.101119, 0.173338, 0.037875], "maze": [-0.080573, -0.42546, 0.728685]}.items():
        assert SharedVecEnv(domain, n_agents=3).reset()["features"][0, [0, 9, 17]] == pytest.approx(features, abs=1e-5)


@pytest.mark.parametrize("shared", [True, False])
def test_a_restored_normaliser_gives_what_the_attached_one_gave(shared, tmp_path):
    def make_env():
        if shared:
            return SharedVecEnv("tcl", teams=1, n_agents=3, horizon=4)
        return make_vec_env(lambda: FlattenObservation(gym.make("mmdp_gym/TCL-v0", n_agents=3, horizon=4)))

    def earned(model, env):
        return evaluate(model, env, episodes=20, deterministic=True).mean_return

    trained_on = VecNormalize(make_env(), norm_obs_keys=["features"] if shared else None)
    model = PPO("MultiInputPolicy" if shared else "MlpPolicy", trained_on, **BRIEFLY).learn(8)
    torch.nn.init.normal_(model.policy.action_net.weight)
    model.save(tmp_path / "model")
    trained_on.save(tmp_path / "statistics")
    loaded, restored = PPO.load(tmp_path / "model"), VecNormalize.load(tmp_path / "statistics", make_env())
    expected = earned(model, trained_on.problem if shared else trained_on.envs[0])
    assert earned(loaded, restored) == expected
    assert earned(PPO.load(tmp_path / "model", env=restored), make_env()) == expected
    with pytest.warns(UserWarning, match="trained under a VecNormalize"):
        assert earned(loaded, make_env()) != expected
    assert restored.ret_rms.count == trained_on.ret_rms.count


def test_a_vec_env_that_cannot_be_measured_is_refused():
    env = DummyVecEnv([lambda: FlattenObservation(picky_env())])
    with pytest.raises(InputError, match="through a VecFrameStack"):
        evaluate(PPO("MlpPolicy", env), VecFrameStack(env, 2))
    with pytest.raises(InputError, match="normalize_obs"):
        evaluate(lambda _: [0, 0], VecNormalize(env))
    mixed = DummyVecEnv([lambda seed=seed: gym.make("mmdp_gym/TCL-v0", instance_seed=seed) for seed in (0, 1)])
    with pytest.raises(InputError, match="different problems"):
        evaluate(lambda _: [0] * 10, mixed)


def test_deterministic_is_for_models_alone():
    env = picky_env()
    model = uniform(PPO("MultiInputPolicy", env))
    model.policy.action_net.bias.data = torch.tensor([0.0, 0, 1] * 2)
    assert evaluate(model, env, episodes=20, deterministic=True).mean_return == 6
    assert evaluate(model, env, episodes=20).mean_return < 6
    with pytest.raises(InputError, match="acts as it is"):
        evaluate(lambda _: [0, 0], env, deterministic=True)


def test_features_belong_to_the_agent_not_to_the_team():
    few, many = (SharedVecEnv("tcl", teams=1, n_agents=n).reset()["features"] for n in (2, 5))
    assert np.array_equal(few, many[:2])


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_a_tabulated_model_earns_what_the_network_earns(algorithm, tmp_path):
    settings = {"buffer_size": 1, "exploration_initial_eps": 0} if algorithm is DQN else BRIEFLY
    small = VecMonitor(SharedVecEnv(UNLIKE, teams=2))
    algorithm("MultiInputPolicy", small, **settings | {"seed": 0}).learn(16).save(tmp_path / "model")
    model = algorithm.load(tmp_path / "model")
    if algorithm is not DQN:
        torch.nn.init.normal_(model.policy.action_net.weight)  # far from uniform, so that mixed-up rows would show
    env = SharedVecEnv(UNLIKE, teams=2000)
    env.seed(0)
    observation, returns = env.reset(), 0
    for _ in range(UNLIKE.horizon):
        masks = {"action_masks": env.action_masks()} if algorithm is MaskablePPO else {}
        observation, rewards, _, _ = env.step(model.policy.predict(observation, **masks)[0])
        returns += rewards.reshape(2000, -1).sum(axis=1)
    plan = tabulate(model, UNLIKE)
    assert plan.expected_value == pytest.approx(returns.mean(), abs=4 * returns.std() / np.sqrt(2000))
    report = evaluate(model, UNLIKE, episodes=100)
    assert not report.centralised
    assert report.mean_return == evaluate(plan, episodes=100).mean_return


@pytest.mark.parametrize(("algorithm", "value"), [(PPO, 0), (MaskablePPO, 6)])
def test_a_deterministic_table_takes_the_likeliest_action(algorithm, value):
    problem = picky_env().unwrapped.problem
    model = uniform(algorithm("MultiInputPolicy", SharedVecEnv(problem)))
    model.policy.action_net.bias.data = torch.tensor([0.0, 2, 1])  # the forbidden action is the likeliest
    assert tabulate(model, problem, deterministic=True).expected_value == value
    assert 0 < tabulate(model, problem).expected_value < 6


def test_a_table_is_made_from_normalised_observations():
    env = VecNormalize(SharedVecEnv("tcl", teams=1, n_agents=3, horizon=2), norm_obs_keys=["features"])
    model = PPO("MultiInputPolicy", env, **BRIEFLY).learn(8)
    env.training = False
    observation = env.reset()
    chosen = model.policy.get_distribution(model.policy.obs_to_tensor(observation)[0]).distribution.probs
    table = tabulate(model, env.problem).policies.mixture(0).tables[0]
    assert table[0, observation["state"][0]] == pytest.approx(chosen[0].tolist(), abs=1e-6)


def test_a_shared_model_transfers_to_another_team_but_not_to_other_shapes():
    model = PPO("MultiInputPolicy", SharedVecEnv("tcl", n_agents=2))
    assert tabulate(model, make_problem("tcl", n_agents=5, instance_seed=1)).problem.n_agents == 5
    with pytest.raises(InputError, match=r"\(24, 24, 2\), but the problem has \(12, 24, 2\)"):
        evaluate(model, make_problem("tcl", horizon=12))
    with pytest.raises(InputError, match="trained on a SharedVecEnv"):
        tabulate(PPO("MultiInputPolicy", picky_env()), UNLIKE)
    with pytest.raises(InputError, match="recurrent"):
        tabulate(RecurrentPPO("MultiInputLstmPolicy", SharedVecEnv(UNLIKE)), UNLIKE)
