import dataclasses
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Plan, Problem, Status, evaluate
from mmdp_gym.checks import MAX_EPISODES
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, ColumnGeneration, Random, Unconstrained
from mmdp_gym.plans.policies import Mixture, Policies
from support import random_problem

SIGMAS = 5  # about one false alarm in a million comparisons


def assert_same(a, b, rtol=0.0):
    for field in dataclasses.fields(a):
        if field.name != "problem":
            np.testing.assert_allclose(getattr(a, field.name), getattr(b, field.name), rtol, rtol, err_msg=field.name)


def switch(uses=(0.0, 1.0)):
    return AgentModel(np.ones((1, len(uses), 1)), [uses], [uses])


@pytest.fixture(scope="module")
def tcl_plan():
    return ColumnGeneration().plan(make_problem("tcl", n_agents=4, horizon=8, limits=1))


def env_of(plan, **options):
    return gym.make("mmdp_gym/Problem-v0", problem=plan.problem, **options)


@pytest.mark.parametrize("planner", [ColumnGeneration(), CMDP(), Random()], ids=lambda planner: planner.name)
@pytest.mark.parametrize("source", ["lottery", "tcl", "maze", "advertising", 1, 4, 7, 9])
def test_rollout_means_agree_with_the_plan(planner, source):
    plan = planner.plan(make_problem(source, n_agents=6) if isinstance(source, str) else random_problem(source))
    report = evaluate(plan, episodes=20_000)
    assert abs(report.mean_return - plan.expected_value) <= SIGMAS * report.return_standard_error + 1e-9
    unseen = 20 * plan.problem.tables.use.max() / report.episodes  # an event too rare to enter the standard error
    assert (np.abs(report.mean_use - plan.expected_use) <= SIGMAS * report.use_standard_error + unseen).all()


def test_equal_agents_draw_their_policies_independently_and_once_per_episode():
    n, horizon, episodes = 6, 3, 50_000
    always_or_never = Mixture(np.array([0.7, 0.3]), np.arange(2).repeat(horizon).reshape(2, horizon, 1))
    problem = Problem([switch()] * n, horizon, [Instantaneous("power", 2)])
    plan = Plan(Policies.from_mixtures(problem, np.zeros(n, int), [always_or_never]), "test", Status.OPTIMAL)
    report = evaluate(plan, episodes=episodes)
    expected = stats.binom.sf(2, n, 0.3)  # a shared draw would give 0.3
    assert report.violation_frequency == pytest.approx(
        expected, abs=SIGMAS * stats.bernoulli.std(expected) / episodes**0.5
    )
    assert report.any_violation_frequency == report.violation_frequency[0]  # a draw per step would give more
    assert report.step_use_quantiles[:, 0, 0].tolist() == stats.binom.ppf(report.quantile_levels, n, 0.3).tolist()
    exact = stats.binomtest(round(report.violation_frequency[0] * episodes), episodes).proportion_ci()
    assert report.violation_interval[0] == pytest.approx([exact.low, exact.high])
    assert report.return_standard_error == pytest.approx(horizon * stats.binom.std(n, 0.3) / episodes**0.5, rel=0.02)


@pytest.mark.parametrize("planner", [ColumnGeneration(), CMDP()], ids=lambda planner: planner.name)
def test_policies_acting_one_by_one_in_an_env_earn_the_expected_value(planner):
    env, rng, returns = gym.make("mmdp_gym/TCL-v0", n_agents=3, horizon=8), np.random.default_rng(0), []
    plan = planner.plan(env.unwrapped.problem)
    for episode in range(500):
        policies, (observation, _), total = [plan.policy(i, rng) for i in range(3)], env.reset(seed=episode), 0
        for t in range(8):
            actions = [policy.act(t, state) for policy, state in zip(policies, observation["states"], strict=True)]
            observation, reward, *_ = env.step(np.array(actions))
            total += reward
        returns.append(total)
    assert np.mean(returns) == pytest.approx(plan.expected_value, abs=SIGMAS * stats.sem(returns))


def test_a_policy_refuses_what_does_not_exist(tcl_plan):
    rng = np.random.default_rng(0)
    for call, message in [
        (lambda: tcl_plan.policy(4, rng), "no agent 4"),
        (lambda: tcl_plan.policy(0, 3), "numpy Generator"),
        (lambda: tcl_plan.policy(0, rng).act(8, 0), "step 8"),
        (lambda: tcl_plan.policy(0, rng).act(0, -1), "state -1"),
        (lambda: tcl_plan.policy(0, rng).act(0, np.array([1])), "state array"),
        (lambda: tcl_plan.policy(0, rng).act(0.5, 1), "step 0.5"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_policy_takes_whole_numbers_of_any_type(tcl_plan):
    policy = tcl_plan.policy(0, np.random.default_rng(0))
    assert {policy.act(0, state) for state in (True, 1.0, np.int8(1))} == {policy.act(0, 1)}


def test_copies_that_end_apart_need_no_autoreset(tcl_plan):
    makers = [lambda steps=steps: env_of(tcl_plan, max_episode_steps=steps) for steps in (3, 8)]
    reports = [
        evaluate(tcl_plan, gym.vector.SyncVectorEnv(makers, autoreset_mode=mode), 20)
        for mode in gym.vector.AutoresetMode
    ]
    assert len({report.mean_return for report in reports}) == 1


def test_every_route_measures_the_same_episodes(tcl_plan):
    fast = evaluate(tcl_plan, tcl_plan.problem, episodes=150, seed=3)
    assert_same(fast, evaluate(tcl_plan, env_of(tcl_plan), episodes=150, seed=3))
    assert_same(fast, evaluate(tcl_plan, gym.Wrapper(env_of(tcl_plan)), episodes=150, seed=3), 1e-12)
    vector_envs = [gym.make_vec("mmdp_gym/Problem-v0", 7, "sync", problem=tcl_plan.problem)] + [
        gym.vector.VectorWrapper(gym.make_vec("mmdp_gym/Problem-v0", 7, problem=tcl_plan.problem, autoreset_mode=mode))
        for mode in gym.vector.AutoresetMode
    ]
    for env in vector_envs:
        assert_same(fast, evaluate(tcl_plan, env, episodes=150, seed=3), 1e-12)
    assert fast.mean_return != evaluate(tcl_plan, episodes=150, seed=4).mean_return


@pytest.mark.parametrize("episodes", [3, 200])  # few and many, beside the number of states
@pytest.mark.parametrize("randomised", [False, True])
@pytest.mark.parametrize("source", ["maze", "charging", 4, 5, 9])
def test_whole_episodes_are_played_as_step_by_step(source, randomised, episodes, monkeypatch):
    monkeypatch.setattr("mmdp_gym.rollouts.simulator._TOTALS_AT_ONCE", 6 * episodes)
    known = isinstance(source, str)
    problem = make_problem(source, n_agents=3) if known else random_problem(source, scenarios=3, min_use=-1)
    rng, mixtures = np.random.default_rng(0), []
    for agent in problem.types:  # forbidden actions included
        chances = rng.dirichlet(np.ones(agent.n_actions), (3, problem.horizon, agent.n_states))
        mixtures.append(Mixture(np.array([0.5, 0.1, 0.4]), chances if randomised else chances.argmax(axis=-1)))
    plan = Plan(Policies.from_mixtures(problem, problem.type_of, mixtures), "test", Status.OPTIMAL)
    stepped = gym.vector.VectorWrapper(gym.make_vec("mmdp_gym/Problem-v0", episodes, problem=problem))
    assert_same(evaluate(plan, episodes=episodes), evaluate(plan, stepped, episodes))


def test_wrappers_take_effect(tcl_plan):
    class DoubleUse(gym.Wrapper):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, info | {"resource_use": 2 * info["resource_use"]}

    plain = evaluate(tcl_plan, episodes=100)
    paid = evaluate(tcl_plan, gym.wrappers.TransformReward(env_of(tcl_plan), lambda reward: reward + 1), episodes=100)
    assert paid.mean_return == pytest.approx(plain.mean_return + 8)
    doubled = evaluate(tcl_plan, DoubleUse(env_of(tcl_plan)), episodes=100)
    assert doubled.mean_use == pytest.approx(2 * plain.mean_use)
    assert doubled.violation_frequency.sum() > plain.violation_frequency.sum()
    short = evaluate(tcl_plan, env_of(tcl_plan, max_episode_steps=3), episodes=100)
    assert short.mean_use.tolist() == [*plain.mean_use[:3], 0, 0, 0, 0, 0]


def test_the_thread_count_does_not_change_the_result(monkeypatch):
    plan, reports = Random().plan(make_problem("tcl", n_agents=10)), []
    for threads in (1, 3):
        monkeypatch.setattr("mmdp_gym.kernels.compile.thread_count", lambda count=threads: count)
        reports.append(evaluate(plan, episodes=40_000))
    assert_same(*reports)


def test_memory_does_not_grow_with_the_episodes(tcl_plan):
    peaks = []
    for episodes in (1, 50_000, 400_000):
        tracemalloc.start()
        evaluate(tcl_plan, episodes=episodes)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_the_most_episodes_start_at_once_and_in_little_memory(tcl_plan, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    evaluate(tcl_plan, episodes=1)
    monkeypatch.setattr("mmdp_gym.runtime.progress.report", interrupt)
    tracemalloc.start()
    with pytest.raises(KeyboardInterrupt):
        evaluate(tcl_plan, episodes=MAX_EPISODES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # a list of the blocks alone would take 70 MB


@pytest.mark.parametrize(("limit", "frequency"), [(0.3, 0), (0.2999999, 1)])
@pytest.mark.parametrize("kind", [Instantaneous, Budget])
def test_rounding_error_is_no_violation(kind, limit, frequency):
    plan = Unconstrained().plan(Problem([switch([0.1]), switch([0.2])], 1, [kind("power", limit)]))
    assert evaluate(plan, episodes=10).violation_frequency.tolist() == [frequency]


def test_a_plan_runs_under_other_limits_but_not_other_shapes(tcl_plan):
    assert evaluate(tcl_plan, tcl_plan.problem.with_resources([Budget("power", np.inf)])).any_violation_frequency == 0
    for changes, message in [
        ({"n_agents": 5}, "4 agents"),
        ({"horizon": 9}, "8 steps"),
        ({"n_states": 30}, "24 states"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(tcl_plan, make_problem("tcl", **{"n_agents": 4, "horizon": 8} | changes))


def test_a_callable_is_evaluated_as_centralised():
    problem = Problem([switch()] * 3, 4, [Budget("money", 5)])
    report = evaluate(lambda observation: np.full(3, observation["time"] % 2), problem, episodes=5)
    assert (report.mean_return, report.any_violation_frequency, report.centralised) == (6, 1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"episodes": 10**12}, "episodes is too large"),
        ({"seed": -1}, "seed"),
        ({"env": "tcl"}, "not a str"),
        ({"env": gym.make("CartPole-v1")}, "not an mmdp-gym environment"),
        ({"plan": 3}, "not a int"),
        ({"plan": lambda observation: [0, 0]}, "must return 4 whole numbers"),
        ({"plan": lambda observation: [0, 0, 2, 0]}, "agent 2 has no action 2"),
    ],
)
def test_bad_arguments_are_named(tcl_plan, arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"plan": tcl_plan, "env": tcl_plan.problem} | arguments)
