import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Mixture, Plan, Policies, Problem, Status
from mmdp_gym.model.fallback import executed_actions, executed_chances
from support import dense, random_problem

LAMP = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
PROBLEM = Problem([LAMP, LAMP, AgentModel(np.ones((1, 2, 1)), [[0, 2]], [[0, 1]])], 2, [Budget("oil", 3)])
ON = np.ones((2, 1), int)


def test_uniform_policies_earn_and_use_what_dense_arithmetic_says():
    for seed in range(20):
        problem = random_problem(seed, min_use=-2)
        value, use = 0.0, np.zeros((problem.horizon, len(problem.resources)))
        for agent in problem.agents:
            mass = agent.initial_distribution
            for t, (moves, rewards, amounts, allowed) in enumerate(zip(*dense(agent, problem.horizon), strict=True)):
                flow = mass[:, None] * allowed / allowed.sum(axis=1, keepdims=True)
                value += (flow * rewards).sum()
                use[t] += np.tensordot(flow, amounts)
                mass = np.tensordot(flow, moves)
        policies = Policies.uniform(problem)
        assert policies.expected_value == pytest.approx(value)
        np.testing.assert_allclose(policies.expected_use, problem.per_constraint(use), atol=1e-12)


@pytest.mark.parametrize(
    ("cohort_of", "tables", "message"),
    [
        ([0, 1], [ON, ON], "each of the 3 agents"),
        ([0, 0, 2], [ON, ON], "agent 2 is in cohort 2"),
        ([0, 0, 2], [ON, ON, ON], "cohort 1 has no agent"),
        ([0, 1, 1], [ON, ON], "cohort 1 has agents of several types"),
        ([0, 0, 1], [ON, ON.T], r"cohort 1: .* of shape \(1, 1, 2\)"),
        ([0, 0, 1], [ON, 2 * ON], "cohort 1: step 0, state 0 has action 2"),
        ([0, 0, 1], [ON, np.full((2, 1, 2), 0.5)], "cohort 1: the tables of all cohorts"),
        ([0, 0, 1], [np.full((2, 1, 2), 0.4)] * 2, "cohort 0: the probabilities"),
    ],
)
def test_tables_that_do_not_fit_never_reach_a_kernel(cohort_of, tables, message):
    with pytest.raises(InputError, match=message):
        Policies.from_tables(PROBLEM, cohort_of, tables)


def test_policies_carry_over_to_a_problem_with_other_types():
    mixtures = [Mixture(np.array([0.25, 0.75]), np.array([0 * ON, ON])), Mixture(np.ones(1), ON[None])]
    other = Problem(PROBLEM.agents[::-1], 2, PROBLEM.resources)
    assert Policies.from_mixtures(PROBLEM, [0, 0, 1], mixtures).on(other).expected_value == 2 * (1.5 + 0.75 + 1)


def test_a_plan_shows_its_proven_gap():
    policies = Policies.from_tables(PROBLEM, [0, 0, 1], [ON, ON])
    assert "value 8, bound 10, gap 20%" in repr(Plan(policies, "mine", Status.OPTIMAL, 10.0))
    assert "gap" not in repr(Plan(policies, "mine", Status.OPTIMAL))


def test_the_first_allowed_action_stands_in_for_a_forbidden_one():
    allowed = np.array([[False, True, False, True], [True, True, True, True]])
    assert executed_actions(allowed).tolist() == [[1, 1, 1, 3], [0, 1, 2, 3]]
    assert executed_chances(np.array([1.0, 2, 4, 8]), allowed).tolist() == [[0, 7, 0, 8], [1, 2, 4, 8]]
