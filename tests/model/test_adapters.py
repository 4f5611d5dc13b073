import math
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from mmdp_gym import AgentModel, InputError, Instantaneous, Problem
from mmdp_gym.planners import ColumnGeneration


def optimum(env, horizon):
    """Backward induction straight on the P table."""
    table, values = env.unwrapped.P, np.zeros(env.observation_space.n)
    for _ in range(horizon):
        values = [
            max(
                sum(p * (r + (0 if ends else values[to])) for p, to, r, ends in results) for results in actions.values()
            )
            for actions in map(table.get, range(len(table)))
        ]
    return env.unwrapped.initial_state_distrib @ values


def unlimited_plan(env, horizon):
    agent = AgentModel.from_gymnasium(env, lambda state, action: 1)
    return ColumnGeneration().plan(Problem([agent], horizon, [Instantaneous("power", math.inf)]))


def newest(name):
    return max(id for id in gym.registry if id.startswith(f"{name}-v"))


@pytest.mark.parametrize(
    ("name", "options", "horizon"),
    [
        ("FrozenLake", {}, 30),
        ("FrozenLake", {"map_name": "8x8", "is_slippery": False}, 20),
        ("Taxi", {}, 20),
        ("Taxi", {"is_rainy": True}, 20),
        ("CliffWalking", {}, 20),
        ("CliffWalking", {"is_slippery": True}, 60),
    ],
)
def test_the_plan_has_the_optimal_value_and_earns_it_in_the_real_environment(name, options, horizon):
    env, rng = gym.make(newest(name), **options), np.random.default_rng(0)
    plan = unlimited_plan(env, horizon)
    assert plan.problem.types[0].n_states == env.observation_space.n
    assert plan.expected_value == pytest.approx(optimum(env, horizon), rel=1e-9)
    returns = np.zeros(500)
    for episode in range(len(returns)):
        policy, (state, _) = plan.policy(0, rng), env.reset(seed=episode)
        for t in range(horizon):
            state, reward, terminated, _, _ = env.step(policy.act(t, state))
            returns[episode] += reward
            if terminated:
                break
    assert returns.mean() == pytest.approx(plan.expected_value, abs=4 * returns.std() / len(returns) ** 0.5 + 1e-9)


def test_terminal_states_absorb_with_no_reward_and_no_use():
    env = gym.make(newest("CliffWalking"))
    agent = AgentModel.from_gymnasium(env, lambda state, action: [action, 2], initial_state=0)
    assert (agent.transitions.toarray()[47, :, 47] == 1).all()
    assert not agent.rewards[47].any()
    assert not agent.consumption[47].any()
    assert agent.consumption[36].tolist() == [[action, 2] for action in range(4)]
    assert agent.initial_distribution[0] == 1
    assert agent == AgentModel.from_gymnasium(env, np.tile(agent.consumption[36], (48, 1, 1)), initial_state=0)


class Gamble(gym.Env):
    """An episode can end in the very state in which it can also go on."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(1)

    def __init__(self, outcomes=((0.5, 0, 1, False), (0.5, 0, 1, True))):
        self.P, self.initial_state_distrib = {0: {0: outcomes}}, np.ones(1)


def test_an_ending_in_a_state_that_is_not_terminal_still_ends_the_episode():
    plan = unlimited_plan(Gamble(), 3)
    assert plan.expected_value == pytest.approx(1.75)
    assert plan.expected_use == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize(
    ("make", "use", "message"),
    [
        (lambda: "FrozenLake-v1", [[1]], "env must be an environment"),
        (lambda: gym.make("CartPole-v1"), [[1]], "CartPoleEnv is not a toy-text environment"),
        (lambda: gym.make(newest("Taxi"), fickle_passenger=True), [[1]], "fickle"),
        (lambda: gym.wrappers.TransformReward(Gamble(), abs), [[1]], "knows nothing of TransformReward"),
        (lambda: Gamble([(1, 0)]), [[1]], r"P\[0\]\[0\] must list"),
        (lambda: Gamble([(1, 1, 0, False)]), [[1]], r"P\[0\]\[0\] leads to state 1"),
        (lambda: Gamble([(0.5, 0, 0, False)]), [[1]], "sum to 0.5"),
        (lambda: Gamble([]), [[1]], "sum to 0"),
        (Gamble, [1, 2], "use has shape"),
        (Gamble, lambda state, action: None, "returned None"),
        (Gamble, lambda state, action: np.nan, "consumption is nan at state 0, action 0"),
        (Gamble, lambda state, action: [[1]], "an amount or a list of amounts"),
    ],
)
def test_an_environment_or_use_that_does_not_fit_is_refused(make, use, message):
    with pytest.raises(InputError, match=message):
        AgentModel.from_gymnasium(make(), use)


def object_array(matrices):
    array = np.empty(len(matrices), dtype=object)
    array[:] = [sparse.csr_matrix(matrix) for matrix in matrices]
    return array


LAYOUTS = [
    np.array,
    list,
    np.ndarray.tolist,
    sparse.coo_array,
    object_array,
    lambda m: tuple(map(sparse.lil_matrix, m)),
]


@pytest.mark.parametrize("n_states", [2, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_and_reward_shape_of_pymdptoolbox(layout, n_states):
    rng, n_actions = np.random.default_rng(0), 2
    P = rng.dirichlet(np.ones(n_states), (n_actions, n_states))
    P[0, 0] = np.eye(n_states)[1]
    by_move, by_pair, by_state = (rng.normal(size=shape) for shape in (P.shape, (n_states, n_actions), n_states))
    expected = np.einsum("ast,ast->sa", P, by_move)
    by_move[0, 0, 0] = -np.inf  # of a move that never happens
    for R, rewards in [
        *((other(by_move), expected) for other in LAYOUTS),
        *((form(by_pair), by_pair) for form in (np.array, np.ndarray.tolist, sparse.csr_matrix)),
        *((form(by_state), by_state[:, None]) for form in (np.array, tuple, sparse.coo_array)),
    ]:
        agent = AgentModel.from_mdptoolbox(layout(P), R, np.ones((n_states, n_actions)))
        assert (agent.transitions.toarray() == P.transpose(1, 0, 2)).all()
        assert np.allclose(agent.rewards, rewards, rtol=1e-12, atol=0)


def test_sparse_matrices_are_never_made_dense():
    n_states = 100_000  # a dense matrix would take 80 GB
    P = [sparse.eye(n_states, format="csr"), sparse.eye(n_states, k=1) + sparse.eye(n_states, k=1 - n_states)]
    tracemalloc.start()
    agent = AgentModel.from_mdptoolbox(P, [2 * P[0], 3 * P[1]], np.zeros((n_states, 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (agent.rewards == [2, 3]).all()
    assert peak < 100e6


@pytest.mark.parametrize(
    ("P", "R", "message"),
    [
        (np.eye(3), np.zeros(3), r"P must be an \(A, S, S\) array"),
        ([], np.zeros(3), "P must be"),
        (np.full((3, 2, 3), 1 / 3), np.zeros(3), r"P\[0\] has shape \(2, 3\)"),
        ([sparse.eye(3), sparse.eye(2)], np.zeros(3), r"P\[1\] has shape \(2, 2\)"),
        ([np.eye(3)] * 2, np.zeros((2, 3)), r"R has shape \(2, 3\)"),
        ([np.eye(3)] * 2, [np.eye(3)], r"R has shape \(1, 3, 3\)"),
        ([np.eye(3), np.eye(3) / 2], np.zeros(3), "state 0, action 1 sum to 0.5"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(P, R, message):
    with pytest.raises(InputError, match=message):
        AgentModel.from_mdptoolbox(P, R, np.zeros((3, 2)))
