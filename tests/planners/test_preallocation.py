"""MILP and LDDGAPS against brute force, closed forms and rollouts."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from solver_support import shifted

from mmdp_gym import (
    AgentModel,
    Budget,
    InfeasibleError,
    InputError,
    Instantaneous,
    Problem,
    Status,
    Uncertain,
    evaluate,
)
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, MILP, ColumnGeneration, Unconstrained
from mmdp_gym.planners.preallocation import milp, prices
from mmdp_gym.planners.preallocation.allocation_model import AllocationModel
from mmdp_gym.planners.preallocation.first_allocation import FirstAllocation
from mmdp_gym.planners.preallocation.mip_backend import Worker
from mmdp_gym.planners.preallocation.program import Program
from mmdp_gym.planners.preallocation.safe_start import safe_start
from mmdp_gym.runtime.clock import Clock
from support import dense, random_agent, random_problem, reference_problem

both = pytest.mark.parametrize("planner", [MILP, LDDGAPS])


def value_under(agent, grant):
    transitions, rewards, use, allowed = dense(agent, len(grant))
    values = np.zeros(agent.n_states)
    for t in reversed(range(len(grant))):
        stuck = np.isinf(values)
        usable = allowed[t] & (use[t] <= grant[t]).all(axis=-1) & ~(transitions[t][..., stuck] > 0).any(axis=-1)
        values = np.where(usable, rewards[t] + transitions[t] @ np.where(stuck, 0, values), -np.inf).max(axis=1)
    start = agent.initial_distribution
    return start[start > 0] @ values[start > 0]


@cache
def options_of(agent, horizon):
    """Every grant under which the agent cannot get stuck, and its value."""
    use = dense(agent, horizon)[2]
    levels = [np.union1d(0, use[t, ..., j]) for t in range(horizon) for j in range(agent.n_resources)]
    grants = np.reshape(list(itertools.product(*levels)), (-1, horizon, agent.n_resources))
    values = np.array([value_under(agent, grant) for grant in grants])
    return grants[values > -np.inf], values[values > -np.inf]


def lowest_threshold(problem):
    return problem.constraints.thresholds.min(axis=0)


def brute_force(problem):
    """The best value over all allocations; -inf if there is none."""
    loads, totals = np.zeros((1, len(problem.limits))), np.zeros(1)
    options = [options_of(agent, problem.horizon) for agent in problem.agents]
    least = np.array([problem.per_constraint(grants).min(axis=0) for grants, _ in options])
    for i, (grants, values) in enumerate(options):
        loads = (loads[:, None] + problem.per_constraint(grants)).reshape(-1, len(problem.limits))
        totals = (totals[:, None] + values).ravel()
        order = np.argsort(-totals)
        order = order[(loads[order] + least[i + 1 :].sum(axis=0) <= lowest_threshold(problem)).all(axis=1)]
        loads, best = np.unique(loads[order], axis=0, return_index=True)
        totals = totals[order[best]]
    return totals.max(initial=-np.inf)


def assert_keeps_its_grants(plan):
    """In every state that can occur, the action is allowed and within the grant; the grants keep the limits."""
    problem, rng = plan.problem, np.random.default_rng(0)
    assert plan.allocation.shape == (problem.n_agents, problem.horizon, len(problem.resources))
    assert (problem.per_constraint(plan.allocation.sum(axis=0)) <= lowest_threshold(problem)).all()
    for i, agent in enumerate(problem.agents):
        transitions, _, use, allowed = dense(agent, problem.horizon)
        policy, possible, states = plan.policy(i, rng), agent.initial_distribution > 0, np.arange(agent.n_states)
        for t in range(problem.horizon):
            actions = [policy.act(t, s) for s in states]
            assert allowed[t, states, actions].all()
            assert (use[t, states, actions][possible] <= plan.allocation[i, t]).all()
            possible = (transitions[t, states, actions][possible] > 0).any(axis=0)


def changed(problem, limits):
    return problem.with_resources(problem.constraints.resources_at(limits))


def tiny_problem(seed):
    """By turns: whole units, mandatory use, and amounts that lie on no lattice."""
    sizes = {"max_agents": 3, "max_horizon": 3, "max_states": 3}
    if seed >= 36:  # from here on with negative use, and every other one with uncertain limits
        return random_problem(seed, **sizes, min_use=-2, scenarios=2 * (seed % 2), free_action=seed % 3 == 0)
    if seed % 3 < 2:
        problem = random_problem(seed, **sizes, free_action=seed % 3 == 0)
        return changed(problem, limits=problem.limits * (1 + seed % 3) + seed % 3)
    problem, rng = random_problem(seed, **sizes, max_resources=1), np.random.default_rng(seed)
    agents = [
        AgentModel(a.transitions, a.rewards, a.consumption * rng.random(a.consumption.shape), 0, a.allowed)
        for a in problem.agents
    ]
    return Problem(agents, problem.horizon, problem.resources)


def one_shot(rewards, use):
    """An agent with one state."""
    return AgentModel(np.ones((1, len(rewards), 1)), [rewards], np.reshape(use, (1, len(rewards), -1)))


def knapsack(use=1.0, rewards=1.0):
    """No prices close its gap: the best is 10, and the dual bound 11.25."""
    agents = [one_shot([0, value * rewards], [0, size * use]) for value, size in ((7.5, 5), (5, 4), (5, 4))]
    return Problem(agents, 1, [Instantaneous("space", 8 * use)])


@pytest.fixture(scope="module")
def worker():
    with Worker() as shared:
        yield shared


@pytest.mark.parametrize("seed", range(66))
def test_both_planners_against_brute_force(seed):
    problem = tiny_problem(seed)
    if (optimum := brute_force(problem)) == -np.inf:
        for planner in (MILP, LDDGAPS):
            with pytest.raises(InfeasibleError, match=r"limit of .* on 'r\d"):
                planner().plan(problem)
        return
    exact, heuristic = MILP().plan(problem), LDDGAPS().plan(problem)
    assert exact.status is Status.OPTIMAL
    assert exact.expected_value == pytest.approx(optimum, rel=1e-6)
    assert exact.gap <= 1e-6
    for plan in (exact, heuristic):
        assert_keeps_its_grants(plan)
        assert plan.expected_value - 1e-9 <= optimum <= plan.bound + 1e-9
        assert all(entry.value - 1e-9 <= optimum <= entry.bound + 1e-9 for entry in plan.history)


@pytest.mark.parametrize("seed", range(66))
def test_the_program_alone_equals_brute_force(seed, worker):
    """MILP's start often settles a tiny problem before HiGHS is asked."""
    problem = tiny_problem(seed)
    team, optimum = AllocationModel(problem), brute_force(problem)
    model = Program.build(team, Clock(), worker.most_entries)
    *_, update = worker.solve(model.job(1.0))
    if optimum == -np.inf:
        assert update.status == "kInfeasible"
    else:
        allocation = model.allocation(update.binaries)
        assert update.bound == pytest.approx(optimum, abs=1e-6)
        assert sum(map(value_under, problem.agents, allocation)) == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("seed", range(66))
def test_a_safe_start_is_valid_at_once_and_exact_on_request(seed):
    problem = tiny_problem(seed)
    start, optimum = safe_start(problem, Clock(), ask_highs=bool(seed % 2)), brute_force(problem)
    start = start or safe_start(problem, Clock(), ask_highs=True)
    assert (start is None) == (optimum == -np.inf)
    if start:
        assert (
            start.policies().use_range[1][start.policies().cohort_of].sum(axis=0) <= lowest_threshold(problem)
        ).all()
        start.solve_exactly(Clock())
        assert (start.value, start.policies().expected_value) == pytest.approx((optimum, optimum), rel=1e-6)


def test_a_safe_start_improves_as_ldd_gaps_does_and_never_raises():
    problem = make_problem("tcl", n_agents=3, horizon=6)
    start = safe_start(problem, Clock(0), ask_highs=False)
    while not start.done:
        start.improve(Clock())
    assert start.value == pytest.approx(LDDGAPS().plan(problem).expected_value)
    interrupted = Clock()
    interrupted.interrupted = True
    assert safe_start(Problem([errand(2, 1)], 2, [Budget("fuel", 1)]), interrupted, ask_highs=False) is None


@pytest.mark.parametrize("shift", [-7.3, 1000])
@pytest.mark.parametrize("seed", range(0, 36, 6))
def test_shifting_use_and_limits_shifts_the_grants(seed, shift):
    problem = tiny_problem(seed)
    plan = MILP().plan(shifted(problem, shift))
    assert_keeps_its_grants(plan)
    assert plan.expected_value == pytest.approx(brute_force(problem), rel=1e-6)


@both
def test_a_battery_is_obliged_to_give_what_the_worst_day_lacks(planner):
    battery, heater = one_shot([0, -1], [0, -3]), one_shot([0, 5], [0, 2])
    plan = planner().plan(Problem([battery, heater], 1, [Uncertain("power", [[9], [-1]])]))
    assert (plan.expected_value, plan.allocation.ravel().tolist()) == (4, [-3, 2])
    with pytest.raises(InfeasibleError, match=r"lowest limit of -4 on .* need at least -3"):
        planner().plan(Problem([battery, heater], 1, [Uncertain("power", [[9], [-4]])]))


@pytest.mark.parametrize("seed", range(20))
def test_a_request_is_the_best_grant_and_a_cut_short_one_has_a_valid_bound(seed):
    rng = np.random.default_rng(seed)
    horizon, k = (5, 1) if seed % 2 else (3, 2)
    agent = random_agent(rng, horizon, k, max_states=6, max_actions=4, free_action=seed % 4 > 0)
    team = AllocationModel(Problem([agent], horizon, [Instantaneous(f"r{j}", 2) for j in range(k)]))
    team.tighten(0)
    prices, (grants, values) = rng.random(horizon * k) / 2, options_of(agent, horizon)
    best, grant = (values - team.problem.per_constraint(grants) @ prices).max(), np.zeros((horizon, k))
    for nodes in (1, 3, 10_000):
        profit, bound = team.request(0, prices, team.top[0], grant, -np.inf, nodes)
        assert profit <= value_under(agent, grant) - team.problem.per_constraint(grant) @ prices + 1e-9
        assert bound >= best - 1e-9
    assert (profit, bound) == pytest.approx((best, best))


@both
@pytest.mark.parametrize("n", [2, 3, 7, 64, 512])
def test_lottery_earns_one_in_n(planner, n):
    plan = planner().plan(make_problem("lottery", n_agents=n))
    assert plan.status is Status.OPTIMAL
    assert plan.expected_value == pytest.approx(1 / n, rel=1e-12)
    assert plan.allocation.sum() == plan.allocation[:, 1].sum() == 1


def test_milp_on_the_small_reference_instance():
    plan = MILP().plan(reference_problem("tcl-4-12"))
    assert plan.status is Status.OPTIMAL
    assert plan.expected_value == pytest.approx(-36.98036, abs=1e-5)


@both
@pytest.mark.parametrize(
    ("domain", "parameters"),
    [
        ("lottery", {"n_agents": 8}),
        ("tcl", {"n_agents": 3, "horizon": 8}),
        ("tcl", {"n_agents": 2, "horizon": 6, "power_levels": 3}),
        ("maze", {"n_agents": 6, "horizon": 8}),
        ("advertising", {"n_agents": 20, "horizon": 15}),
    ],
)
def test_no_rollout_breaks_a_limit(planner, domain, parameters):
    problem = make_problem(domain, **parameters)
    plan = planner(gap=0.05).plan(problem)
    assert_keeps_its_grants(plan)
    assert plan.allocation.any()
    assert evaluate(plan, problem, episodes=5000, seed=0).any_violation_frequency == 0
    assert plan.expected_value <= ColumnGeneration().plan(problem).bound + 1e-6


def test_a_thousand_equal_agents_share_a_few_grants():
    plan = LDDGAPS(gap=1e-3).plan(make_problem("advertising", n_agents=1000))
    assert plan.gap <= 1e-3
    assert len(plan.cohort_grants) <= 10


@pytest.mark.parametrize(("use", "rewards"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
def test_highs_closes_the_gap_that_prices_leave_at_any_scale(use, rewards):
    heuristic, exact = LDDGAPS().plan(knapsack(use, rewards)), MILP().plan(knapsack(use, rewards))
    assert (heuristic.status, exact.status) == (Status.CONVERGED, Status.OPTIMAL)
    assert "stalled" in heuristic.note
    assert heuristic.bound == pytest.approx(11.25 * rewards, rel=1e-3)
    assert (exact.expected_value, exact.bound) == pytest.approx((10 * rewards, 10 * rewards), rel=1e-6)


def test_an_optimum_of_zero_is_recognised():
    agents = [*knapsack().agents, one_shot([-10], [0])]
    plan = MILP().plan(Problem(agents, 1, knapsack().resources))
    assert (plan.status, plan.expected_value, plan.gap, plan.note) == (Status.OPTIMAL, 0, 0, "")


@both
def test_a_loose_gap_stops_early_and_claims_no_optimum(planner):
    plan = planner(gap=0.5).plan(knapsack())
    assert plan.status is Status.CONVERGED
    assert 1e-6 < plan.gap <= 0.5


@both
@pytest.mark.parametrize(("limit", "value"), [(0.3, 3), (0.3 * (1 - 3e-9), 2), (0.15, 1), (0, 0), (math.inf, 3)])
def test_limits_follow_the_rounding_rule(planner, limit, value):
    problem = Problem([one_shot([0, 1], [0, 0.1]), one_shot([0, 2], [0, 0.2])], 1, [Budget("fuel", limit)])
    assert planner().plan(problem).expected_value == value


def test_a_solution_that_passes_only_by_tolerance_is_cut_off():
    agents = [one_shot([0, 1], [0, 1]), one_shot([0, 2], [0, math.sqrt(2)])]
    plan = MILP().plan(Problem(agents, 1, [Instantaneous("power", (1 + math.sqrt(2)) * (1 - 2e-9))]))
    assert (plan.status, plan.expected_value) == (Status.OPTIMAL, 2)


@both
def test_limits_that_never_bind_give_the_unconstrained_optimum(planner):
    problem = random_problem(3)
    problem = changed(problem, limits=np.full(len(problem.limits), np.inf))
    assert planner().plan(problem).expected_value == pytest.approx(Unconstrained().plan(problem).expected_value)


def daredevil(risk):
    """Action 1 earns 1, but with this risk it leads to a state in which one unit must be used."""
    transitions = [[[1, 0], [1 - risk, risk]], [[1, 0], [1, 0]]]
    return AgentModel(transitions, [[0, 1], [0, 0]], [[0, 0], [1, 1]], allowed=[[1, 1], [0, 1]])


@both
@pytest.mark.parametrize("risk", [1e-12, 1e-250])
def test_a_state_without_a_grant_is_avoided_however_unlikely(planner, risk):
    plan = planner().plan(Problem([daredevil(risk)] * 2, 3, [Instantaneous("rescue", 1)]))
    assert_keeps_its_grants(plan)
    assert (plan.status, plan.expected_value) == (Status.OPTIMAL, pytest.approx(4))


def test_a_risk_too_small_for_highs_does_not_spoil_the_proof():
    """The careless action would be worth 1, but only with a grant that the others put to better use."""
    transitions = [[[1, 0], [1 - 1e-14, 1e-14], [0, 1]], [[1, 0]] * 3]
    allowed = [[[1, 1, 1], [1, 0, 0]], [[1, 0, 0], [0, 1, 0]]]
    gambler = AgentModel(transitions, [[0, 1, 0], [0, 0, 0]], [[0, 0, 0], [0, 1, 0]], allowed=allowed)
    problem = Problem([gambler, *knapsack().agents], 2, [Instantaneous("space", [0, 8])])
    plan = MILP().plan(problem)
    assert (plan.status, plan.expected_value, brute_force(problem)) == (Status.OPTIMAL, 10, 10)


def errand(horizon, size):
    """It must use `size` in one step of its choice."""
    allowed = np.ones((horizon, 2, 2), bool)
    allowed[-1, 0, 0] = False
    return AgentModel([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], np.zeros((2, 2)), [[0, size], [0, 0]], allowed=allowed)


@both
def test_mandatory_use_is_spread_over_the_steps(planner):
    plan = planner().plan(Problem([errand(4, 1)] * 100, 4, [Instantaneous("power", 25)]))
    assert_keeps_its_grants(plan)


def test_highs_finds_a_packing_that_greed_misses(worker, monkeypatch):
    monkeypatch.setattr(FirstAllocation, "pack", lambda *_: None)
    problem = Problem([errand(2, size) for size in (3, 3, 2, 2, 2)], 2, [Instantaneous("power", 6)])
    allocation = FirstAllocation("milp", worker, Clock()).find(AllocationModel(problem))
    assert allocation.sum(axis=0).tolist() == [[6], [6]]
    assert allocation.sum(axis=(1, 2)).tolist() == [3, 3, 2, 2, 2]


@both
@pytest.mark.parametrize(
    ("resource", "message"),
    [
        (Budget("fuel", 5), "the limit of 5 on 'fuel': in the worst case the agents need at least 6"),
        (Instantaneous("power", 3), "the limit of 3 on 'power at step 1' together with the limits before it"),
    ],
)
def test_an_infeasible_problem_names_a_limit(planner, resource, message):
    with pytest.raises(InfeasibleError, match=message):
        planner().plan(Problem([errand(2, 2)] * 3, 2, [resource]))


def test_more_levels_than_the_heuristics_use():
    sizes = np.sqrt(np.arange(40))
    agents = [one_shot(np.log1p(sizes * weight), sizes) for weight in (1, 2, 5)]
    problem = Problem(agents, 1, [Budget("water", 9.1)])
    assert MILP().plan(problem).expected_value == pytest.approx(brute_force(problem), rel=1e-6)


def test_milp_says_when_the_program_is_too_large(monkeypatch):
    monkeypatch.setattr(Worker, "most_entries", 3)
    plan = MILP().plan(knapsack())
    assert (plan.status, plan.expected_value) == (Status.CONVERGED, 10)
    assert "too many for HiGHS" in plan.note


def test_without_a_time_limit_a_wide_gap_ends_the_search_sooner(monkeypatch):
    monkeypatch.setattr(prices, "_CHEAP_STAGES", 0)
    monkeypatch.setattr(prices, "_CLEAR_GAIN", math.inf)
    monkeypatch.setattr(prices, "_STILL_WIDE", 0)
    hasty, patient = (LDDGAPS(time_limit=limit).plan(knapsack()) for limit in (None, math.inf))
    assert hasty.status is Status.CONVERGED
    assert hasty.expected_value <= patient.expected_value <= hasty.bound
    assert len(hasty.history) < len(patient.history)
    assert "time_limit" in hasty.note


def test_milp_says_when_it_stalls(monkeypatch):
    monkeypatch.setattr(milp, "_STALL_SECONDS", 0)
    plan = MILP().plan(knapsack())
    assert plan.status is Status.CONVERGED
    assert "set time_limit" in plan.note
    assert MILP(time_limit=math.inf).plan(knapsack()).status is Status.OPTIMAL


@both
@pytest.mark.parametrize("gap", [-1, 2, math.nan, "small"])
def test_a_bad_gap_is_named(planner, gap):
    with pytest.raises(InputError, match="gap must be"):
        planner(gap=gap)
