"""Problems whose agents see their own spending, and their plans as plans for the original."""

import math
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, NotApplicableError, Plan, Problem, Status
from mmdp_gym.envs import TeamEnv, make_problem
from mmdp_gym.planners import Direct, Dynamic, Unconstrained
from mmdp_gym.plans.policies import Policies
from support import random_problem, upkeep


@pytest.fixture(scope="module", params=[64, 4], ids=["exact", "rounded"])
def plan(request):
    return Direct(restarts=0).plan(upkeep(2).with_own_spending(request.param))


def buyer(*amounts):
    return AgentModel(np.ones((1, len(amounts), 1)), [np.arange(len(amounts))], [amounts], state_names=["here"])


def test_the_names_say_what_was_spent():
    names = Problem([buyer(0, 0.1, 0.2)] * 2, 3, [Budget("money", 0.3)]).with_own_spending().types[0].state_names
    assert names == tuple(f"here (money: spent {total})" for total in ("0", "0.1", "0.2", "0.3", "over 0.3"))


@pytest.mark.parametrize("amounts", [(0, 1, 3), (-1, 0, 2), (0, 1, math.pi, 7.77, 0.013), (1, 1.1, -0.37)], ids=str)
def test_along_any_episode_the_name_is_true(amounts):
    problem = Problem([buyer(*amounts)], 20, [Budget("money", 40)]).with_own_spending()
    agent = problem.types[0]
    assert agent.n_states <= 64
    trajectories = mmdp_gym.rollout(mmdp_gym.planners.Random().plan(problem), episodes=20)
    spent = np.array(amounts)[trajectories.actions[:, :-1, 0]].cumsum(axis=1)
    for state, total in zip(trajectories.states[:, 1:20, 0].ravel(), spent.ravel(), strict=True):
        *words, figure = agent.state_names[state].removeprefix("here (money: spent ").removesuffix(")").split()
        if not words:
            assert total == pytest.approx(float(figure), abs=1e-9)
        elif words == ["up", "to"]:
            assert total <= float(figure) + 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_every_old_plan_keeps_its_value_and_risk(seed):
    problem = random_problem(seed, kinds=(Budget,) if seed % 2 else (Budget, Instantaneous), min_use=-(seed % 3 == 0))
    problem = problem.with_resources([Budget("first", 2.5), *problem.resources[1:]])
    extended = problem.with_own_spending(levels=[64, 5][seed % 4 == 1])
    old = Unconstrained().plan(problem)
    tables = [
        np.tile(old.policies.mixture(g).tables[0], agent.n_states // problem.types[g].n_states)
        for g, agent in enumerate(extended.types)
    ]
    new = replace(old, policies=Policies.from_tables(extended, extended.type_of, tables))
    assert new.expected_value == pytest.approx(old.expected_value)
    assert mmdp_gym.exact_risk(new).probability == pytest.approx(mmdp_gym.exact_risk(old).probability, abs=1e-12)
    assert mmdp_gym.evaluate(new, problem, 200).mean_return == mmdp_gym.evaluate(old, problem, 200).mean_return


def test_in_the_original_a_plan_plays_the_same_episodes(plan):
    own = mmdp_gym.evaluate(plan, episodes=300)
    wrapped = gym.wrappers.TransformReward(TeamEnv(upkeep(2)), lambda reward: reward)
    for place in upkeep(2), wrapped, [upkeep(2)]:
        report = mmdp_gym.evaluate(plan, place, episodes=300)
        assert report.mean_return == pytest.approx(own.mean_return)
        assert report.violation_frequency == own.violation_frequency
    assert mmdp_gym.rollout(plan, upkeep(2), 20).states.max() == 3


def test_on_other_days_the_exact_figures_agree_with_rollouts(plan):
    dearer = [AgentModel(one.transitions, one.rewards, 1.5 * one.consumption) for one in upkeep(2).agents]
    days = [upkeep(2, most_wear=0.7), Problem(dearer, 12, [Budget("money", 7)])]
    episodes = 20_000
    risk = mmdp_gym.exact_risk(plan, days).probability[0]
    report = mmdp_gym.evaluate(plan, days, episodes)
    assert report.violation_frequency[0] == pytest.approx(risk, abs=4 * math.sqrt(risk * (1 - risk) / episodes))
    (row,) = mmdp_gym.compare(upkeep(2), {"plan": plan}, episodes, days=days).rows
    assert row["max_violation_probability"] == risk
    assert row["mean_return"] == pytest.approx(row["expected_value"], abs=4 * row["return_standard_error"])
    with pytest.raises(InputError, match="days differ in use"):
        mmdp_gym.evaluate(plan, TeamEnv(upkeep(2), days=days), 10)


def test_at_other_prices_an_agent_counts_what_it_really_spends():
    cheap, dear = (Problem([buyer(0, price)], 6, [Budget("money", 4)]) for price in (1, 2))
    extended = cheap.with_own_spending()
    until_four = np.tile(np.arange(extended.types[0].n_states) < 4, (6, 1)).astype(int)
    plan = Plan(Policies.from_tables(extended, [0], [until_four]), "by hand", Status.CONVERGED)
    assert [mmdp_gym.evaluate(plan, day, 2).mean_return for day in (cheap, dear)] == [4, 2]
    assert mmdp_gym.exact_risk(plan, dear).probability == 0


def test_a_comparison_keeps_the_guarantee_also_after_saving(plan, tmp_path):
    plan.save(tmp_path / "upkeep.plan")
    copies = {
        "made": plan,
        "saved": mmdp_gym.load_plan(tmp_path / "upkeep.plan"),
        "pickled": pickle.loads(pickle.dumps(plan)),
    }
    for row in mmdp_gym.compare(upkeep(2), copies, episodes=100).rows:
        assert (row["promise"], row["kept"], row["note"]) == ("within alpha", True, "")
        assert (row["expected_value"], row["bound"]) == (plan.expected_value, plan.bound)
        assert row["max_violation_probability"] == mmdp_gym.exact_risk(plan).probability[0]
        assert row["probability_is_exact"]
    (row,) = mmdp_gym.compare(upkeep(2, most_wear=0.7), {"plan": plan}, episodes=100).rows
    assert "another problem" in row["note"]


def test_the_benchmark_scores_it_on_the_original():
    plan = Dynamic(0.01).plan(make_problem("advertising-20").with_own_spending(levels=12))
    (row,) = mmdp_gym.benchmark({"mine": plan}, ["advertising-20"], seeds=1, episodes=10).rows
    assert (row["verdict"], row["expected_value"]) == ("within alpha", plan.expected_value)
    assert row["score"] > 0


def test_more_states_alone_are_no_own_spending():
    wider = AgentModel(np.full((8, 3, 8), 1 / 8), np.zeros((8, 3)), np.zeros((8, 3)))
    plan = Unconstrained().plan(Problem([wider] * 2, 12, [Budget("money", 6)]))
    with pytest.raises(InputError, match="8 states"):
        mmdp_gym.evaluate(plan, upkeep(2))


def test_it_is_added_once():
    extended = upkeep(2).with_own_spending()
    assert extended.with_own_spending() is extended


@pytest.mark.parametrize("resource", [Instantaneous("crew", 1), Budget("money", math.inf)])
def test_it_needs_a_budget(resource):
    with pytest.raises(NotApplicableError, match="has none"):
        upkeep(2).with_resources([resource]).with_own_spending()


@pytest.mark.parametrize("levels", [1, 2.5, "many"])
def test_bad_levels_are_named(levels):
    with pytest.raises(InputError, match="levels"):
        upkeep(2).with_own_spending(levels)
