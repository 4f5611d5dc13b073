"""Policies that look at their env, wrappers with a memory, and models that were trained under wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from mmdp_gym import AgentModel, Instantaneous, Problem, compare, evaluate, rollout
from mmdp_gym.envs import LagrangianPenalty, make_problem
from mmdp_gym.planners import Random, Unconstrained


def test_a_function_gets_the_masks_of_the_episode_from_its_env_or_as_an_argument():
    env = gym.make("mmdp_gym/Maze-v0", n_agents=2)
    plan = Unconstrained().plan(env.unwrapped.problem)
    agents = [plan.policy(index, np.random.default_rng(0)) for index in range(2)]

    def masked(seen, masks):
        wanted = [agent.act(seen["time"], state) for agent, state in zip(agents, seen["states"], strict=True)]
        return [action if mask[action] else mask.argmax() for action, mask in zip(wanted, masks, strict=True)]

    env.reset(seed=1)
    right = evaluate(plan, episodes=20).mean_return
    assert evaluate(lambda seen: masked(seen, env.unwrapped.agent_masks()), env, 20).mean_return == pytest.approx(right)
    assert evaluate(masked, plan.problem, 20).mean_return == pytest.approx(right)
    assert right > 0
    assert env.step([0, 0])[0]["time"] == 1  # the caller's episode goes on


def test_each_entrant_finds_the_wrapper_as_the_caller_left_it():
    env = LagrangianPenalty(gym.make("mmdp_gym/TCL-v0", horizon=6))
    plan = Random().plan(env.unwrapped.problem)
    first, second = compare(env, {"a": plan, "b": plan}, episodes=30).rows
    assert first["mean_return"] == second["mean_return"] < evaluate(plan, episodes=30).mean_return
    assert (first["altered_by_wrappers"], env.prices.max()) == (True, 0)


def test_rollout_keeps_the_episodes_that_evaluate_plays():
    plan = Random().plan(make_problem("tcl", n_agents=3, horizon=5, limits=1))
    steps, report = rollout(plan, episodes=70, seed=3), evaluate(plan, episodes=70, seed=3)
    assert (steps.states.shape, steps.rewards.shape, steps.use.shape) == ((70, 6, 3), (70, 5, 3), (70, 5, 1))
    assert steps.rewards.sum(axis=(1, 2)).mean() == pytest.approx(report.mean_return)
    assert steps.violations.mean(axis=0)[:, 0] == pytest.approx(report.violation_frequency)
    assert np.array_equal(steps.use[..., 0], steps.actions.sum(axis=2))
    in_env = rollout(plan, gym.Wrapper(gym.make("mmdp_gym/Problem-v0", problem=plan.problem)), 2, seed=3)
    assert np.array_equal(in_env.states, steps.states[:2])


def test_many_limits_at_alpha_neither_inflate_the_measured_risk_nor_give_a_false_verdict():
    coin = AgentModel(np.ones((1, 20, 1)), np.zeros((1, 20)), [[0] * 19 + [1]])
    plan = Random().plan(Problem([coin], 24, [Instantaneous("power", 0)]))
    reports = [evaluate(plan, episodes=1000, seed=seed) for seed in range(200)]
    low, high = np.transpose([report.max_violation_interval for report in reports])
    assert max((low > 0.05).sum(), (high < 0.05).sum()) <= 12  # 5 at the stated 2.5%, and 12 at three sigmas
    assert np.mean([report.max_violation_estimate for report in reports]) == pytest.approx(0.05, abs=0.002)
    assert np.mean([report.max_violation_frequency for report in reports]) > 0.06


def stacked(env):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(wrappers.FlattenObservation(env), 2))


@pytest.mark.parametrize("wrap", [wrappers.FlattenObservation, stacked])
def test_a_model_shares_a_table_with_planners_whatever_it_observed(wrap):
    sb3 = pytest.importorskip("stable_baselines3")

    def make():
        return wrap(gym.make("mmdp_gym/TCL-v0", n_agents=3, horizon=5))

    model, env, returns = sb3.PPO("MlpPolicy", make(), seed=0), make(), []
    entrants = {"model": model, "random": Random()}
    for place in (env, env.unwrapped.problem):
        learned, planned = compare(place, entrants, episodes=4, deterministic=True).rows
        assert (learned["status"], planned["status"], planned["altered_by_wrappers"]) == (
            "measured",
            "converged",
            False,
        )
        returns.append(learned["mean_return"])
    assert returns == pytest.approx([evaluate(model, env, 4, deterministic=True).mean_return] * 2)


@pytest.mark.parametrize("form", ["dict", "flat"])
def test_a_model_acts_through_the_wrappers_of_its_training(form):
    sb3 = pytest.importorskip("stable_baselines3")
    env = gym.make("mmdp_gym/TCL-v0", n_agents=3, horizon=5, observation=form)
    flipped = wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    model = sb3.PPO("MlpPolicy" if form == "flat" else "MultiInputPolicy", flipped, seed=0)
    model.policy.action_net.bias.data[::2] = 99  # it always chooses 0, which the wrapper turns into heating
    assert evaluate(model, env.unwrapped.problem, 5).mean_use.tolist() == [3] * 5
