"""The best split of a budget, against brute force, and what Direct makes of it."""

import itertools
import math
from functools import cache

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, Problem, exact_risk
from mmdp_gym.planners import Direct
from mmdp_gym.planners.preallocation.budget_split import best_split
from mmdp_gym.planners.preallocation.knapsack import best_choices
from mmdp_gym.runtime.clock import Clock
from support import dense, random_agent, upkeep


def values_by_grant(agent, horizon):
    """For every total that the agent can spend, the most that it earns if it never spends more."""
    moves, rewards, use, allowed = dense(agent, horizon)

    @cache
    def value(t, state, left):
        if t == horizon:
            return 0.0 if left > -1e-7 else -math.inf
        return max(
            rewards[t, state, a]
            + sum(
                chance * value(t + 1, following, round(left - use[t, state, a, 0], 9))
                for following, chance in enumerate(moves[t, state, a])
                if chance
            )
            for a in np.flatnonzero(allowed[t, state])
        )

    totals = {round(sum(amounts), 9) for amounts in itertools.product(*map(np.unique, use))}
    starts = [(state, chance) for state, chance in enumerate(agent.initial_distribution) if chance]
    return [(total, sum(chance * value(0, state, total) for state, chance in starts)) for total in totals]


def brute_force_split(problem):
    splits = itertools.product(*(values_by_grant(agent, problem.horizon) for agent in problem.agents))
    sums = (np.sum(split, axis=0) for split in splits)
    return max((value for total, value in sums if total <= problem.limits[0] + 1e-8), default=-math.inf)


def tiny_problem(seed):
    """Its amounts may be negative, mandatory, or multiples of no one unit."""
    rng = np.random.default_rng(seed)
    n, horizon = rng.integers([1, 2], [4, 5]).tolist()
    amounts = np.array([0, 1, rng.choice([2, math.e]), -1])

    def agent():
        plain = random_agent(rng, horizon, 1, min_use=-(seed % 4 == 0), free_action=seed % 5 > 0)
        use = amounts[plain.consumption.astype(int)] * rng.choice([1, 0.3])
        return AgentModel(plain.transitions, plain.rewards, use, plain.initial_distribution, plain.allowed)

    agents = [agent()] * n if seed % 3 == 0 else [agent() for _ in range(n)]
    return Problem(agents, horizon, [Budget("money", round(rng.uniform(0.1, 0.7) * n * horizon, 1))])


@pytest.mark.parametrize("seed", range(40))
def test_the_split_is_the_best_and_has_no_risk(seed):
    problem = tiny_problem(seed)
    policies = best_split(problem.with_own_spending(), 0, Clock())
    assert (policies.expected_value if policies else -math.inf) == pytest.approx(brute_force_split(problem))
    if policies:
        assert policies.cohort_sizes @ policies.use_range[1][:, 0] <= problem.limits[0] + 1e-9


@pytest.mark.parametrize("seed", range(1, 25))
def test_direct_never_earns_less_than_the_best_split(seed):
    problem = tiny_problem(seed)
    if (least := brute_force_split(problem)) == -math.inf:
        problem = problem.with_resources([Budget("money", 2 * problem.n_agents * problem.horizon)])
        least = brute_force_split(problem)
    plan = Direct([1e-9, 0.05][seed % 2], restarts=0).plan(problem.with_own_spending())
    assert plan.expected_value >= least - 1e-6 * abs(least)
    assert exact_risk(plan, problem).probability[0] <= plan.alpha


def test_with_rounded_levels_the_split_still_has_no_risk():
    problem = upkeep(3)
    policies = best_split(problem.with_own_spending(levels=4), 0, Clock())
    assert "up to" in policies.problem.types[0].state_names[0]
    assert 0 < policies.cohort_sizes @ policies.use_range[1][:, 0] <= problem.limits[0]


@pytest.mark.parametrize("n_agents", [5, 60, 3000])
def test_the_knapsack_agrees_with_a_table_over_whole_amounts(n_agents):
    rng = np.random.default_rng(n_agents)
    grants = rng.integers(1, 4, (5, 4)).cumsum(axis=1)
    values = rng.random((5, 4)).cumsum(axis=1)
    types = rng.permutation(n_agents) % 5
    capacity = 4 * n_agents + 1
    best = np.zeros(capacity + 1)
    for g in types:
        shifted = [np.append(np.full(grant, -np.inf), best[:-grant]) for grant in grants[g]]
        best = (np.array(shifted) + values[g, :, None]).max(axis=0)
    choices = best_choices(grants.astype(float), values, types, capacity)
    assert grants[types, choices].sum() <= capacity
    assert values[types, choices].sum() == pytest.approx(best[-1], rel=1e-12)


@pytest.mark.parametrize(("n_machines", "value"), [(1, 11.455), (2, 22.196), (3, 33.311)])
def test_a_little_risk_earns_more_than_the_split(n_machines, value):
    plan = Direct(0.05).plan(upkeep(n_machines).with_own_spending())
    assert plan.expected_value >= 0.998 * value
    assert plan.note == ""


def test_the_note_points_to_own_spending_only_where_a_budget_binds():
    problem = upkeep(6)
    assert "with_own_spending" in Direct(restarts=0).plan(problem).note
    assert Direct(restarts=0).plan(problem.with_resources([Budget("money", 1000)])).note == ""
