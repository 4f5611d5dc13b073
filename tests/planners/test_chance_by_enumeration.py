"""Tiny problems with mandatory use, mixed magnitudes and every kind of limit, against all their deterministic plans."""

from contextlib import suppress

import numpy as np
import pytest

from brute_force import best_deterministic, true_risk
from mmdp_gym import AgentModel, Budget, InfeasibleError, Instantaneous, NoPlanError, Problem, Status, Uncertain
from mmdp_gym.planners import MILP, Direct, Dynamic, Hoeffding
from support import dense, random_agent


def awkward_case(seed):
    """A problem, an alpha, and whether it is joint. One in four has negative use, and one in four uncertain limits."""
    rng = np.random.default_rng(seed)
    n, horizon, k = (int(rng.integers(low, high + 1)) for low, high in [(1, 4), (1, 3), (1, 2)])
    horizon, least_use = min(horizon, 6 - n), -2 * (rng.random() < 1 / 4)
    sizes = dict.fromkeys(["max_states", "max_actions"], 3 if horizon < 3 and n * horizon < 7 else 2)

    def agent():
        plain = random_agent(rng, horizon, k, max_use=3, min_use=least_use, free_action=rng.random() < 0.4, **sizes)
        use = plain.consumption * rng.choice([1, 1, 1, 0.37, 2.5, 10, 100])
        use = use * rng.uniform(0.5, 1.5, use.shape) if rng.random() < 0.2 else use
        rewards = plain.rewards * rng.choice([1, 1, 1, 0.1, 30])
        return AgentModel(plain.transitions, rewards, use, plain.initial_distribution, plain.allowed)

    types = [agent() for _ in range(n)]
    agents = types if rng.random() < 0.6 else [types[index] for index in rng.integers(n, size=n)]
    uses = [dense(agent, horizon)[2] for agent in agents]
    low, high = (sum(end(use, axis=(1, 2)) for use in uses) for end in (np.min, np.max))
    weights = rng.dirichlet(np.ones(3) / 2) if rng.random() < 1 / 4 else None

    def resource(j):
        limits = (low[:, j] + rng.uniform(0.25, 0.9, (3, horizon)) * (high - low)[:, j]).round(rng.integers(2))
        if rng.random() < 0.4:
            return Budget(f"r{j}", limits[0].sum())
        return Instantaneous(f"r{j}", limits[0]) if weights is None else Uncertain(f"r{j}", limits, weights)

    problem = Problem(agents, horizon, [resource(j) for j in range(k)])
    return problem, float(rng.choice([0.3, 0.1, 0.05, 0.01, 1e-4])), bool(rng.integers(2))


def at_least(value, other, share=1e-6):
    return value >= other - share * abs(other) - 1e-9


def check(seed):
    problem, alpha, joint = awkward_case(seed)
    best, results = best_deterministic(problem, alpha, joint), {}
    for planner in Hoeffding(alpha, joint=joint), Dynamic(alpha, joint=joint), Direct(alpha, joint=joint, restarts=0):
        try:
            results[planner.name] = planner.plan(problem)
        except InfeasibleError as error:
            results[planner.name] = error
    plans = {name: plan for name, plan in results.items() if not isinstance(plan, Exception)}
    known = max([best, *(plan.expected_value for plan in plans.values())])
    for name, plan in plans.items():
        assert true_risk(plan) <= plan.alpha * (1 + 1e-9)
        assert name == "hoeffding" or at_least(plan.bound, known)
        assert plan.status is (Status.OPTIMAL if plan.gap <= 1e-6 else Status.CONVERGED) or name == "hoeffding"
    for name in results.keys() - plans.keys() - {"hoeffding"}:
        is_proof = not isinstance(results[name], NoPlanError)
        assert ("cannot be met" in str(results[name])) == is_proof
        assert known == -np.inf or not is_proof
    if known > -np.inf:
        assert at_least(plans["direct"].expected_value, known, share=0.01)
    with suppress(InfeasibleError):
        safe = MILP().plan(problem)
        assert at_least(plans["direct"].expected_value, safe.expected_value)


@pytest.mark.parametrize("seed", range(30))
def test_risk_bound_status_and_value(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30, 200))
def test_many_more(seed):
    check(seed)
