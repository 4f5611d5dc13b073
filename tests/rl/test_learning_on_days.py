"""Learners and models on days."""

import numpy as np
import pytest
from scipy.stats import binom

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Days, InputError, Instantaneous, Problem
from mmdp_gym.envs import TeamEnv, TeamParallelEnv
from mmdp_gym.rl import ModelBased, PerAgent, PPOLagrangian, tabulate
from mmdp_gym.rl.ppo.risk_estimator import RiskEstimator

pytest.importorskip("torch")

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from mmdp_gym.rl import SharedVecEnv


def buyers(gains, limit, *, cost=1.0, may_buy=True, kind=Instantaneous):
    agents = [AgentModel(np.ones((1, 2, 1)), [[0, gain]], [[0, cost]], 0, [[True, may_buy]]) for gain in gains]
    return Problem(agents, 1, [kind("power", limit)])


GAINS = [1, 0.1] * 2
# On the problem itself all four could buy, and on three days in ten only three.
TIGHT_DAYS = {
    "limits": (buyers(GAINS, 4), [buyers(GAINS, 4), buyers(GAINS, 3)]),
    "budgets": (buyers(GAINS, 4, kind=Budget), [buyers(GAINS, limit, kind=Budget) for limit in (4, 3)]),
    "dynamics": (buyers(GAINS, 4), [buyers(GAINS, 4), buyers(GAINS, 4, cost=1.3)]),
}


@pytest.mark.parametrize("differ_in", TIGHT_DAYS)
def test_ppo_lagrangian_keeps_the_limits_of_the_days(differ_in):
    problem, listed = TIGHT_DAYS[differ_in]
    days = Days(listed, [0.7, 0.3])
    plan = PPOLagrangian(steps=4000, days=days).plan(problem)
    assert mmdp_gym.exact_risk(plan, days).probability[0] < 0.1  # 0.3 if all buy
    assert plan.expected_value > 1.8
    assert plan.problem is problem
    assert "on 2 days" in plan.note


def test_a_large_team_is_sampled_from_the_agents_of_its_days():
    days = [buyers([3] * 1000, limit) for limit in (1000, 10)]
    plan = PPOLagrangian(steps=1, days=days).plan(buyers([1] * 1000, 1000))
    (first,) = plan.history
    assert plan.training_steps == (32,)
    assert first.value == pytest.approx(1500, rel=3 / np.sqrt(32))  # the untrained policy tosses coins
    assert first.risk == pytest.approx(0.5)


def test_the_model_based_learner_plans_for_the_limits_and_the_mean_rewards_of_the_days():
    days = [buyers([2, 0.6], 2), buyers([-1.6, 0.6], 1)]
    plan = ModelBased(alpha=0.01, steps=4000, days=days).plan(buyers([2, 0.6], 2))
    assert mmdp_gym.exact_risk(plan, days).probability[0] <= 0.01
    assert mmdp_gym.rollout(plan, episodes=100).actions.mean(axis=(0, 1)) == pytest.approx([0, 1], abs=0.1)


@pytest.mark.parametrize("learner", [PPOLagrangian, ModelBased])
def test_a_learner_refuses_days_of_other_shapes(learner):
    with pytest.raises(InputError, match="day 0 has other shapes"):
        learner(days=[buyers([1], 1)]).plan(buyers(GAINS, 4))
    with pytest.raises(InputError, match="days must be a list"):
        learner(days=3)


def test_the_estimator_does_not_mix_agents_of_different_days():
    """Ten agents buy with a chance of 0.1, or of 0.7 on one day in five. Mixed, they would seldom pass the limit."""
    days = Days([buyers([gain] * 10, 5) for gain in (1, 2)], [0.8, 0.2])
    chances, rng = np.array([0.1, 0.7]), np.random.default_rng(0)
    estimator = RiskEstimator(days[0], 0.05, 100, rng, days=days)
    readings = []
    for drawn in rng.choice(2, (20, 200), p=days.weights):
        use = 1.0 * (rng.random((200, 10, 1)) < chances[drawn, None, None])
        readings.append(estimator.read(days[0].type_of, use, drawn, settling=True).risk)
        estimator.remember()
    risk = days.weights @ binom.sf(5, 10, chances)
    assert estimator.risk_of(np.arange(20)) == pytest.approx([risk], abs=4 * np.sqrt(risk / 4000))
    assert np.mean(readings) == pytest.approx(risk, abs=4 * np.sqrt(risk / 4000))


# Buying earns 1 on the first day and 3 on the second, and is forbidden on the third and on the problem itself.
SHOP = buyers([5, 5], 9, may_buy=False)
SHOPPING_DAYS = Days([buyers([1, 1], 9), buyers([3, 3], 9), SHOP], [0.5, 0.25, 0.25])


def always_buying(model):
    with torch.no_grad():
        model.policy.action_net.bias[1::2] = 99
    return model


def assert_buys_on_the_days(report):
    assert report.mean_return == pytest.approx(2.5, abs=4 * np.sqrt(4.75 / report.episodes))


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_a_model_trains_and_is_measured_on_days(algorithm):
    envs = make_vec_env(lambda: TeamEnv(SHOP, days=SHOPPING_DAYS), 2)
    model = always_buying(algorithm("MultiInputPolicy", envs, n_steps=8, batch_size=16, n_epochs=1).learn(16))
    assert_buys_on_the_days(mmdp_gym.evaluate(model, envs, 2000))
    assert mmdp_gym.evaluate(model, SHOPPING_DAYS[1], 10).mean_return == 6


def test_a_shared_model_keeps_its_features_and_gets_the_masks_of_each_day():
    slots = SharedVecEnv(SHOP, days=SHOPPING_DAYS, teams=8)
    model = always_buying(MaskablePPO("MultiInputPolicy", slots, n_steps=2, batch_size=32, n_epochs=1).learn(32))
    assert len(np.unique(slots.reset()["features"], axis=0)) == 1
    assert len({info["day"] for info in slots.reset_infos}) > 1
    seen = []
    model.policy.features_extractor.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]["features"]))
    for place in (slots, SHOPPING_DAYS):
        assert_buys_on_the_days(mmdp_gym.evaluate(model, place, 2000))
    assert len(torch.cat(seen).unique(dim=0)) == 1
    assert tabulate(model, slots).problem is SHOP


def test_a_policy_for_each_agent_is_measured_on_the_days_of_its_env():
    def buy_if_allowed(observations, masks):
        return masks[:, 1].astype(int)

    team = TeamParallelEnv(SHOP, days=SHOPPING_DAYS, uniform=True)
    assert_buys_on_the_days(mmdp_gym.evaluate(buy_if_allowed, team, 300))
    assert mmdp_gym.evaluate(PerAgent(buy_if_allowed, team), SHOPPING_DAYS[1], 10).mean_return == 6
    assert_buys_on_the_days(mmdp_gym.evaluate(PerAgent(buy_if_allowed, SHOP), TeamEnv(SHOP, days=SHOPPING_DAYS), 300))
