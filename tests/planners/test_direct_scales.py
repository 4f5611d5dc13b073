"""Tiny problems whose amounts and limits span twelve orders of magnitude, with zero and infinite limits."""

import tracemalloc

import numpy as np
import pytest

from brute_force import joint_outcomes
from mmdp_gym import AgentModel, Budget, InfeasibleError, Instantaneous, Plan, Problem, Status
from mmdp_gym.planners import Direct
from mmdp_gym.plans.policies import Policies
from support import random_agent

pytestmark = pytest.mark.filterwarnings("error")

MOST_BYTES, MOST_ITERATIONS = 300e6, 10_000


def wide_case(seed):
    """A problem, and a planner for it. Its agents, their amounts or both differ in scale."""
    rng = np.random.default_rng(seed)
    n, horizon, k = rng.integers(1, [5, 5, 3]).tolist()

    def sizes(shape=None):
        return 10 ** rng.uniform(-6, 6, shape) if rng.random() < 0.5 else 10.0 ** rng.integers(-6, 7, shape)

    def agent():
        options = {"min_use": -(rng.random() < 0.15), "free_action": rng.random() < 0.8}
        plain = random_agent(rng, horizon, k, max_states=3, max_actions=3, max_use=3, **options)
        use = plain.consumption * sizes(plain.consumption.shape if rng.random() < 0.6 else k)
        return AgentModel(plain.transitions, plain.rewards, use, plain.initial_distribution, plain.allowed)

    agents = [agent()] * n if rng.random() < 0.3 else [agent() for _ in range(n)]

    def resource(j):
        amounts = np.concatenate([one.consumption[..., j].ravel() for one in agents])
        near = np.abs(rng.choice(amounts, horizon)) * rng.choice([1, 1.5, 2, 3], horizon)
        limits = np.choose(rng.choice(4, horizon, p=[0.5, 0.3, 0.1, 0.1]), [near, sizes(horizon), 0, np.inf])
        return Budget(f"r{j}", limits[0]) if rng.random() < 0.5 else Instantaneous(f"r{j}", limits)

    planner = Direct(float(rng.choice([0.3, 0.05, 1e-3, 1e-6])), joint=bool(rng.integers(2)))
    return Problem(agents, horizon, [resource(j) for j in range(k)]), planner


def within_alpha(plan, planner):
    # Where agents can give a million, the margin for rounding may exceed a limit of a millionth.
    use, chance = joint_outcomes(plan)
    broken = use > plan.problem.constraints.thresholds[0]
    return np.max(chance @ (broken.any(axis=1) if planner.joint else broken)) <= planner.alpha * (1 + 1e-9)


def first_actions(problem):
    """The plan to always take action 0, which most of these agents can do for free."""
    tables = [np.zeros((problem.horizon, agent.n_states), int) for agent in problem.types]
    return Plan(Policies.from_tables(problem, problem.type_of, tables), "first actions", Status.CONVERGED)


def check(seed):
    """Returns whether Direct found a plan."""
    problem, planner = wide_case(seed)
    tracemalloc.start()
    try:
        plan = planner.plan(problem)
    except InfeasibleError:
        plan = None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES
    if plan is None:
        assert not within_alpha(first_actions(problem), planner)
        return False
    assert within_alpha(plan, planner)
    assert plan.status in (Status.OPTIMAL, Status.CONVERGED)
    assert "Error" not in plan.note
    assert len(plan.history) < MOST_ITERATIONS
    return True


def test_no_warning_no_crash_and_bounded_work():
    found = [check(seed) for seed in range(4)]
    assert any(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 200))
def test_many_more(seed):
    check(seed)
