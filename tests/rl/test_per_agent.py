"""Policies that were trained on the PettingZoo env: evaluating them under its wrappers, and tabulating them."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo.utils import BaseParallelWrapper

import mmdp_gym
from mmdp_gym import AgentModel, Budget, InputError, Problem, evaluate
from mmdp_gym.envs import TeamParallelEnv
from mmdp_gym.planners import Random
from mmdp_gym.rl import PerAgent, tabulate
from mmdp_gym.rollouts.runner import first_seed
from support import random_problem

supersuit = pytest.importorskip("supersuit")

UNLIKE = random_problem(4, max_actions=4, scenarios=2, min_use=-1)
# A coin is tossed in each step. Action 1 earns 1 and uses 1.
COIN = AgentModel(np.full((2, 2, 2), 0.5), [[0, 1], [0, 1]], [[0, 1], [0, 1]])
COINS = Problem([COIN] * 3, 4, [Budget("money", 6)])


def uniform_env(problem):
    return TeamParallelEnv(problem, uniform=True)


def among_the_allowed(observations, masks):
    return masks / masks.sum(axis=1, keepdims=True)


def ones(observations):
    return np.ones(len(observations), dtype=int)


class Showing(BaseParallelWrapper):
    """Each agent observes the one number `number(agent, true states, its info)`."""

    def __init__(self, env, number):
        super().__init__(env)
        self.number = number

    def observation_space(self, agent):
        return spaces.Box(0, 9, (1,))

    def shown(self, infos):
        states = self.env.state()[1:]
        return {name: np.float32([self.number(i, states, infos[name])]) for i, name in enumerate(self.possible_agents)}

    def reset(self, seed=None, options=None):
        _, infos = self.env.reset(seed=seed, options=options)
        return self.shown(infos), infos

    def step(self, actions):
        _, *rest, infos = self.env.step(actions)
        return self.shown(infos), *rest, infos


def own_coin():
    return Showing(uniform_env(COINS), lambda agent, states, _: states[agent])


def test_a_function_with_masks_gives_the_plan_that_it_stands_for():
    assert np.ptp(UNLIKE.type_shapes, axis=0).all()
    plan, expected = tabulate(among_the_allowed, UNLIKE), Random().plan(UNLIKE)
    assert plan.expected_value == pytest.approx(expected.expected_value)
    assert mmdp_gym.exact_risk(plan).probability == pytest.approx(mmdp_gym.exact_risk(expected).probability)
    report = evaluate(PerAgent(among_the_allowed, UNLIKE), episodes=400)
    assert report.mean_return == pytest.approx(expected.expected_value, abs=4 * report.return_standard_error)
    assert not report.centralised


def test_a_forbidden_or_missing_action_runs_the_first_allowed_one():
    def last(observations):
        return np.full(len(observations), UNLIKE.type_shapes[:, 1].max() - 1)

    played, tabulated = (evaluate(one, episodes=50) for one in (PerAgent(last, UNLIKE), tabulate(last, UNLIKE)))
    assert played.mean_return == pytest.approx(tabulated.mean_return)


def test_deterministic_takes_the_likeliest_action():
    def mostly_one(observations):
        return np.tile([0.25, 0.75], (len(observations), 1))

    assert tabulate(mostly_one, COINS).expected_value == pytest.approx(9)
    assert tabulate(mostly_one, COINS, deterministic=True).expected_value == 12
    assert tabulate(PerAgent(mostly_one, COINS, deterministic=True)).expected_value == 12
    assert evaluate(PerAgent(mostly_one, COINS), episodes=5, deterministic=True).mean_return == 12


def test_an_agent_indicator_gives_equal_agents_different_tables():
    def first_agent_on_heads(observations):
        return observations[:, 0] * (observations[:, 1] > 0)

    plan = tabulate(first_agent_on_heads, supersuit.agent_indicator_v0(supersuit.flatten_v0(own_coin())))
    assert plan.expected_value == pytest.approx(1.5)  # the first step shows tails
    assert plan.policies.cohort_of.tolist() == [0, 1, 1]


def test_a_frame_stack_is_played_with_its_memory_and_never_tabulated():
    def on_two_heads(observations):
        return observations.prod(axis=1)

    policy = PerAgent(on_two_heads, supersuit.frame_stack_v1(own_coin(), 2))
    report = evaluate(policy, episodes=300)
    assert report.mean_return == pytest.approx(3 * 2 / 4, abs=4 * report.return_standard_error)
    assert not report.centralised
    with pytest.raises(InputError, match=r"not tabulated.*its past"):
        tabulate(policy)


def test_a_function_that_remembers_or_draws_is_never_tabulated():
    last = {}

    def on_the_last_coin(observations):
        before, last["coins"] = last.get("coins", 0 * observations[:, 0]), observations[:, 0]
        return before

    rng = np.random.default_rng(0)
    for policy in (on_the_last_coin, lambda observations: rng.random(len(observations)) < 0.02):
        with pytest.raises(InputError, match="different answers"):
            tabulate(policy, own_coin())


@pytest.mark.parametrize(
    "number",
    [lambda agent, states, _: states[2 * (agent == 1)], lambda _, __, info: info.get("resource_use", [0])[0]],
    ids=["another's state", "the team's use"],
)
def test_a_wrapper_that_shows_other_agents_makes_the_policy_centralised(number):
    policy = PerAgent(ones, Showing(uniform_env(COINS), number))
    assert evaluate(policy, episodes=2).centralised
    with pytest.raises(InputError, match="not tabulated"):
        tabulate(policy)


def test_wrappers_that_change_actions_are_measured_truly_or_refused():
    flipped = supersuit.action_lambda_v1(uniform_env(COINS), lambda action, _: 1 - action, lambda space: space)
    assert evaluate(PerAgent(ones, flipped), episodes=2).mean_return == 0
    with pytest.raises(InputError, match="changes the actions"):
        tabulate(ones, flipped)
    with pytest.raises(InputError, match="2 steps for one"):
        evaluate(PerAgent(ones, supersuit.frame_skip_v0(uniform_env(COINS), 2)), episodes=2)


def test_a_policy_runs_under_other_limits_and_other_dynamics():
    policy = PerAgent(ones, COINS)
    assert evaluate(policy, episodes=2).any_violation_frequency == 1
    assert evaluate(policy, COINS.with_resources([Budget("money", 12)]), episodes=2).any_violation_frequency == 0
    still = AgentModel(np.repeat(np.eye(2)[:, None], 2, axis=1), COIN.rewards, COIN.consumption)
    day = Problem([still] * 3, 4, COINS.resources)
    assert evaluate(policy, day, episodes=20).mean_return == evaluate(lambda _: [1] * 3, day, episodes=20).mean_return


@pytest.mark.skipif(not hasattr(gym.wrappers, "RepeatAction"), reason="older Gymnasium lacks it")
def test_an_env_that_skips_steps_is_refused_even_where_no_state_shows_it():
    lamps = Problem([AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])] * 2, 4, COINS.resources)
    skipping = gym.wrappers.RepeatAction(gym.make("mmdp_gym/Problem-v0", problem=lamps), 2)
    with pytest.raises(InputError, match="different states or steps"):
        evaluate(PerAgent(ones, lamps), skipping, episodes=1)


def test_with_a_pettingzoo_env_a_function_acts_for_each_agent_and_earns_the_problems_rewards():
    assert evaluate(ones, supersuit.clip_reward_v0(uniform_env(COINS), 0, 0.5), episodes=1).mean_return == 12
    with pytest.raises(InputError, match=r"env\.unwrapped\.problem"):
        evaluate(Random().plan(COINS), uniform_env(COINS))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([0, 1, 2], "action 2; the actions are 0 to 1"),
        ([0.5] * 3, "action 0.5"),
        ([[-1.0, 2.0]] * 3, "must not be negative"),
        ([[np.nan, 1.0]] * 3, "sum to 1"),
        ([0, 1], r"3 actions, or \(3, 2\) probabilities"),
        (([0, 1, 0], None), "not a tuple"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises(InputError, match=message):
        tabulate(lambda _: answer, COINS)


def test_a_wrong_env_is_named():
    with pytest.raises(InputError, match="uniform"):
        PerAgent(ones, TeamParallelEnv(UNLIKE))
    with pytest.raises(InputError, match="before it is vectorised"):
        PerAgent(ones, supersuit.pettingzoo_env_to_vec_env_v1(uniform_env(COINS)))


def test_a_function_needs_no_torch():
    script = """
import sys
sys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)
from mmdp_gym.envs import make_problem
from mmdp_gym.rl import tabulate
print(tabulate(lambda observations: [1] * len(observations), make_problem("lottery")).expected_value)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], text=True)) == pytest.approx(1)


def vectorised(env):
    return supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(env), 2, base_class="stable_baselines3")


@pytest.fixture
def ppo(tmp_path, monkeypatch):
    """Trains for a moment, and then makes the policy far from uniform, so that mixed-up rows would show."""
    sb3, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    monkeypatch.setenv("SB3_LOGDIR", str(tmp_path))

    def trained(slots, algorithm=sb3.PPO, policy="MlpPolicy"):
        torch.manual_seed(0)
        model = algorithm(policy, slots, n_steps=4, batch_size=4 * slots.num_envs, n_epochs=1).learn(1)
        torch.nn.init.normal_(model.policy.action_net.weight)
        return model

    return trained


def own_return(model, env, seed):
    """One episode of the user's own loop."""
    observations, memory, total = env.reset(seed=seed)[0], None, 0
    while env.agents:
        actions, memory = model.predict(np.array(list(observations.values())), memory, deterministic=True)
        observations, rewards, *_ = env.step(dict(zip(observations, actions, strict=True)))
        total += sum(rewards.values())
    return total


def assert_earns_its_own_return(mean_return, model, env, episodes=3):
    expected = np.mean([own_return(model, env, first_seed(0) + episode) for episode in range(episodes)])
    assert mean_return == pytest.approx(expected)


@pytest.mark.parametrize("domain", ["maze", "charging"])
def test_supersuit_into_sb3_and_back_into_compare(ppo, domain):
    plain = supersuit.agent_indicator_v0(supersuit.flatten_v0(TeamParallelEnv(domain, n_agents=3, uniform=True)))
    stacked = supersuit.frame_stack_v1(plain, 2)
    model = ppo(vectorised(stacked))
    entrants = {"random": Random(), "ppo": PerAgent(model, stacked, deterministic=True)}
    row = mmdp_gym.compare(plain.unwrapped.problem, entrants, episodes=3).rows[1]
    assert row["decentralised"]
    assert_earns_its_own_return(row["mean_return"], model, stacked)
    with pytest.raises(InputError, match="its past"):
        tabulate(model, stacked)
    with pytest.raises(InputError, match=r"PerAgent\(model, env\)"):
        evaluate(model.policy, plain.unwrapped.problem)
    assert evaluate(model, plain.unwrapped.problem, 3, deterministic=True).mean_return == row["mean_return"]


def test_a_model_without_memory_is_tabulated_with_or_without_wrappers(ppo):
    bare = uniform_env(UNLIKE)
    indicated = supersuit.agent_indicator_v0(bare)
    for env, given in ((bare, UNLIKE), (indicated, indicated), (indicated, vectorised(indicated))):
        model = ppo(vectorised(env))
        plan = tabulate(model, given, deterministic=True)
        assert_earns_its_own_return(evaluate(plan, episodes=10).mean_return, model, env, 10)
    assert (
        evaluate(model, given, episodes=10, deterministic=True).mean_return == evaluate(plan, episodes=10).mean_return
    )


def test_a_recurrent_model_is_played_with_its_memory(ppo):
    env = uniform_env(UNLIKE)
    model = ppo(vectorised(env), pytest.importorskip("sb3_contrib").RecurrentPPO, "MlpLstmPolicy")
    report = evaluate(model, UNLIKE, episodes=10, deterministic=True)
    assert not report.centralised
    assert_earns_its_own_return(report.mean_return, model, env, 10)
    with pytest.raises(InputError, match="recurrent"):
        tabulate(model, UNLIKE)
