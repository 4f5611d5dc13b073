import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog
from solver_support import shifted

from mmdp_gym import (
    AgentModel,
    Budget,
    InfeasibleError,
    Instantaneous,
    NotApplicableError,
    Problem,
    Status,
    Uncertain,
    exact_risk,
)
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, ColumnGeneration, Random, Unconstrained
from support import dense, random_problem, reference_problem

PLANNERS = [CMDP(), ColumnGeneration(), ColumnGeneration(prune_after=None), ColumnGeneration(prune_after=0)]
LP_VALUES = {
    "ad-20-10": 209.236165,
    "tcl-4-12": -33.894722,
    "tcl-10-24": -106.387871,
    "mtcl-6-12": -26.920166,
    "maze-10-15": 13.173037,
    "maze-100-15": 133.380369,
    "tcl-100-24": -1565.128022,
    "tcl-200-24": -3243.337380,
}


def textbook_lp(problem):
    """The occupancy LP written out densely, agent by agent. None if it is infeasible."""
    from scipy.linalg import block_diag

    gains, flows, supplies, uses, bounds, h = [], [], [], [], [], problem.horizon
    for agent in problem.agents:
        transitions, rewards, consumption, allowed = dense(agent, h)
        flow, use = np.zeros((h, agent.n_states, *rewards.shape)), np.zeros((len(problem.limits), *rewards.shape))
        for t in range(h):
            flow[t, :, t] = np.eye(agent.n_states)[:, :, None]
            use[problem.constraint_of[t], t] = np.moveaxis(consumption[t], -1, 0)
            if t:
                flow[t, :, t - 1] = -np.moveaxis(transitions[t - 1], -1, 0)
        gains += list(rewards.ravel())
        bounds += [(0, None if ok else 0) for ok in allowed.ravel()]
        flows.append(flow.reshape(-1, rewards.size))
        uses.append(use.reshape(-1, rewards.size))
        supplies += [*agent.initial_distribution, *np.zeros((h - 1) * agent.n_states)]
    result = linprog(-np.array(gains), np.hstack(uses), problem.limits, block_diag(*flows), supplies, bounds)
    return -result.fun if result.success else None


@settings(max_examples=120, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    free_action=st.booleans(),
    min_use=st.sampled_from([0, -2]),
    scenarios=st.sampled_from([0, 3]),
)
def test_all_agree_with_the_textbook_lp(seed, free_action, min_use, scenarios):
    problem = random_problem(seed, max_horizon=6, free_action=free_action, min_use=min_use, scenarios=scenarios)
    optimum = textbook_lp(problem)
    for planner in PLANNERS:
        if optimum is None:
            with pytest.raises(InfeasibleError, match=r"on r\d"):
                planner.plan(problem)
            continue
        plan = planner.plan(problem)
        assert plan.status is Status.OPTIMAL
        assert (plan.expected_value, plan.bound) == pytest.approx((optimum, optimum), rel=1e-6, abs=1e-7)
        assert (plan.expected_use <= problem.limits + 1e-8).all()


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
@pytest.mark.parametrize("seed", range(12))
def test_shifting_use_and_limits_changes_no_optimum(planner, seed):
    problem = random_problem(seed, max_horizon=6)
    for shift in (-3.3, 1e5):
        plan = planner.plan(shifted(problem, shift))
        assert plan.status is Status.OPTIMAL
        assert plan.expected_value == pytest.approx(textbook_lp(problem), rel=1e-6)


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
@pytest.mark.parametrize("base", [0, 0.3, -2])
def test_a_limit_at_the_least_possible_use_lets_no_rare_use_through(planner, base):
    """Both agents have a load beyond their control. Daring earns 1 a step, and may cost 1 more in the next."""
    moves = np.array([[[1, 0], [1 - 1e-10, 1e-10]]] * 2)
    daring = AgentModel(moves, [[0, 1]] * 2, np.add([[0, 0], [1, 1]], base))
    drifting = AgentModel(np.full((2, 1, 2), 0.5), np.zeros((2, 1)), [[0], [base]], [0.5, 0.5])
    plan = planner.plan(Problem([daring, drifting], 3, [Instantaneous("power", [9, 1.5 * base, 9])]))
    assert (plan.status, plan.expected_value) == (Status.OPTIMAL, pytest.approx(2))


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
def test_of_an_uncertain_limit_the_mean_counts(planner):
    battery = AgentModel(np.ones((1, 2, 1)), [[0, -1]], [[0, -2]])
    plan = planner.plan(Problem([battery], 1, [Uncertain("power", [[-5], [1]], [1, 2])]))
    assert plan.expected_value == pytest.approx(-0.5)
    with pytest.raises(InfeasibleError, match=r"mean limit of -3 on power at step 0 .* use at least -2"):
        planner.plan(Problem([battery], 1, [Uncertain("power", [[-7], [1]])]))


@pytest.mark.parametrize("name", LP_VALUES)
def test_reference_values(name):
    problem = reference_problem(name)
    for planner in PLANNERS[:3] if problem.n_agents < 100 else PLANNERS[1:2]:
        assert planner.plan(problem).expected_value == pytest.approx(LP_VALUES[name], rel=1e-6)


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
@pytest.mark.parametrize("n", [2, 8, 512])
def test_lottery_earns_one_and_violates_as_the_binomial_says(planner, n):
    plan = planner.plan(make_problem("lottery", n_agents=n))
    assert plan.expected_value == pytest.approx(1)
    assert exact_risk(plan).probability == pytest.approx([0, stats.binom.sf(1, n, 1 / n), 0])


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
@pytest.mark.parametrize(
    ("budget", "value"), [(0, 3720.5045), (4000, 18201.7926), (8000, 24424.0445), (14000, 28977.7768)]
)
def test_advertising(planner, budget, value):
    assert planner.plan(make_problem("advertising", budget=budget)).expected_value == pytest.approx(value, abs=1e-4)


def test_the_history_brackets_the_optimum():
    plan = ColumnGeneration().plan(make_problem("tcl", n_agents=5))
    _, lower, upper, _ = np.transpose(plan.history)
    assert len(lower) > 2
    assert (np.diff(lower) >= 0).all()
    assert (np.diff(upper) <= 0).all()
    assert (lower[-1], upper[-1]) == pytest.approx((plan.expected_value, plan.expected_value), rel=1e-6)


def test_blocks_of_several_types_reach_the_same_optimum(monkeypatch):
    problem = make_problem("tcl", n_agents=20, horizon=12)
    optimum = CMDP().plan(problem).expected_value
    monkeypatch.setattr("mmdp_gym.planners.lp.responder._MAX_BLOCKS", 3)
    plan = ColumnGeneration().plan(problem)
    assert plan.expected_value == pytest.approx(optimum, rel=1e-6)
    assert (plan.expected_use <= problem.limits + 1e-8).all()


@pytest.mark.parametrize("planner", PLANNERS[:2], ids=lambda planner: planner.name)
def test_mandatory_use(planner):
    either = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[[1, 0], [0, 1]]])

    def problem(gas, oil):
        return Problem([either] * 4, 1, [Budget("gas", gas), Instantaneous("oil", oil)])

    assert planner.plan(problem(2.5, 1.5)).expected_use == pytest.approx([2.5, 1.5])
    assert planner.plan(problem(0, 4)).expected_use.tolist() == [0, 4]
    with pytest.raises(InfeasibleError, match="together with the other limits"):
        planner.plan(problem(2, 1.5))
    both = AgentModel(np.ones((1, 1, 1)), [[0]], [[[1, 2]]])
    with pytest.raises(
        InfeasibleError, match="limit of 5 on oil at step 1 cannot be met in expectation: the agents use at least 6"
    ):
        planner.plan(Problem([both] * 3, 2, [Budget("gas", 6), Instantaneous("oil", [6, 5])]))


@pytest.mark.parametrize("penalty", [1e6, 1e12])
@pytest.mark.parametrize("limit", [1, 0.1], ids=["avoidable", "unavoidable"])
def test_huge_penalties_beside_small_rewards(penalty, limit):
    problem = make_problem("tcl", n_agents=3, horizon=12, limits=limit)
    too_cold = (np.arange(24) < 8)[:, None]
    agents = [AgentModel(a.transitions, a.rewards - penalty * too_cold, a.consumption, 12) for a in problem.agents]
    flat, generated = (planner.plan(Problem(agents, 12, problem.resources)) for planner in PLANNERS[:2])
    assert generated.status is Status.OPTIMAL
    assert generated.expected_value == pytest.approx(flat.expected_value, rel=1e-6)
    assert (generated.expected_value > -100) == (limit == 1)


def test_cmdp_refuses_a_program_that_would_not_fit():
    with pytest.raises(NotApplicableError, match="ColumnGeneration"):
        CMDP().plan(make_problem("tcl", horizon=30_000))


@pytest.mark.parametrize("seed", range(5))
def test_baselines_equal_backward_induction(seed):
    problem, best, uniform = random_problem(seed), 0, 0
    for agent in problem.agents:
        high = mean = np.zeros(agent.n_states)
        for transitions, rewards, _, allowed in reversed(list(zip(*dense(agent, problem.horizon), strict=True))):
            high = np.where(allowed, rewards + transitions @ high, -np.inf).max(axis=1)
            mean = np.average(rewards + transitions @ mean, axis=1, weights=allowed)
        best, uniform = best + agent.initial_distribution @ high, uniform + agent.initial_distribution @ mean
    assert Unconstrained().plan(problem).expected_value == pytest.approx(best)
    assert Random().plan(problem).expected_value == pytest.approx(uniform)
