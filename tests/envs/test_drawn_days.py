"""Envs that draw a day at each reset."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import parallel_api_test

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Days, InputError, Instantaneous, Problem, Uncertain
from mmdp_gym.envs import TCL, FixedPenalty, Lottery, SafetyStep, TeamEnv, TeamParallelEnv, TeamVectorEnv
from mmdp_gym.planners import Random, Unconstrained

ID = "mmdp_gym/Problem-v0"
HORIZON = 3


def drawn_agent(rng, n_states, n_actions):
    """Its start, moves, rewards, use and masks are all its own. Some have a time axis."""
    shape = (HORIZON, n_states, n_actions)[rng.integers(2) :]
    allowed = rng.random(shape) < 0.7
    allowed[..., 0] = True
    transitions = rng.dirichlet(np.ones(n_states), shape)
    use = rng.integers(3, size=(*shape, 2))
    return AgentModel(transitions, rng.normal(size=shape), use, rng.dirichlet(np.ones(n_states)), allowed)


def drawn_day(seed):
    """Agents 0 and 1 are alike on even days, and the power has scenarios on odd ones."""
    rng = np.random.default_rng(seed)
    first, second, third = drawn_agent(rng, 3, 2), drawn_agent(rng, 3, 2), drawn_agent(rng, 2, 3)
    if seed % 2:
        power = Uncertain("power", rng.integers(2, 6, (2, HORIZON)), [0.3, 0.7])
    else:
        second = first
        power = Instantaneous("power", rng.integers(2, 6, HORIZON))
    return Problem([first, second, third], HORIZON, [power, Budget("money", rng.integers(8, 13))])


PROBLEM = drawn_day(10)
OTHER_LIMITS = [PROBLEM.with_resources(drawn_day(seed).resources) for seed in range(3)]
DAYS = {
    "limits": Days(OTHER_LIMITS, [0.6, 0.1, 0.3]),
    "both": Days([drawn_day(0), drawn_day(1), *OTHER_LIMITS[:2], drawn_day(3)], [0.4, 0.3, 0.1, 0.2, 0]),
    "scenarios": Days(drawn_day(1)),
}
on_all_days = pytest.mark.parametrize("days", DAYS.values(), ids=DAYS)


def episode(env, seed, options=None):
    """All that an env shows under seeded actions, with the days taken out."""
    rng = np.random.default_rng(seed)
    observation, info = env.reset(seed=seed, options=options)
    shown = [(observation, info)]
    for _ in range(HORIZON):
        masks = env.unwrapped.action_masks()
        shown.append((masks, *env.step(rng.integers([2, 2, 3]))))
    return shown, {step[-1].pop("day", None) for step in shown}


@on_all_days
def test_an_episode_is_that_of_an_env_of_its_day(days):
    env = gym.make(ID, problem=PROBLEM, days=days)
    met = set()
    for seed in range(40):
        shown, (day,) = episode(env, seed)
        assert data_equivalence(shown, episode(TeamEnv(days[day]), seed)[0], exact=True)
        met.add(day)
    assert met == set(np.flatnonzero(days.weights))


def test_days_are_drawn_by_their_weights_and_anew_in_each_episode():
    days = DAYS["both"]
    envs = gym.make_vec(ID, 20_000, problem=PROBLEM, days=days)
    first, second = envs.reset(seed=0)[1]["day"], envs.reset()[1]["day"]
    pairs = np.bincount(first * len(days) + second, minlength=len(days) ** 2) / 20_000
    assert pairs == pytest.approx(np.outer(days.weights, days.weights).ravel(), abs=4 * np.sqrt(0.16 / 20_000))
    unseeded = TeamEnv(days=days)
    unseeded.np_random = np.random.default_rng(0)
    assert {unseeded.reset()[1]["day"] for _ in range(100)} == {0, 1, 2, 3}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_agrees_with_single_envs(mode):
    settings = {"problem": PROBLEM, "days": DAYS["both"]}
    ours = gym.make_vec(ID, 6, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(ID, 6, "sync", {"autoreset_mode": mode}, **settings)
    assert data_equivalence(ours.reset(seed=3), theirs.reset(seed=3), exact=True)
    ours.action_space.seed(0)
    for _ in range(3 * HORIZON + 2):
        assert np.array_equal(ours.action_masks(), theirs.call("action_masks"))
        actions = ours.action_space.sample()
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


@pytest.mark.parametrize("form", [{}, {"uniform": True}, {"uniform": True, "mask_in_observation": True}])
def test_pettingzoo_has_the_days_and_their_masks(form):
    team, single = TeamParallelEnv(PROBLEM, days=DAYS["both"], **form), TeamEnv(PROBLEM, days=DAYS["both"])
    for seed in range(10):
        team.reset(seed=seed)
        single.reset(seed=seed)
        observations, rewards, _, _, infos = team.step(dict.fromkeys(team.agents, 1))
        info = single.step([1, 1, 1])[-1]
        assert list(rewards.values()) == info["agent_reward"].tolist()
        assert [own["day"] for own in infos.values()] == [info["day"]] * 3
        with_mask = observations if "mask_in_observation" in form else infos
        assert np.array_equal(with_mask["agent_2"]["action_mask"], single.agent_masks()[2])
    parallel_api_test(team, num_cycles=10)


def test_no_observation_shows_the_day_and_an_env_without_days_has_no_such_key():
    env, plain = TeamEnv(PROBLEM, days=DAYS["limits"]), TeamEnv(PROBLEM)
    check_env(env, skip_render_check=True)
    assert env.observation_space == plain.observation_space
    for day in range(3):
        assert data_equivalence(env.reset(seed=1, options={"day": day})[0], plain.reset(seed=1)[0])
    assert "day" not in plain.reset()[1]
    assert plain.days is None


def test_reset_can_choose_the_day():
    days = DAYS["both"]
    shown, met = episode(TeamEnv(PROBLEM, days=days), 5, {"day": 4})
    assert met == {4}
    assert data_equivalence(shown, episode(TeamEnv(days[4]), 5)[0], exact=True)
    envs = TeamVectorEnv(PROBLEM, days=days, num_envs=3)
    assert envs.reset(options={"day": [2, 0, 1]})[1]["day"].tolist() == [2, 0, 1]
    envs.reset(options={"day": 4, "reset_mask": np.array([False, True, False])})
    assert envs.step(np.zeros((3, 3), dtype=int))[-1]["day"].tolist() == [2, 4, 1]
    with pytest.raises(InputError, match="day is 5, but the days are 0 to 4"):
        envs.reset(options={"day": 5})
    with pytest.warns(UserWarning, match="ignores the unknown option 'day'"):
        TeamEnv(PROBLEM).reset(options={"day": 0})


def test_wrappers_price_and_count_by_the_day():
    lamp = AgentModel(np.ones((1, 1, 1)), [[1.0]], [[1.0]])
    heater = AgentModel(np.ones((1, 1, 1)), [[1.0]], [[3.0]])
    days = [Problem([agent], 1, [Instantaneous("power", 2)]) for agent in (lamp, heater)]
    env = SafetyStep(FixedPenalty(TeamEnv(days=days), 1.0))
    for day, expected in enumerate([(0, 0), (-2, 1)]):
        env.reset(options={"day": day})
        assert env.step([0])[1:3] == expected
    envs = FixedPenalty(TeamVectorEnv(days=days, num_envs=20, autoreset_mode="SameStep"), 1.0)
    drawn = envs.reset(seed=0)[1]["day"]
    _, rewards, *_, info = envs.step(np.zeros((20, 1), dtype=int))
    assert np.array_equal(info["final_info"]["day"], drawn)
    assert np.array_equal(rewards, -2 * drawn)


def test_days_may_be_instances_of_a_domain_and_are_shown_with_their_limits():
    days = [TCL(n_agents=3, instance_seed=seed, limits=seed) for seed in (1, 2)]
    env = gym.make("mmdp_gym/TCL-v0", n_agents=3, days=days, render_mode="ansi")
    assert list(env.unwrapped.days) == [day.build() for day in days]
    env.reset(options={"day": 1})
    env.step([1, 1, 1])
    assert "on day 1" in env.render()
    assert "3 of 2 VIOLATED" in env.render()


@pytest.mark.parametrize(
    ("days", "message"),
    [
        ([], "days is empty"),
        (7, "days must be a list of problems"),
        ([PROBLEM, "tcl"], "day 1 is a str"),
        ([PROBLEM, Lottery()], "day 1 has other shapes"),
        ([PROBLEM.with_resources([Budget("power", 1), Budget("money", 1)])], "day 0 has other shapes.*a budget"),
    ],
)
def test_bad_days_are_named(days, message):
    with pytest.raises(InputError, match=message):
        TeamEnv(PROBLEM, days=days)


def test_a_domain_keeps_a_parameter_of_its_own_called_days():
    @dataclass(frozen=True, kw_only=True)
    class Week(Lottery):
        days: int = 7

        def build(self):
            return Lottery(horizon=self.days).build()

    env = TeamEnv(Week, days=5)
    assert (env.problem.horizon, env.days) == (5, None)


@on_all_days
def test_rollouts_agree_with_the_exact_risk_and_value_on_the_days(days):
    plan, episodes = Random().plan(PROBLEM), 40_000
    report = mmdp_gym.evaluate(plan, gym.make(ID, problem=PROBLEM, days=days), episodes)
    risk = mmdp_gym.exact_risk(plan, days).probability
    assert risk.max() > 0.05
    assert report.violation_frequency == pytest.approx(risk, abs=4 * np.sqrt(0.25 / episodes))
    value = days.weights @ [plan.policies.on(day).expected_value for day in days]
    assert report.mean_return == pytest.approx(value, abs=4 * report.return_standard_error)


@on_all_days
def test_every_route_plays_the_same_episodes(days):
    plan, settings = Unconstrained().plan(PROBLEM), {"problem": PROBLEM, "days": days}
    policy = plan.as_policy()
    routes = [
        (plan, gym.make(ID, **settings)),
        (plan, gym.Wrapper(gym.make(ID, **settings))),
        (plan, gym.vector.VectorWrapper(gym.make_vec(ID, 5, **settings))),
        (plan, gym.make_vec(ID, 5, "sync", **settings)),
        (lambda observation: policy(observation), gym.make(ID, **settings)),
        (lambda observation: policy(observation), gym.make_vec(ID, 5, **settings)),
        (lambda observation: policy(observation), gym.make_vec(ID, 5, observation="flat", **settings)),
    ]
    steps = mmdp_gym.rollout(*routes[0], 20)
    for route in routes:
        assert data_equivalence(vars(mmdp_gym.rollout(*route, 20)), vars(steps), exact=True)
        report = mmdp_gym.evaluate(*route, 20)
        assert report.mean_return == pytest.approx(steps.rewards.sum() / 20)
        assert report.any_violation_frequency == steps.violations.any(axis=(1, 2)).mean()


def test_a_function_gets_the_masks_of_the_day():
    def last_allowed(observation, masks):
        return [np.flatnonzero(mask)[-1] for mask in masks]

    settings = {"problem": PROBLEM, "days": DAYS["both"]}
    simulated = mmdp_gym.rollout(last_allowed, gym.make_vec(ID, 4, **settings), 20)
    stepped = mmdp_gym.rollout(last_allowed, gym.make(ID, **settings), 20)
    assert np.array_equal(simulated.actions, stepped.actions)


@pytest.mark.parametrize("wrapper", [lambda env: env, gym.Wrapper], ids=["bare", "wrapped"])
def test_compare_judges_on_the_days_of_an_env(wrapper):
    days = DAYS["both"]
    env = wrapper(gym.make(ID, problem=PROBLEM, days=days))
    plan = Unconstrained().plan(PROBLEM)
    policy = plan.as_policy()
    result = mmdp_gym.compare(env, {"planner": Unconstrained(), "function": lambda seen: policy(seen)}, episodes=100)
    (on_list,) = mmdp_gym.compare(PROBLEM, {"planner": Unconstrained()}, episodes=100, days=days).rows
    planner, function = result.rows
    for field in ("expected_value", "max_violation_probability"):
        assert planner[field] == on_list[field]
    assert not planner["altered_by_wrappers"]
    assert planner["mean_return"] == function["mean_return"] == mmdp_gym.evaluate(plan, env, 100).mean_return
