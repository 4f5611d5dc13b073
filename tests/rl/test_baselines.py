"""`ppo` and `ppo-lagrangian`."""

import random
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import binom

import mmdp_gym
from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Status, Uncertain
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Random, Unconstrained
from mmdp_gym.rl import PPO, PPOLagrangian
from mmdp_gym.rl.ppo.multipliers import Multipliers
from mmdp_gym.rl.ppo.risk_estimator import _AIMED_SHARE, RiskEstimator
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from support import dense, random_problem

pytest.importorskip("torch")

import torch

from mmdp_gym.rl.ppo.averaging import AveragePolicy
from mmdp_gym.rl.ppo.experience import Batch, Collector
from mmdp_gym.rl.ppo.network import SharedNetwork


def buyer(gain, cost=1.0):
    return AgentModel(np.ones((1, 2, 1)), [[0, gain]], [[0, cost]])


def test_ppo_learns_a_delayed_reward_and_tells_agents_apart():
    def agent(right):
        """The right first action costs 1 and leads to a state that pays 3."""
        transitions, rewards = np.zeros((2, 2, 2)), np.array([[0.0, 0.0], [3, 3]])
        transitions[:, right, 1] = transitions[:, 1 - right, 0] = 1
        rewards[0, right] = -1
        return AgentModel(transitions, rewards, np.zeros((2, 2)))

    problem = Problem([agent(0), agent(1)], 2, [Budget("nothing", 0)])
    worst, best = (planner.plan(problem).expected_value for planner in (Random(), Unconstrained()))
    plan = PPO(steps=2500).plan(problem)
    assert plan.expected_value > worst + 0.9 * (best - worst)
    assert plan.history[-1].value > plan.history[0].value + 0.5 * (best - worst)
    assert (plan.planner, plan.status, plan.alpha) == ("ppo", Status.ITERATION_LIMIT, None)


def test_prices_give_the_resource_to_those_who_gain_most():
    problem = Problem([buyer(1), buyer(0.1)] * 2, 1, [Instantaneous("power", 3)])
    greedy, priced = PPO(steps=1500).plan(problem), PPOLagrangian(steps=4000).plan(problem)
    assert mmdp_gym.exact_risk(greedy).probability[0] > 0.8
    assert mmdp_gym.exact_risk(priced).probability[0] < 0.2
    assert priced.expected_value > 1.8


def test_a_negative_and_uncertain_limit_is_met_by_those_who_lose_least():
    """At least 1 or 2 units must be given back, at even odds. Two sellers lose little by that, and two lose much."""
    problem = Problem([buyer(-0.1, -1), buyer(-1, -1)] * 2, 1, [Uncertain("power", [[-1], [-2]])])
    plan = PPOLagrangian(steps=4000).plan(problem)
    assert mmdp_gym.exact_risk(plan).probability[0] < 0.1
    assert plan.expected_value > -0.7


def test_prices_rise_with_excess_and_follow_the_units():
    def prices(gain, cost):
        multipliers = Multipliers(Problem([buyer(gain, cost)], 3, [Instantaneous("power", [cost, cost, np.inf])]))
        before = multipliers.prices
        multipliers.update(np.array([1, -1, -np.inf]), settling=False)
        return before, multipliers.prices

    before, after = prices(1, 1)
    assert np.sign(after - before).tolist() == [1, -1, 0]
    assert after[2] == 0
    assert prices(1e6, -1e-6)[1] == pytest.approx(1e12 * after)


def test_straying_costs_its_square_at_first_but_using_less_never_costs_more():
    multipliers = Multipliers(Problem([buyer(1)], 1, [Instantaneous("power", 1)]))
    amounts = np.linspace(0, 10, 101)
    uses = [np.reshape([amount, 5, 5], (1, 3, 1, 1)) for amount in amounts]
    paid = np.array([multipliers.charges(use, np.array([0.2]))[0, 0, 0] for use in uses]) / multipliers.prices[0]
    assert paid[30:70] == pytest.approx(amounts[30:70] + 0.2 * (amounts[30:70] - 5) ** 2)
    assert np.diff(paid).min() > -1e-12


def test_a_price_that_sank_while_its_limit_was_slack_comes_back_quickly():
    multipliers = Multipliers(Problem([buyer(1)], 2, [Instantaneous("power", 1)]))
    for excess in [[9, -9]] * 40 + [[0, 9]] * 5:
        multipliers.update(np.array(excess), settling=False)
    assert multipliers.prices[1] > 0.5 * multipliers.prices[0]


@pytest.mark.parametrize(
    ("limits", "weights", "amount"),
    [([2], [1], 1), ([-1.5], [1], -3.7), ([1, 3, np.inf], [0.2, 0.5, 0.3], 1)],
    ids=["coarse", "negative", "uncertain"],
)
@pytest.mark.parametrize("off_by", [0.7, 1.4])
def test_the_estimator_finds_the_risk_of_binomial_use(limits, weights, amount, off_by):
    """Ten agents each use `amount` with probability 0.1: far from normal."""
    counts = np.arange(11)
    risk = np.dot(weights, [binom.pmf(counts, 10, 0.1) @ (amount * counts > limit) for limit in limits])
    problem = Problem([buyer(1, amount)] * 10, 1, [Uncertain("power", np.c_[limits], weights)])
    rng = np.random.default_rng(0)
    estimator = RiskEstimator(problem, off_by * risk / _AIMED_SHARE, 100, rng)
    uses = amount * (rng.random((40, 200, 10, 1)) < 0.1)
    readings = [estimator.read(problem.type_of, use, settling=True) for use in uses]
    assert np.mean([reading.risk for reading in readings]) == pytest.approx(risk, abs=4 * np.sqrt(risk / 8000))
    assert np.sign(np.mean([reading.excess for reading in readings])) == np.sign(1 - off_by)


@pytest.mark.parametrize(("binding", "too_risky"), [(1, False), (4, True)])
def test_a_joint_alpha_is_shared_among_the_limits_that_bind(binding, too_risky):
    """Each step that binds has a risk of 0.07, which alone is well within 0.2, and four times is not."""
    limits = [2] * binding + [10] * (8 - binding)
    problem, rng = Problem([buyer(1)] * 10, 8, [Instantaneous("power", limits)]), np.random.default_rng(0)
    estimator = RiskEstimator(problem, 0.2, 100, rng, joint=True)
    for use in 1.0 * (rng.random((20, 200, 10, 8)) < 0.1):
        reading = estimator.read(problem.type_of, use, settling=True)
        estimator.remember()
    assert (reading.excess > 0).tolist() == [too_risky] * binding + [False] * (8 - binding)
    risk = binding * binom.sf(2, 10, 0.1)
    assert estimator.risk_of(np.arange(20)) == pytest.approx([risk], abs=4 * np.sqrt(risk / 4000))
    assert (estimator.overshoot(np.arange(20)) > 0) == too_risky


@pytest.mark.slow
def test_a_joint_alpha_holds_for_the_whole_episode():
    problem = Problem([buyer(1)] * 4, 3, [Instantaneous("power", 2)])
    plan = PPOLagrangian(alpha=0.2, joint=True, steps=30_000).plan(problem)
    assert 0.01 < mmdp_gym.exact_risk(plan).any_violation_bound <= 0.2


def test_the_estimator_does_not_jump_when_a_sample_holds_the_one_large_consumer():
    problem = Problem([buyer(1, 100), *[buyer(1, 1)] * 99], 1, [Instantaneous("power", 200)])
    estimator = RiskEstimator(problem, 0.05, 1, np.random.default_rng(0))

    def risk(kinds):
        use = np.tile(np.where(kinds, 1.0, 100.0)[:, None], (2, 1, 1))
        return estimator.read(np.array(kinds), use, settling=False).risk

    risk([0, 1])  # the first sight of each type
    assert [risk([0, 1]), risk([1, 1])] == [0, 0]


@pytest.mark.parametrize("n_agents", [2, 200], ids=["whole team", "sampled"])
@pytest.mark.parametrize("swing", [range(22, 30), range(12, 36)], ids=["short", "to the end"])
def test_a_swing_over_a_limit_is_left_out_of_the_plan(n_agents, swing):
    """Agents of the first kind always buy. The others join in for some batches, and so break the limit."""
    problem = Problem([buyer(1), buyer(2)] * (n_agents // 2), 1, [Instantaneous("power", 0.52 * n_agents)])
    rng, network = np.random.default_rng(0), SharedNetwork(1, 1, 2)
    estimator, average, kinds = RiskEstimator(problem, 0.05, 24, rng), AveragePolicy(network), np.arange(2)
    situations = Collector(problem, 2, rng).situations(kinds, 0 * kinds, 0 * kinds, np.ones((2, 2), dtype=bool))
    for batch in range(36):
        buys = np.array([1.0, batch in swing])
        network.probabilities = lambda _, buys=buys: np.c_[1 - buys, buys]
        estimator.read(kinds, np.tile(buys[:, None], (4, 1, 1)), settling=True)
        estimator.remember()
        average.add(Batch(kinds, situations, kinds, None, None, None, None), spare=batch < 12)
    assert estimator.overshoot(np.arange(12, 36)) > 0.2
    average.drop_swings(estimator.overshoot, Clock())
    assert average.probabilities(situations)[:, 1].tolist() == [1, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_any_problem_gives_a_valid_plan(seed, tmp_path):
    problem = random_problem(seed, max_agents=20, **({"scenarios": 3, "min_use": -2} if seed % 2 else {}))
    plan = PPOLagrangian(steps=150).plan(problem)
    for cohort, kind in enumerate(plan.policies.cohort_types):
        (table,) = plan.policies.mixture(cohort).tables
        assert table.sum(axis=-1) == pytest.approx(1)
        assert not table[~dense(problem.types[kind], problem.horizon)[3]].any()
    plan.save(tmp_path / "plan")
    assert mmdp_gym.load_plan(tmp_path / "plan").expected_value == plan.expected_value


def test_a_large_team_is_trained_on_a_sample_and_measured_in_full():
    plan = PPOLagrangian(steps=1).plan(Problem([buyer(1)] * 100_000, 20, [Budget("money", 1e5)]))
    (first,) = plan.history
    # The untrained policy tosses a coin in each of 640 steps.
    assert first.value == pytest.approx(1e6, rel=4 / np.sqrt(640))
    assert first.risk == 1
    assert "640 agent steps" in plan.note
    assert "above alpha" in plan.note
    assert plan.training_steps == (640,)


def test_a_seed_fixes_the_plan_and_global_state_is_left_as_found():
    def global_state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return random.getstate(), numpy_state[1].tolist(), numpy_state[2], torch.get_rng_state().tolist()

    problem, before, threads = make_problem("lottery"), global_state(), torch.get_num_threads()
    first, again, other = (PPO(steps=200, seed=seed).plan(problem).policies.entries for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert (global_state(), torch.get_num_threads()) == (before, threads)


def test_a_time_limit_or_ctrl_c_gives_the_policy_so_far():
    problem, fractions = make_problem("lottery"), []
    many_types = Problem([buyer(gain) for gain in range(100)], 1, [Budget("money", 1)])
    assert PPO(steps=1, time_limit=0).plan(many_types).status is Status.TIME_LIMIT

    def interrupt_on_second_report(message, fraction):
        fractions.append(fraction)
        if len(fractions) == 2:
            signal.raise_signal(signal.SIGINT)

    with progress.listening(interrupt_on_second_report):
        plan = PPO(steps=900).plan(problem)
    assert (plan.status, len(plan.history)) == (Status.INTERRUPTED, 2)
    assert fractions == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize("setting", [{"steps": 0}, {"seed": -1}, {"alpha": 1}, {"joint": "yes"}, {"time_limit": -1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        PPOLagrangian(**setting)


def test_without_the_extra_the_rest_works_and_ppo_gives_the_install_command():
    script = """
import sys
sys.modules.update(torch=None, stable_baselines3=None, sb3_contrib=None)
import gymnasium, mmdp_gym, mmdp_gym.rl
print(mmdp_gym.evaluate(lambda observation: [0] * 10, gymnasium.make("mmdp_gym/Lottery-v0"), episodes=2).episodes)
for ask in (mmdp_gym.rl.PPO, lambda: mmdp_gym.rl.SharedVecEnv):
    try:
        ask()
    except ImportError as error:
        print(error)
"""
    episodes, *errors = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert episodes == "2"
    assert [error.endswith('pip install ".[rl]"') for error in errors] == [True, True]
