import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem
from mmdp_gym.planners import Random


def tables(**changes):
    transitions = np.zeros((3, 2, 3))
    transitions[:, 0, 0], transitions[:, 1, 1:] = 1, 0.5
    return {"transitions": transitions, "rewards": np.ones((3, 2)), "consumption": np.ones((3, 2, 1))} | changes


def altered(table, index, value):
    array = tables()[table].copy()
    array[index] = value
    return {table: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (altered("transitions", (2, 1, 0), 0.1), "state 2, action 1 sum to 1.1"),
        (altered("transitions", (1, 0, 0), np.nan), "nan at state 1, action 0"),
        (altered("transitions", (1, 1), [-1, 1, 1]), "-1.0 at state 1, action 1"),
        (altered("transitions", (0, 1), 0), "state 0, action 1 sum to 0"),
        (altered("rewards", (2, 0), np.nan), "rewards is nan at state 2, action 0"),
        (altered("rewards", (2, 0), -np.inf) | {"allowed": np.ones((3, 2))}, "rewards is -inf at state 2, action 0"),
        (altered("consumption", (1, 1, 0), np.inf), "consumption is inf at state 1, action 1, resource 0"),
        ({"allowed": [[1, 1], [0, 0], [1, 0]]}, "no action is allowed at state 1"),
        ({"allowed": [[1, 2], [1, 1], [1, 0]]}, "allowed must hold booleans"),
        ({"allowed": np.ones((2, 3))}, r"allowed has shape \(2, 3\)"),
        ({"transitions": np.ones((2, 3, 3)) / 3}, r"transitions has shape \(2, 3, 3\)"),
        ({"transitions": sparse.eye_array(3)}, r"transitions has shape \(3, 3\)"),
        ({"consumption": np.ones((2, 2, 1))}, "consumption has shape"),
        ({"rewards": [[1, 2], [3]]}, "rewards must be a rectangular array"),
        ({"rewards": np.ones((4, 3, 2)), "allowed": np.ones((5, 3, 2))}, "rewards has 4 steps, allowed has 5"),
        ({"initial_state": 3}, "initial_state is 3"),
        ({"initial_state": [0.5, 0.4, 0]}, "sum to 0.9"),
        ({"state_names": ["a", "a", "b"]}, "3 different names"),
    ],
)
def test_a_bad_agent_is_refused_with_the_place(changes, message):
    with pytest.raises(ValueError, match=message):
        AgentModel(**tables(**changes))


def test_errors_use_the_users_names():
    bad = tables(**altered("rewards", (2, 0), np.nan))
    with pytest.raises(InputError, match=r"agent 'pump': .*state 2 \('hot'\), action 0 \('off'\)"):
        AgentModel(**bad, name="pump", state_names=["cold", "warm", "hot"], action_names=["off", "on"])


@pytest.mark.parametrize("row", [[0.3333] * 3, np.full(3, 1 / 3, dtype=np.float32)])
def test_rows_that_sum_to_one_within_rounding_are_normalised(row):
    agent = AgentModel(**tables(transitions=np.broadcast_to(row, (3, 2, 3))), initial_state=row)
    np.testing.assert_allclose(agent.transitions.toarray(), 1 / 3, rtol=1e-15)
    np.testing.assert_allclose(agent.initial_distribution, 1 / 3, rtol=1e-15)


@pytest.mark.parametrize("n", [7, 60, 300])
def test_probabilities_rounded_to_four_decimals_are_accepted_but_no_larger_error(n):
    rows = np.random.default_rng(0).dirichlet(np.full(n, 0.2), n).round(4)
    rows[0] = round(1 / n, 4)
    agent = AgentModel(rows[:, None], np.zeros((n, 1)), np.zeros((n, 1)), rows[1])
    np.testing.assert_allclose(agent.transitions.toarray()[:, 0], rows / rows.sum(axis=1, keepdims=True))
    rows[3] = np.pad([0.5, 0.499], (0, n - 2))
    with pytest.raises(InputError, match=r"state 3, action 0 sum to 0\.999"):
        AgentModel(rows[:, None], np.zeros((n, 1)), np.zeros((n, 1)))


@pytest.mark.parametrize("filler", [np.nan, np.inf, -np.inf])
def test_a_forbidden_action_may_hold_any_filler(filler):
    allowed = np.array([[True, False], [True, True], [True, True]])
    filled, zeroed = (
        altered("transitions", (0, 1), value)
        | altered("rewards", (0, 1), value)
        | altered("consumption", (0, 1), value)
        for value in (filler, 0)
    )
    assert AgentModel(**filled, allowed=allowed) == AgentModel(**zeroed, allowed=allowed)
    with pytest.raises(InputError, match="at state 0, action 1"):
        AgentModel(**filled, allowed=[allowed, allowed | True])


def test_a_reward_of_minus_infinity_forbids_an_action():
    rewards = np.array([[[0, -np.inf]], [[0, 5]]])
    agent = AgentModel(np.ones((1, 2, 1)), rewards, [[0, 1]])
    assert agent.allowed.tolist() == [[[True, False]], [[True, True]]]
    assert AgentModel.from_stacked(np.ones((1, 2, 1)), rewards[None], [[0, 1]])[0] == agent
    assert Random().plan(Problem([agent], 2, [Budget("b", 1)])).expected_value == 2.5
    with pytest.raises(InputError, match="no action is allowed at state 0"):
        AgentModel(np.ones((1, 2, 1)), [[-np.inf, -np.inf]], [[0, 1]])


def test_a_forbidden_action_needs_no_transitions():
    agent = AgentModel(**tables(**altered("transitions", (0, 1), 0)), allowed=[[1, 0], [1, 1], [1, 1]])
    assert agent.transitions.toarray()[0, 1].sum() == 0


def test_sparse_and_dense_input_give_the_same_agent():
    dense = tables()["transitions"]
    for form in (sparse.coo_array(dense), sparse.csr_matrix(dense.reshape(6, 3))):
        assert AgentModel(**tables(transitions=form)) == AgentModel(**tables())
    timed = AgentModel(**tables(transitions=np.stack([dense, dense[::-1, ::-1]])))
    assert AgentModel(**tables(transitions=[sparse.coo_array(dense), sparse.coo_array(dense[::-1, ::-1])])) == timed
    assert AgentModel(**tables(transitions=timed.transitions)) == timed


def test_a_large_sparse_agent_is_never_made_dense():
    n = 300_000  # 720 GB if dense
    assert AgentModel(sparse.eye_array(n), np.zeros((n, 1)), np.zeros((n, 1, 1))).transitions.nnz == n


def test_models_are_immutable_and_do_not_alias_their_input():
    given = tables()
    agent = AgentModel(**given)
    problem = Problem([agent], 2, [Instantaneous("power", 1)])
    given["rewards"][:] = 7
    for model in (problem, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert model == problem
        assert (model.agents[0].rewards == 1).all()
        for array in (model.agents[0].rewards, model.limits, model.resources[0].limits):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
    with pytest.raises(AttributeError):
        problem.horizon = 3


def test_equal_agents_are_stored_once():
    other = AgentModel(**tables(), initial_state=1)
    problem = Problem([AgentModel(**tables()), other, AgentModel(**tables())], 2, [Budget("money", 1)])
    assert problem.type_of.tolist() == [0, 1, 0]
    assert problem.agents[0] is problem.agents[2]


def test_constraints_form_one_flat_vector():
    agent = AgentModel(**tables(consumption=np.ones((3, 2, 3))))
    problem = Problem([agent], 2, [Instantaneous("a", [1, 2]), Budget("b", 3), Instantaneous("c", np.inf)])
    assert problem.limits.tolist() == [1, 2, 3, np.inf, np.inf]
    assert problem.constraint_names == ("a at step 0", "a at step 1", "b", "c at step 0", "c at step 1")
    assert problem.per_constraint(np.array([[1.0, 10, 100], [2, 20, 200]])).tolist() == [1, 2, 30, 100, 200]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda a: Problem([], 2, [Budget("b", 1)]), "agents is empty"),
        (lambda a: Problem([a, "x"], 2, [Budget("b", 1)]), "agent 1 is a str"),
        (lambda a: Problem([a], 10**9, [Budget("b", 1)]), "horizon is too large: .* the limit is 10,000,000"),
        (lambda a: Problem(range(10**8), 2, [Budget("b", 1)]), "agents is too large: .* the limit is 50,000,000"),
        (lambda a: Problem([a], 2, [Budget("b", 1)], discount=1.1), "discount must be a number in"),
        (lambda a: Problem([a], 2, [Budget("b", 1)]).with_resources([Budget("b", 1), Budget("c", 1)]), "covers 1"),
        (lambda a: Problem([a], 0, [Budget("b", 1)]), "horizon"),
        (lambda a: Problem([a], 2, [Budget("b", 1), Budget("b", 1)]), "two resources are named 'b'"),
        (lambda a: Problem([a], 2, [Budget("b", 1), Budget("c", 1)]), "agent 0: consumption covers 1 resources"),
        (lambda a: Problem([a], 2, [Instantaneous("p", [1, 2, 3])]), "'p' has 3 limits, but the horizon is 2"),
        (
            lambda a: Problem([a, a, AgentModel(**tables(rewards=np.ones((5, 3, 2))))], 2, [Budget("b", 1)]),
            "agent 2: rewards covers 5 steps",
        ),
        (lambda a: Instantaneous("p", [1, np.nan]), "'p': the limit at step 1 is nan"),
        (lambda a: Budget("b", -np.inf), "'b': the limit is -inf"),
    ],
)
def test_a_bad_problem_is_refused_with_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build(AgentModel(**tables()))


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, mmdp_gym, mmdp_gym.planners; print({'torch', 'numba', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
