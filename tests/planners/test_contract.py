"""What holds for every planner that plans in expectation or at a chosen risk."""

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Status, evaluate, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, ColumnGeneration, Direct, Dynamic, Hoeffding, Unconstrained
from support import random_problem

PLANNERS = [CMDP(), ColumnGeneration(), Hoeffding(), Dynamic(), Direct(restarts=0)]
every_planner = pytest.mark.parametrize("planner", PLANNERS, ids=lambda planner: planner.name)


def rescaled(problem, reward, use):
    agents = [
        AgentModel(a.transitions, a.rewards * reward, a.consumption * use, a.initial_distribution, a.allowed)
        for a in problem.agents
    ]
    resources = [type(r)(r.name, use * (r.limit if isinstance(r, Budget) else r.limits)) for r in problem.resources]
    return Problem(agents, problem.horizon, resources)


def assert_valid(plan):
    if plan.alpha is None:
        assert (plan.expected_use <= plan.problem.limits * (1 + 1e-8)).all()
    else:
        assert exact_risk(plan).probability.max() <= plan.alpha


@every_planner
def test_units_do_not_matter(planner):
    problem = make_problem("tcl", n_agents=6, horizon=8, limits=[5, 5, 2, 1, 1, 2, 4, 0])
    value = planner.plan(problem).expected_value
    # A search that stops short of an optimum may stop at a slightly different place.
    tolerance = {"dynamic": 1e-3, "direct": 1e-2}.get(planner.name, 1e-6)
    for reward, use in [(1e-6, 1e6), (1e6, 1e-6), (1e-6, 1e-6), (1e6, 1e6)]:
        plan = planner.plan(rescaled(problem, reward, use))
        assert plan.expected_value / reward == pytest.approx(value, rel=tolerance)
        assert_valid(plan)


@every_planner
@pytest.mark.parametrize("kind", [Instantaneous, Budget])
def test_one_agent_for_one_step(planner, kind):
    agent = AgentModel(np.ones((1, 2, 1)), [[0, 3]], [[0, 1]])
    closed, exact, unlimited = (planner.plan(Problem([agent], 1, [kind("r", limit)])) for limit in (0, 1, np.inf))
    assert (exact.expected_value, unlimited.expected_value) == pytest.approx((3, 3))
    assert evaluate(exact, episodes=100).any_violation_frequency == 0
    # Only Direct may exceed a limit in expectation, by using the resource alpha of the time.
    assert closed.expected_value == pytest.approx(3 * 0.05 * (planner.name == "direct"), abs=1e-4)


@every_planner
@pytest.mark.parametrize(("reward", "use", "allowed"), [(-1e11, 0, 1), (-1e20, 1e20, 0), (5, 1e9, 1)])
def test_an_extreme_action_that_is_not_worth_taking_changes_nothing(planner, reward, use, allowed):
    plain = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
    extreme = AgentModel(np.ones((1, 3, 1)), [[0, 1, reward]], [[0, 1, use]], allowed=[[1, 1, allowed]])
    expected, plan = (planner.plan(Problem([agent] * 10, 2, [Instantaneous("r", 5)])) for agent in (plain, extreme))
    assert_valid(plan)
    if use < 1e9 or not allowed or plan.alpha is None:  # a huge use does widen Hoeffding's ranges and Direct's options
        assert plan.expected_value == pytest.approx(expected.expected_value, rel=1e-3)


@every_planner
def test_infinite_limits_give_the_unconstrained_optimum(planner):
    problem = random_problem(2)
    problem = problem.with_resources([type(resource)(resource.name, np.inf) for resource in problem.resources])
    assert planner.plan(problem).expected_value == pytest.approx(Unconstrained().plan(problem).expected_value)


@every_planner
def test_no_time_still_gives_a_valid_plan_that_says_so(planner):
    plan = type(planner)(time_limit=0).plan(make_problem("tcl"))
    assert plan.status is Status.TIME_LIMIT
    assert_valid(plan)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Hoeffding(0), r"alpha must be a number in \(0, 1\)"),
        (lambda: Dynamic(1), "alpha"),
        (lambda: Direct(float("nan")), "alpha"),
        (lambda: Direct("0.1"), "alpha"),
        (lambda: Direct([0.1, 2]), r"alpha\[1\]"),
        (lambda: Direct([0.1, 0.2], joint=True), "one number"),
        (lambda: Dynamic([0.1, 0.2]).plan(make_problem("lottery")), "2 entries, but the problem has 3"),
        (lambda: Dynamic(inner=Hoeffding()), "inner"),
        (lambda: Dynamic(estimator="monte_carlo"), "did you mean 'monte-carlo'"),
        (lambda: ColumnGeneration(time_limit=-1), "time_limit"),
        (lambda: ColumnGeneration(prune_after=1.5), "prune_after"),
        (lambda: CMDP().plan("tcl"), "takes a Problem"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
