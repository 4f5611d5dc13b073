"""Problems made from stacked arrays, from other problems, and with a discount or a terminal reward."""

import pickle

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Uncertain
from mmdp_gym.planners import Unconstrained
from support import dense, random_problem

N, T, S, A = 5, 4, 3, 2
ONE_LIMIT = [Instantaneous("p", 1)]


def stacked(seed=0, timed=(), **changes):
    rng = np.random.default_rng(seed)
    shape = {table: (N, T, S, A) if table in timed else (N, S, A) for table in ("t", "r", "c", "a")}
    return {
        "transitions": rng.dirichlet(np.ones(S), shape["t"]).round(4),
        "rewards": rng.normal(size=shape["r"]),
        "consumption": rng.integers(-1, 3, (*shape["c"], 1)),
        "initial_state": rng.integers(S, size=N),
        "allowed": (rng.random(shape["a"]) < 0.7) | (np.arange(A) == 1),
        "terminal_reward": rng.normal(size=(N, S)),
    } | changes


def one_by_one(arrays):
    return [AgentModel(**{name: array[index] for name, array in arrays.items()}) for index in range(N)]


def optimum(agent, horizon, discount=1.0, step=0):
    """Each state's value at `step`, by backward induction."""
    transitions, rewards, _, allowed = dense(agent, horizon)
    value = agent.terminal_reward
    for t in reversed(range(step, horizon)):
        value = np.where(allowed[t], rewards[t] + discount * transitions[t] @ value, -np.inf).max(axis=1)
    return value


@pytest.mark.parametrize("timed", ["", "t", "r", "ca", "trca"])
def test_stacked_agents_equal_those_built_one_by_one(timed):
    arrays = {name: array[[0, 1, 0, 3, 1]] for name, array in stacked(timed=timed).items()}
    agents, singles = AgentModel.from_stacked(**arrays), one_by_one(arrays)
    assert list(agents) == singles
    problem, expected = Problem(agents, T, ONE_LIMIT), Problem(singles, T, ONE_LIMIT)
    assert problem.type_of.tolist() == [0, 1, 0, 2, 1]
    assert len({problem, expected, pickle.loads(pickle.dumps(problem))}) == 1
    for ours, theirs in zip(problem.tables, expected.tables, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_stacked_arguments_may_be_the_same_for_all_agents():
    arrays = stacked(timed="r")
    shared = {name: array[:1] if name == "rewards" else array[0] for name, array in arrays.items()}
    agents = AgentModel.from_stacked(**shared | {"transitions": arrays["transitions"], "initial_state": [0.5, 0.5, 0]})
    own = {"transitions": arrays["transitions"][3], "rewards": arrays["rewards"][0], "initial_state": [0.5, 0.5, 0]}
    assert agents[3] == AgentModel(**shared | own)
    others = AgentModel.from_stacked(**shared | {"rewards": arrays["rewards"]})
    assert others[4] == AgentModel(**shared | {"rewards": arrays["rewards"][4]})
    named = Problem(AgentModel.from_stacked(**shared, names=list("abca")), T, ONE_LIMIT)
    assert [agent.name for agent in named.types] == list("abc")
    assert len(named.tables.reward) == T * S * A


def test_stacked_agents_act_like_a_tuple():
    agents, singles = AgentModel.from_stacked(**stacked()), one_by_one(stacked())
    other = AgentModel([[[1]]], [[0]], [[2]])
    assert (agents[-1], agents[1:3], agents.index(singles[2])) == (singles[-1], tuple(singles[1:3]), 2)
    assert agents[0] is agents[0]
    mixed = [other] + agents * 2 + [singles[0]]
    assert Problem(mixed, T, ONE_LIMIT) == Problem([other, *singles, *singles, singles[0]], T, ONE_LIMIT)
    assert Problem(agents[::-2], T, ONE_LIMIT) == Problem(singles[::-2], T, ONE_LIMIT)


def with_entry(name, index, value):
    array = stacked(timed="r")[name].astype(float)
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_entry("rewards", (3, 2, 0, 1), np.nan), "agent 3: rewards is nan at step 2, state 0, action 1"),
        (with_entry("transitions", (4, 2, 1), 0.5), "agent 4: transitions at state 2, action 1 sum to 1.5"),
        (with_entry("allowed", (2, 1), 0) | {"names": list("abcde")}, r"agent 2 \('c'\): no action .* state 1"),
        (with_entry("initial_state", 1, 3), "agent 1: initial_state is 3"),
        (with_entry("terminal_reward", (2, 1), np.inf), "agent 2: terminal_reward is inf at state 1"),
        ({"initial_state": np.full((N, S), 0.3)}, "agent 0: the probabilities in initial_state sum to 0.9"),
        ({"rewards": np.zeros((4, S, A))}, "transitions has 5, rewards has 4"),
        ({"rewards": np.zeros((N, A, S))}, r"rewards has shape \(5, 2, 3\); expected \(N, 3, 2\)"),
        ({"consumption": np.zeros((N, T, S, A))}, r"consumption has shape \(5, 4, 3, 2\)"),
        ({"names": ["a"]}, "names has 1"),
    ],
)
def test_bad_stacked_arrays_are_refused_with_the_place(changes, message):
    with pytest.raises(InputError, match=message):
        AgentModel.from_stacked(**stacked(**changes))


def test_an_axis_of_agents_that_is_taken_for_time_gets_a_hint():
    with pytest.raises(InputError, match=r"covers 5 steps, but the horizon is 4; .*from_stacked"):
        Problem([AgentModel(stacked()["transitions"], np.zeros((S, A)), np.zeros((S, A)))], T, ONE_LIMIT)


@pytest.mark.parametrize("discount", [1, 0.9, 0])
@pytest.mark.parametrize("timed", ["", "tra"])
def test_discount_and_terminal_reward_equal_backward_induction(discount, timed):
    alike = one_by_one(stacked(timed=timed))
    for agents in (alike, [AgentModel([[[1]]], [[1]], [[0]]), *alike]):
        problem = Problem(agents, T, ONE_LIMIT, discount=discount)
        expected = sum(agent.initial_distribution @ optimum(agent, T, discount) for agent in agents)
        assert Unconstrained().plan(problem).expected_value == pytest.approx(expected)
        assert Problem(problem.agents, T, ONE_LIMIT) == problem
        rest = problem.remaining(2, [0] * len(agents))
        expected = discount**2 * sum(optimum(agent, T, discount, step=2)[0] for agent in agents)
        assert Unconstrained().plan(rest).expected_value == pytest.approx(expected)


def test_the_remaining_problem_equals_one_built_by_hand():
    for seed in range(40):
        problem, rng = random_problem(seed, max_agents=8, min_use=-1, scenarios=seed % 3), np.random.default_rng(seed)
        step, used = rng.integers(problem.horizon), rng.normal(size=len(problem.resources))
        states = [rng.integers(agent.n_states) for agent in problem.agents]
        agents = []
        for agent, state in zip(problem.agents, states, strict=True):
            pairs = zip(dense(agent, problem.horizon), agent.time_axes().values(), strict=True)
            *tables, allowed = (table[step:] if steps > 1 else table[0] for table, steps in pairs)
            agents.append(AgentModel(*tables, state, allowed))
        resources = []
        for resource, amount in zip(problem.resources, used, strict=True):
            if isinstance(resource, Uncertain):
                resources.append(Uncertain(resource.name, resource.scenarios[:, step:], resource.weights))
            elif isinstance(resource, Budget):
                resources.append(Budget(resource.name, resource.limit - amount))
            else:
                resources.append(Instantaneous(resource.name, resource.limits[step:]))
        assert problem.remaining(step, states, used) == Problem(agents, problem.horizon - step, resources)


def test_equal_agents_in_different_states_share_their_tables():
    rest = Problem(one_by_one(stacked(timed="trca"))[:1] * 6, T, ONE_LIMIT).remaining(1, [2, 0, 1, 2, 0, 1])
    assert [agent.initial_distribution.argmax() for agent in rest.types] == [2, 0, 1]
    for problem in (rest, pickle.loads(pickle.dumps(rest)), Problem(list(rest.agents), T - 1, ONE_LIMIT)):
        assert len(problem.tables.reward) == len(problem.tables.starts) - 1 == (T - 1) * S * A
        assert np.shares_memory(problem.types[0].rewards, problem.types[2].rewards)


def pumps():
    pump = AgentModel(np.eye(2)[:, None], [[0], [1]], [[0], [0]], name="pump", state_names=["dry", "wet"])
    return Problem([pump] * 3, T, [Budget("diesel", 0.3)])


def test_states_and_use_may_be_given_by_name():
    assert pumps().remaining(1, ["wet", 0, 1.0], {"diesel": 0.1}) == pumps().remaining(1, np.array([1, 0, 1]), [0.1])


def test_a_budget_that_is_just_spent_is_not_overdrawn():
    assert pumps().remaining(1, [0, 0, 0], [0.1 + 0.2]).limits.tolist() == [0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((T, [0, 0, 0]), "step is 4, but the steps are 0 to 3"),
        ((-1, [0, 0, 0]), "step must be a whole number"),
        ((1, [0, 0]), "states has 2 entries, but the problem has 3 agents"),
        ((1, "dry"), "states must list a state for each agent"),
        ((1, [0, 2, 0]), r"agent 1 \('pump'\) has no state 2; its states are 0 to 1, or 'dry', 'wet'"),
        ((1, np.array([0, 0, -1])), "agent 2 .* has no state -1"),
        ((1, [0.5, 0, 0]), "agent 0 .* has no state 0.5"),
        ((1, np.array([0, np.nan, 0])), "agent 1 .* has no state nan"),
        ((1, ["dry", "damp", None]), "agent 1 .* has no state 'damp'"),
        ((1, np.zeros((3, 1), int)), r"agent 0 .* has no state \[0\]"),
        ((1, [0, 0, 0], [1, 2]), "an amount for each resource: diesel"),
        ((1, [0, 0, 0], [np.nan]), "used is nan for resource 'diesel'"),
        ((1, [0, 0, 0], {"disel": 1}), "did you mean 'diesel'"),
    ],
)
def test_a_bad_report_of_the_episode_is_refused_with_the_place(arguments, message):
    with pytest.raises(InputError, match=message):
        pumps().remaining(*arguments)


def test_an_agent_and_a_team_print_and_pickle_on_their_own():
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]], name="lamp")
    team = AgentModel.from_stacked(np.ones((3, 1, 2, 1)), np.arange(6).reshape(3, 1, 2), np.ones((3, 1, 2, 1)))
    assert repr(lamp) == "AgentModel('lamp', 1 states, 2 actions, 1 resources)"
    assert repr(team) == "AgentSequence(3 agents)"
    for original in (lamp, team):
        copy = pickle.loads(pickle.dumps(original))
        assert copy == original
        assert hash(copy) == hash(original)
