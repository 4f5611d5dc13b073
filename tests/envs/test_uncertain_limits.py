"""Uncertain limits and negative use, in rollouts and in every view."""

import itertools
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, Uncertain, evaluate, exact_risk
from mmdp_gym.envs import LagrangianPenalty, TeamEnv, TeamParallelEnv, TeamVectorEnv, make_problem
from mmdp_gym.planners import Random
from support import dense, random_problem

BATTERY = AgentModel(np.ones((1, 3, 1)), [[0, 1, 0]], [[0, 1, -1]])
IDLE, TAKE, GIVE = range(3)
LAMP = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])


def assert_frequencies(frequency, probability, episodes):
    """Each comparison has at most one false alarm in a million."""
    low, high = stats.binom.interval(1 - 1e-6, episodes, np.clip(probability, 0, 1))
    count = np.round(np.multiply(frequency, episodes))
    assert ((low <= count) & (count <= high)).all(), (frequency, probability)


def random_paths(agent, horizon):
    """The chance of each sequence of uses, under uniformly random allowed actions."""
    transitions, _, use, allowed = dense(agent, horizon)
    paths = {(state, ()): chance for state, chance in enumerate(agent.initial_distribution) if chance}
    for t in range(horizon):
        before, paths = paths, defaultdict(float)
        for (state, past), chance in before.items():
            for action, to in np.argwhere(allowed[t, state][:, None] * transitions[t, state]):
                share = transitions[t, state, action, to] / allowed[t, state].sum()
                paths[to, (*past, tuple(use[t, state, action]))] += chance * share
    uses = defaultdict(float)
    for (_, past), chance in paths.items():
        uses[past] += chance
    return uses.items()


def enumerated_risk(problem):
    """The chance of violating each constraint, and any."""
    weights = next((one.weights for one in problem.resources if isinstance(one, Uncertain)), [1.0])
    each, anything = 0, 0
    for team in itertools.product(*(random_paths(agent, problem.horizon) for agent in problem.agents)):
        use, chance = np.sum([path for path, _ in team], axis=0), np.prod([chance for _, chance in team])
        for scenario, weight in enumerate(weights):
            broken = np.hstack(
                [
                    used.sum() > one.limit if isinstance(one, Budget) else used > one.scenarios[scenario]
                    for one, used in zip(problem.resources, use.T, strict=True)
                ]
            )
            each, anything = each + weight * chance * broken, anything + weight * chance * broken.any()
    return each, anything


@pytest.mark.parametrize("seed", range(12))
def test_rollouts_agree_with_enumeration(seed):
    problem = random_problem(seed, max_agents=2, max_horizon=3, max_states=2, scenarios=3, min_use=-2 * (seed % 3 > 0))
    report, (each, anything) = evaluate(Random().plan(problem), episodes=20_000), enumerated_risk(problem)
    assert_frequencies(report.violation_frequency, each, report.episodes)
    assert_frequencies(report.any_violation_frequency, anything, report.episodes)


@pytest.mark.parametrize(
    "problem",
    [make_problem("charging", discharging=0.3), random_problem(5, max_agents=60, scenarios=7, min_use=-1)],
    ids=["charging", "random"],
)
def test_rollouts_agree_with_the_exact_risk(problem):
    plan = Random().plan(problem)
    probability = exact_risk(plan).probability
    assert ((probability > 0.01) & (probability < 0.99)).any()
    assert_frequencies(evaluate(plan, episodes=20_000).violation_frequency, probability, 20_000)


def test_one_scenario_is_a_known_limit_and_more_leave_the_dynamics_alone():
    known = make_problem("tcl", n_agents=5, horizon=6)
    plan, limits = Random().plan(known), known.limits
    expected = evaluate(plan, episodes=500)
    for scenarios in ([limits], [limits] * 3):
        report = evaluate(plan, known.with_resources([Uncertain("power", scenarios)]), episodes=500)
        assert report.mean_return == expected.mean_return
        assert np.array_equal(report.violation_frequency, expected.violation_frequency)


def test_a_plan_is_judged_on_days_that_it_has_not_seen():
    plan = Random().plan(Problem([LAMP], 2, [Uncertain("power", [[1, 1], [2, 2]])]))
    unseen = plan.problem.with_resources([Uncertain("power", [[0, 0], [1, 0], [1, 1], [np.inf, 1]])])
    assert evaluate(plan).any_violation_frequency == 0
    report = evaluate(plan, unseen)
    assert_frequencies(report.violation_frequency, [1 / 8, 1 / 4], report.episodes)
    assert_frequencies(report.any_violation_frequency, (3 / 4 + 1 / 2) / 4, report.episodes)


def test_one_hidden_draw_holds_for_all_steps_and_resources():
    weights, days = [0.2, 0, 0.5, 0.3, 0], np.arange(5)[:, None] + [0, 10, 20]
    coin = AgentModel(np.full((2, 1, 2), 0.5), np.zeros((2, 1)), np.zeros((2, 1, 3)), [0.5, 0.5])
    resources = [Uncertain("a", days, weights), Instantaneous("b", 7), Uncertain("c", -days, weights)]
    env = TeamVectorEnv(Problem([coin], 3, resources), num_envs=20_000)
    observation, info = env.reset(seed=0)
    drawn = info["resource_limit"][:, 0].astype(int)
    assert_frequencies(np.bincount(drawn, minlength=5) / env.num_envs, weights, env.num_envs)
    for t in range(3):
        assert observation.keys() == {"time", "states"}
        heads = np.bincount(drawn, observation["states"][:, 0], minlength=5)
        assert_frequencies(heads / env.num_envs, np.divide(weights, 2), env.num_envs)
        observation, *_, info = env.step(np.zeros((env.num_envs, 1), int))
        assert np.array_equal(info["resource_limit"].T, [days[drawn, t], np.full(len(drawn), 7), -days[drawn, t]])
        assert np.array_equal(info["violation"], info["resource_limit"] < 0)
    redrawn = env.step(np.zeros((env.num_envs, 1), int))[4]["resource_limit"][:, 0]
    assert_frequencies((redrawn == drawn).mean(), np.square(weights).sum(), env.num_envs)


def test_every_view_draws_the_same_scenario_from_a_seed():
    problem = random_problem(4, scenarios=20, min_use=-1, kinds=(Instantaneous,))
    single, team = TeamEnv(problem), TeamParallelEnv(problem)
    limits = TeamVectorEnv(problem, num_envs=10).reset(seed=0)[1]["resource_limit"]
    assert np.ptp(limits, axis=0).any()
    for seed, expected in enumerate(limits):
        assert data_equivalence(single.reset(seed=seed)[1]["resource_limit"], expected, exact=True)
        assert data_equivalence(team.reset(seed=seed)[1]["agent_0"]["resource_limit"], expected, exact=True)
    plan = Random().plan(problem)
    fast, stepped = (evaluate(plan, env, episodes=200) for env in (problem, gym.Wrapper(single)))
    assert np.array_equal(fast.violation_frequency, stepped.violation_frequency)


@pytest.mark.parametrize(
    ("agent", "resource", "actions", "costs"),
    [
        (BATTERY, Budget("energy", 1), [TAKE, TAKE, GIVE], [0, 0, 0]),
        (BATTERY, Budget("energy", 1), [TAKE, TAKE, IDLE], [0, 0, 1]),
        (BATTERY, Budget("energy", -2), [IDLE, GIVE, GIVE], [0, 0, 0]),
        (BATTERY, Budget("energy", -2), [GIVE, GIVE, TAKE], [0, 0, 1]),
        (BATTERY, Instantaneous("power", [-1, -1, 0]), [GIVE, IDLE, GIVE], [0, 1, 0]),
        (LAMP, Budget("oil", 1), [1, 1, 1], [0, 1, 0]),
        (LAMP, Budget("oil", -1), [0, 0, 0], [1, 0, 0]),
    ],
)
def test_a_budget_is_judged_on_its_total_and_a_negative_limit_must_be_met(agent, resource, actions, costs):
    problem = Problem([agent], 3, [resource])
    env = TeamEnv(problem)
    for _ in range(2):
        env.reset()
        assert [env.step([action])[4]["cost"] for action in actions] == costs
    report = evaluate(lambda observation: [actions[observation["time"]]], problem, episodes=2)
    assert report.any_violation_frequency == max(costs)


@pytest.mark.parametrize("kind", [Instantaneous, Budget])
@pytest.mark.parametrize(("uses", "limit"), [((0.1, 0.2, -0.3), 0), ((-0.1, -0.7), -0.8)])
def test_rounding_is_no_violation_where_use_is_negative(kind, uses, limit):
    assert sum(uses[1:], uses[0]) != limit
    agents, idle = [AgentModel(np.ones((1, 1, 1)), [[0]], [[use]]) for use in uses], [0] * len(uses)
    for margin, violated in ((0, 0), (1e-7, 1)):
        env = TeamEnv(Problem(agents, 1, [kind("power", limit - margin)]))
        env.reset()
        assert env.step(idle)[4]["cost"] == violated
        assert evaluate(Random().plan(env.problem), episodes=2).any_violation_frequency == violated


def test_lagrangian_prices_follow_the_drawn_limit():
    env = LagrangianPenalty(TeamEnv(Problem([BATTERY], 1, [Uncertain("power", [[-3], [-2]])])), learning_rate=1)
    excess = [-1 - (env.reset(seed=seed), env.step([GIVE]))[1][4]["resource_limit"][0] for seed in range(10)]
    assert set(excess) == {1, 2}
    assert env.prices.tolist() == [sum(excess)]
