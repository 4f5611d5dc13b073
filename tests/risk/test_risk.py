import numpy as np
import pytest
from scipy import stats

from brute_force import joint_outcomes
from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Uncertain, evaluate, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, ColumnGeneration, Random, Unconstrained
from mmdp_gym.plans import policies
from mmdp_gym.plans.ranges import team_ranges
from mmdp_gym.risk import enumeration
from mmdp_gym.rollouts.report import clopper_pearson
from support import random_problem


def enumerated(plan):
    """(probability, expected excess), from every joint outcome in every scenario."""
    (use, chance), constraints = joint_outcomes(plan), plan.problem.constraints
    excess = use - constraints.scenarios[:, None]
    excess[excess <= 1e-9] = 0
    return constraints.weights @ (chance @ (excess > 0)), constraints.weights @ (chance @ excess)


def tiny(seed, factor=lambda shape: 1.0, **options):
    problem = random_problem(seed, max_agents=3, max_horizon=3, max_states=3, max_actions=2, max_use=3, **options)
    agents = [
        AgentModel(
            a.transitions, a.rewards, a.consumption * factor(a.consumption.shape), a.initial_distribution, a.allowed
        )
        for a in problem.agents
    ]
    return Problem(agents, problem.horizon, problem.resources)


def coins(n, uses, chances, resource):
    """Each agent uses `uses[s]` in one step, with the state drawn from `chances`."""
    count = len(uses)
    agent = AgentModel(np.eye(count)[:, None], np.zeros((count, 1)), np.reshape(uses, (-1, 1)), chances)
    return Unconstrained().plan(Problem([agent] * n, 1, [resource]))


@pytest.mark.parametrize("planner", [ColumnGeneration(), CMDP(), Random()], ids=lambda planner: planner.name)
@pytest.mark.parametrize("unit", [1.0, 0.35])
def test_equals_full_enumeration(planner, unit):
    risky = 0
    for seed in range(25):
        plan = planner.plan(tiny(seed, lambda shape: unit))
        risk, (probability, excess) = exact_risk(plan), enumerated(plan)
        assert risk.exact.all()
        np.testing.assert_allclose(risk.probability, probability, rtol=0, atol=1e-12)
        np.testing.assert_allclose(risk.expected_excess, excess, rtol=0, atol=1e-12)
        for constraint, mean in enumerate(plan.expected_use):
            use, chance = risk.distribution(constraint)
            assert (chance.sum(), use @ chance) == pytest.approx((1, mean), abs=1e-12)
        risky += ((probability > 0.01) & (probability < 0.99)).any()
    assert risky >= 5


@pytest.mark.parametrize("options", [{"min_use": -3}, {"scenarios": 3}, {"min_use": -3, "scenarios": 3}], ids=str)
def test_scenarios_and_negative_use_equal_full_enumeration(options):
    risky = 0
    for seed in range(30):
        problem = tiny(seed, lambda shape: 0.1, free_action=False, **options)
        limits = [
            Uncertain(r.name, r.scenarios * 0.2, r.weights)
            if isinstance(r, Uncertain)
            else r.with_limits(r.limit_table[0] * 0.2)
            for r in problem.resources
        ]
        problem = problem.with_resources(limits)
        if seed % 3 == 0:  # types that share their tables
            problem = problem.remaining(0, np.arange(problem.n_agents) % 2)
        plan = (Random() if seed % 2 else Unconstrained()).plan(problem)
        risk, (probability, excess) = exact_risk(plan), enumerated(plan)
        assert risk.exact.all()
        np.testing.assert_allclose(risk.probability, probability, rtol=0, atol=1e-12)
        np.testing.assert_allclose(risk.expected_excess, excess, rtol=0, atol=1e-12)

        (use, chance), constraints = joint_outcomes(plan), problem.constraints
        violated = use > constraints.scenarios[:, None] + 1e-9
        np.testing.assert_allclose(risk.scenario_probability, chance @ violated, rtol=0, atol=1e-12)
        assert constraints.weights @ (violated.any(axis=2) @ chance) - 1e-12 <= risk.any_violation_bound
        assert risk.any_violation_bound <= probability.sum() + 1e-12
        np.testing.assert_allclose(plan.expected_use, chance @ use, atol=1e-12)
        extremes = plan.policies.cohort_sizes @ np.array(plan.policies.use_range)
        np.testing.assert_allclose(extremes, [use.min(axis=0), use.max(axis=0)], atol=1e-12)
        if seed % 2:
            np.testing.assert_allclose(team_ranges(problem, problem.type_counts)[:2], extremes, atol=1e-12)
        risky += ((probability > 0.01) & (probability < 0.99)).any()
    assert risky >= 10


def test_a_budget_is_judged_on_its_total_alone():
    battery = AgentModel(np.ones((1, 2, 1)), [[0, 0]], [[1, -1]])
    risk = exact_risk(Random().plan(Problem([battery] * 5, 24, [Budget("energy", -6)])))
    assert risk.probability[0] == pytest.approx(stats.binom.sf(57, 120, 0.5))


def test_a_bad_day_counts_once_however_many_limits_it_breaks():
    lamp = AgentModel([[[1]]], [[0]], [[1]])
    problem = Problem([lamp], 10, [Uncertain("power", [[0] * 10, [np.inf] * 10], [0.02, 0.98])])
    risk = exact_risk(Unconstrained().plan(problem))
    assert (risk.probability.sum(), risk.any_violation_bound) == pytest.approx((0.2, 0.02))
    assert "at most 0.02 of any" in repr(risk)


def test_taking_the_steps_a_few_at_a_time_changes_nothing(monkeypatch):
    problem = make_problem("tcl", n_agents=5, horizon=7)
    whole = Random().plan(problem)
    expected = exact_risk(whole).probability.tolist(), whole.expected_value
    monkeypatch.setattr(policies, "_MAX_CHANCES", 2 * 3 * len(problem.types))
    in_stretches = Random().plan(problem)
    assert (exact_risk(in_stretches).probability.tolist(), in_stretches.expected_value) == expected


@pytest.mark.parametrize("options", [{}, {"min_use": -3, "scenarios": 2}], ids=str)
def test_use_off_any_lattice_gives_a_tight_labelled_upper_bound(options, monkeypatch):
    monkeypatch.setattr(enumeration, "_MAX_TOTALS", 0.5)  # as if the problems were too large to list
    rng, labelled = np.random.default_rng(0), 0
    for seed in range(20):
        plan = Random().plan(tiny(seed, lambda shape: rng.uniform(0.5, 1.5, shape), **options))
        risk, (probability, excess) = exact_risk(plan), enumerated(plan)
        assert (risk.probability >= probability - 1e-12).all()
        assert (risk.expected_excess >= excess - 1e-12).all()
        labelled += not risk.exact.all()
        (use, chance), constraints = joint_outcomes(plan), plan.problem.constraints
        assert (risk.scenario_probability <= chance @ (use > constraints.scenarios[:, None] - 0.01) + 1e-12).all()
    assert labelled >= 10


def test_small_problems_with_mixed_magnitudes_get_their_true_risk():
    rng, off_grid = np.random.default_rng(0), 0
    for seed in range(40):
        problem = tiny(
            seed, lambda shape: rng.choice([1e-3, 0.5, np.pi, 1e6], shape), min_use=-(seed % 2), scenarios=seed % 3
        )
        plan = (Random() if seed % 4 else Unconstrained()).plan(problem)
        risk = exact_risk(plan)
        np.testing.assert_allclose(risk.probability, enumerated(plan)[0], rtol=0, atol=1e-12)
        off_grid += not risk.exact.all()
    assert off_grid >= 20


def test_rounding_up_puts_no_risk_on_a_plan_that_cannot_violate():
    uses = [1.0, np.sqrt(2), np.pi]
    risk = exact_risk(coins(3, uses, [0.4, 0.3, 0.3], Budget("money", 3 * np.pi)))
    assert (risk.probability.tolist(), risk.exact.tolist()) == ([0], [False])


def test_a_lattice_too_large_for_memory_is_coarsened():
    risk = exact_risk(coins(100, [0, 1, 1e9], [0.4, 0.3, 0.3], Budget("money", 35.5e9)))
    assert not risk.exact[0]
    assert risk.probability[0] == pytest.approx(stats.binom.sf(35, 100, 0.3))
    assert "upper bounds" in repr(risk)


def test_a_rare_huge_amount_does_not_blur_the_small_ones():
    risk = exact_risk(coins(50, [0, 1e-3, 1e12], [0.5 - 1e-8, 0.5 - 1e-8, 2e-8], Instantaneous("power", 0.04)))
    assert risk.probability[0] == pytest.approx(stats.binom.sf(40, 50, 0.5) + 50 * 2e-8, rel=1e-4)
    assert risk.expected_excess[0] >= 0.999 * 50 * 2e-8 * 1e12


@pytest.mark.parametrize(("n", "limit"), [(30, 29), (1000, 400), (1_000_000, 302_000)])
def test_equal_agents_follow_the_binomial_far_into_the_tail(n, limit):
    risk = exact_risk(coins(n, [0, 1], [0.7, 0.3], Instantaneous("power", limit)))
    assert risk.probability[0] == pytest.approx(stats.binom.sf(limit, n, 0.3), rel=1e-6, abs=0)


def test_tiny_risks_stay_accurate_where_the_sum_needs_an_fft():
    n, wide, narrow = 20_000, 301, 7  # each agent uses `wide` with chance 0.3, and independently `narrow` with 0.5
    limits = n * (0.3 * wide + 0.5 * narrow) + np.array([3, 6, 7]) * wide * np.sqrt(n * 0.21)
    uses, chances = [0, narrow, wide, wide + narrow], [0.35, 0.35, 0.15, 0.15]
    risk = exact_risk(coins(n, uses, chances, Uncertain("power", limits[:, None])))
    count = np.arange(n + 1)
    expected = stats.binom.sf((limits[:, None] - wide * count) // narrow, n, 0.5) @ stats.binom.pmf(count, n, 0.3)
    assert expected[1] < 2e-9
    np.testing.assert_allclose(risk.scenario_probability[:, 0], expected, rtol=1e-4)


def test_many_unlike_agents_with_a_few_sizes_equal_a_plain_convolution():
    rng = np.random.default_rng(0)
    on, sizes = rng.random(1200), rng.choice([-37, 37, 74, 110, 5], 1200, p=[0.2, 0.3, 0.3, 0.19, 0.01])
    mass = np.ones(1)
    for chance, size in zip(np.where(sizes > 0, on, 1 - on), np.abs(sizes), strict=True):
        mass = np.pad(mass * (1 - chance), (0, size)) + np.pad(mass * chance, (size, 0))
    limits = (on @ sizes + np.arange(0, 6000, 1000)).round()
    use = np.outer(sizes / 10, [0, 1])[..., None]
    agents = AgentModel.from_stacked(np.eye(2)[:, None], np.zeros((2, 1)), use, np.column_stack([1 - on, on]))
    risk = exact_risk(Unconstrained().plan(Problem(agents, 1, [Uncertain("power", limits[:, None] / 10)])))
    expected = [mass[int(limit) - sizes[sizes < 0].sum() + 1 :].sum() for limit in limits]
    assert risk.exact.all()
    np.testing.assert_allclose(risk.scenario_probability[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [Instantaneous, Budget])
def test_the_bound_stays_tight_for_many_unlike_amounts_and_a_large_base_load(kind):
    weights, episodes = np.random.default_rng(0).lognormal(0, 1, 500), 200_000
    agents = [coins(1, [0, weight], [0.5, 0.5], kind("power", 1)).problem.agents[0] for weight in weights]
    base_load = coins(1, [31415.9, 1e9], [1, 0], kind("power", 1)).problem.agents[0]
    limit = 31415.9 + weights.sum() / 2 + 1.6 * np.linalg.norm(weights) / 2
    plan = Unconstrained().plan(Problem([*agents, base_load], 1, [kind("power", limit)]))
    low, high = clopper_pearson(evaluate(plan, episodes=episodes).any_violation_frequency * episodes, episodes, 1e-4)
    assert low <= exact_risk(plan).probability[0] <= 1.15 * high


def test_float32_amounts_count_as_written():
    risk = exact_risk(coins(10, np.float32([0.1, 0.3]), [0.5, 0.5], Budget("money", np.float32(2.8))))
    assert (risk.probability.tolist(), risk.exact.tolist()) == ([2.0**-10], [True])


def test_one_tenth_plus_two_tenths_is_within_three_tenths():
    risk = exact_risk(coins(2, [0.1, 0.2], [0.5, 0.5], Instantaneous("power", 0.3)))
    assert (risk.probability.tolist(), risk.exact.tolist()) == ([0.25], [True])


@pytest.mark.parametrize("domain", ["lottery", "tcl", "maze", "advertising"])
def test_lies_within_the_intervals_of_rollouts(domain):
    plan, episodes = ColumnGeneration().plan(make_problem(domain, n_agents=8)), 500_000
    probability, frequency = exact_risk(plan).probability, evaluate(plan, episodes=episodes).violation_frequency
    low, high = clopper_pearson((frequency * episodes).round(), episodes, 0.001 / len(probability)).T
    assert probability.max() > 0.1
    assert ((low <= probability) & (probability <= high)).all()


def test_a_plan_can_be_judged_under_other_dynamics():
    plan = coins(4, [0, 1], [0.7, 0.3], Budget("money", 3))
    agents = [coins(1, [0, 1], [1 - p, p], Budget("money", 3)).problem.agents[0] for p in (0.5, 0.2)]
    assert exact_risk(plan, Problem(agents * 2, 1, [Budget("money", 3)])).probability == pytest.approx([0.01])
    with pytest.raises(InputError, match="takes a Plan"):
        exact_risk(plan.problem)
