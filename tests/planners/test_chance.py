import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from solver_support import shifted

from mmdp_gym import (
    AgentModel,
    Budget,
    InfeasibleError,
    Instantaneous,
    NoPlanError,
    Problem,
    Status,
    Uncertain,
    evaluate,
    exact_risk,
)
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, LDDGAPS, MILP, ColumnGeneration, Direct, Dynamic, Hoeffding
from mmdp_gym.planners.chance.direct.settings import MixingSettings, Settings
from mmdp_gym.runtime.clock import Clock
from support import random_agent, random_problem, reference_problem

DOMAINS = {"lottery": 16, "tcl": 12, "maze": 12, "advertising": 30}


def switches(n, resources, uses=(0, 1), rewards=None, horizon=1):
    return Problem([AgentModel(np.ones((1, len(uses), 1)), rewards or [uses], [uses])] * n, horizon, resources)


def assert_ladder(problem, alpha, restarts=1, **options):
    """Each plan is within alpha and earns no less than the one before. Returns the values."""
    plans = [Hoeffding(alpha, **options), Dynamic(alpha, **options), Direct(alpha, restarts=restarts, **options)]
    plans = [planner.plan(problem) for planner in plans]
    for plan in plans:
        risk = exact_risk(plan)
        assert np.all((risk.any_violation_bound if plan.joint else risk.probability) <= alpha)
        assert plan.status in (Status.OPTIMAL, Status.CONVERGED)
    values = [plan.expected_value for plan in plans]
    assert np.diff(values).min() >= -1e-9
    assert values[-1] <= plans[1].bound + 1e-9
    return values


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("alpha", [0.2, 0.01, 1e-4, 1e-6])
def test_random_problems_stay_within_alpha(alpha, joint):
    for seed in np.random.default_rng([int(1 / alpha), joint]).integers(10**6, size=2):
        assert_ladder(random_problem(seed, max_agents=12), alpha, restarts=seed % 4, joint=joint)


def test_use_off_the_lattice_stays_within_alpha():
    rng = np.random.default_rng(0)
    agents = [random_agent(rng, 3, 2) for _ in range(6)]
    agents = [AgentModel(a.transitions, a.rewards, a.consumption * rng.uniform(0.5, 1.5), 0, a.allowed) for a in agents]
    _, dynamic, direct = assert_ladder(Problem(agents, 3, [Instantaneous("power", 3), Budget("money", 7)]), 0.05)
    assert direct > dynamic


@pytest.mark.parametrize("domain", DOMAINS)
def test_fresh_episodes_stay_within_alpha(domain):
    problem, alpha, episodes = make_problem(domain, n_agents=DOMAINS[domain]), 0.05, 20_000
    planners = Hoeffding(alpha), Dynamic(alpha), Dynamic(alpha, estimator="monte-carlo"), Direct(alpha, restarts=0)
    hoeffding, *others = plans = [planner.plan(problem) for planner in planners]
    most = stats.binom.isf(1e-4 / len(problem.limits), episodes, alpha) / episodes
    for plan in plans:
        assert evaluate(plan, episodes=episodes, seed=1).max_violation_frequency <= most
        assert exact_risk(plan).probability.max() <= alpha
    assert all(plan.expected_value > hoeffding.expected_value for plan in others)


@pytest.mark.parametrize("inner", [ColumnGeneration(), CMDP()], ids=lambda planner: planner.name)
class TestEitherInnerPlanner:
    @pytest.mark.parametrize(
        ("budget", "value"), [(0, 3720.5045), (4000, 3720.5045), (8000, 5623.3195), (14000, 21916.6778)]
    )
    def test_hoeffding_on_advertising(self, inner, budget, value):
        plan = Hoeffding(0.05, inner).plan(make_problem("advertising", budget=budget))
        assert plan.expected_value == pytest.approx(value, abs=1e-4)

    def test_hoeffding_squares_the_ranges_and_spares_limits_out_of_reach(self, inner):
        plan = Hoeffding(0.05, inner).plan(switches(100, [Instantaneous("power", [200, 300, 10])], (0, 3), horizon=3))
        assert plan.expected_use == pytest.approx([200 - np.sqrt(np.log(20) * 100 * 3**2 / 2), 300, 0])

    def test_dynamic_reaches_the_best_symmetric_lottery_plan(self, inner):
        best = 512 * brentq(lambda p: stats.binom.sf(1, 512, p) - 0.005, 0, 1)
        assert 0.103 <= Dynamic(0.005, inner).plan(make_problem("lottery", n_agents=512)).expected_value <= best

    def test_dynamic_searches_on_where_hoeffding_is_infeasible(self, inner):
        # Half of the agents must use 1; the others may.
        agent = AgentModel(np.full((2, 2, 2), 0.5), [[0, 1], [0, 0]], [[0, 1], [1, 1]], [0.9, 0.1])
        problem = Problem([agent] * 100, 1, [Instantaneous("power", 20)])
        with pytest.raises(InfeasibleError, match="Dynamic may still"):
            Hoeffding(0.05, inner).plan(problem)
        best = 100 * brentq(lambda p: stats.binom.sf(20, 100, p) - 0.05, 0, 1) - 10
        assert 0.99 * best < Dynamic(0.05, inner).plan(problem).expected_value <= best
        with pytest.raises(InfeasibleError, match=r"limit of 20 on power at step 0 with probability 0\.0008"):
            Dynamic(1e-4, inner).plan(problem)


def test_monte_carlo_on_the_lottery():
    plan = Dynamic(0.005, estimator="monte-carlo").plan(make_problem("lottery", n_agents=512))
    assert plan.expected_value >= 0.09
    assert exact_risk(plan).probability.max() <= 0.005


def test_too_few_episodes_fall_back_to_hoeffding_and_say_so():
    problem = switches(100, [Budget("money", 60)])
    plan = Dynamic(1e-4, estimator="monte-carlo", episodes=100).plan(problem)
    assert plan.expected_value == Hoeffding(1e-4).plan(problem).expected_value
    assert "too few" in plan.note


def test_each_constraint_may_have_its_own_alpha():
    problem, alpha = switches(50, [Instantaneous("power", 20)], horizon=2), [0.2, 0.001]
    assert_ladder(problem, alpha)
    assert exact_risk(Dynamic(alpha).plan(problem)).probability == pytest.approx(alpha, rel=0.05)


def test_direct_lets_equal_agents_part_ways():
    # One agent always claims, and another with the probability that makes both claim 0.005 of the time.
    assert Direct(0.005).plan(make_problem("lottery", n_agents=8)).expected_value == pytest.approx(0.165, abs=1e-4)


def test_direct_spends_a_joint_alpha_where_it_earns_most():
    problem = switches(1, [Instantaneous("power", 0)], rewards=[[[0, 1]], [[0, 5]], [[0, 2]]], horizon=3)
    assert Direct(0.1, joint=True).plan(problem).expected_use == pytest.approx([0, 0.1, 0], abs=1e-4)


def test_direct_matches_preallocation_where_dynamic_is_far_behind():
    problem = make_problem("tcl", n_agents=3, horizon=8, limits=1)
    safe = MILP().plan(problem).expected_value
    assert Dynamic(1e-6).plan(problem).expected_value < 2 * safe < 0
    assert Direct(1e-6, restarts=0).plan(problem).expected_value >= 1.05 * safe


def test_direct_finds_the_split_that_a_large_team_needs():
    either = AgentModel(np.ones((1, 2, 1)), [[1, 1]], [[[1, 0], [0, 1]]])
    problem = Problem([either] * 300, 1, [Instantaneous("gas", 150), Instantaneous("oil", 150)])
    with pytest.raises(InfeasibleError, match="Direct or MILP may"):
        Dynamic().plan(problem)
    assert exact_risk(Direct().plan(problem)).probability.max() <= 0.05


def test_direct_on_a_budget_shared_by_many():
    plan = Direct().plan(make_problem("advertising"))
    # The best single reduced limit earns 17,209, by an independent LP and convolution.
    assert plan.expected_value >= 0.997 * 17209


def test_direct_on_blocks_of_several_types():
    problem = make_problem("tcl", n_agents=20, horizon=12)
    plan = Direct(restarts=1)._plan_with(Settings(mixing=MixingSettings(max_blocks=5)), problem, Clock())
    dynamic = Dynamic().plan(problem)
    assert exact_risk(plan).probability.max() <= 0.05
    assert dynamic.expected_value < plan.expected_value <= dynamic.bound


@pytest.mark.parametrize(
    ("planner", "name", "least"),
    [
        (Dynamic(), "tcl-100-24", -2830),
        (Dynamic(), "tcl-200-24", -5050),
        (Dynamic(), "maze-100-15", 108),
        (Direct(), "tcl-10-24", -180),
        (Direct(restarts=1), "tcl-100-24", -2500),
        (Direct(), "maze-100-15", 113),
    ],
)
def test_values_on_the_reference_instances(planner, name, least):
    plan = planner.plan(reference_problem(name))
    assert plan.expected_value >= least
    assert exact_risk(plan).probability.max() <= 0.05


def street(**options):
    """Cars of unlike power, and households that nobody controls."""
    return make_problem("charging", n_agents=8, horizon=16, **options)


@pytest.mark.parametrize("discharging", [0, 0.5])
def test_on_a_street_a_little_risk_earns_more_than_none(discharging):
    problem, episodes = street(discharging=discharging), 20_000
    plan = Direct(0.05, joint=True).plan(problem)
    assert plan.expected_value > LDDGAPS(gap=0.01).plan(problem).expected_value
    report = evaluate(plan, episodes=episodes, seed=0)
    assert report.any_violation_frequency <= stats.binom.isf(1e-4, episodes, 0.05) / episodes
    assert report.mean_return == pytest.approx(plan.expected_value, abs=4 * report.return_standard_error)


def test_dynamic_names_direct_when_it_leaves_much_unused():
    assert "Direct may earn more" in Dynamic(0.01, joint=True).plan(street()).note
    assert not Dynamic().plan(make_problem("advertising", n_agents=10_000)).note


@pytest.mark.parametrize("planner", [Hoeffding(), Dynamic(), Direct(restarts=1)], ids=lambda planner: planner.name)
def test_certain_use_and_a_single_scenario_change_nothing(planner):
    problem = make_problem("tcl", n_agents=8, horizon=6, limits=[7, 7, 6, 6, 7, 7])
    single = problem.with_resources([Uncertain("power", [problem.limits])])
    value = planner.plan(problem).expected_value
    assert planner.plan(single).expected_value == value
    for shift in (-3, 50):  # a search that stops short of an optimum may stop at a slightly different place
        assert planner.plan(shifted(problem, shift)).expected_value == pytest.approx(value, rel=0.01)


def test_a_limit_may_be_out_of_reach_in_expectation_and_still_within_alpha():
    moves = np.repeat(np.eye(4)[:, None], 2, axis=1)
    moves[0] = [0, 1, 0, 0], [0, 0, 0.97, 0.03]
    agent = AgentModel(moves, [[1, 0], [0, 0], [0, 0], [0, 0]], [[0, 0], [2, 2], [0, 0], [100, 100]])
    problem = Problem([agent], 2, [Instantaneous("p", 1)])
    assert Direct(0.05).plan(problem).expected_value == pytest.approx(0.02 / 0.97, rel=1e-3)
    with pytest.raises(InfeasibleError):
        Direct(0.02).plan(problem)


@pytest.mark.parametrize("planner", [Dynamic(), Direct()], ids=lambda planner: planner.name)
def test_a_limit_below_any_use_is_proven_out_of_reach(planner):
    with pytest.raises(InfeasibleError, match="limit of -1 on lines at step 0 cannot be met") as raised:
        planner.plan(switches(1, [Instantaneous("lines", -1)], horizon=2))
    assert not isinstance(raised.value, NoPlanError)


def test_too_few_episodes_still_give_a_plan_where_use_is_mandatory():
    plan = Dynamic(1e-6, estimator="monte-carlo").plan(switches(3, [Instantaneous("p", 4)], (1, 2), [[0, 1]]))
    assert (plan.expected_value, exact_risk(plan).probability.max()) == (0, 0)
    assert "too few" in plan.note


def test_the_gap_of_a_huge_team_is_proven_small():
    assert Dynamic().plan(make_problem("advertising", n_agents=1_000_000)).gap <= 0.002


def test_direct_beats_dynamic_on_multi_unit_use():
    _, dynamic, direct = assert_ladder(reference_problem("mtcl-6-12"), 0.05)
    assert direct > dynamic + 1
