"""Best responses against plain backward induction, and the master's simplex against SciPy."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from mmdp_gym import AgentModel, InputError, Instantaneous, Problem
from mmdp_gym.kernels import compile
from mmdp_gym.planners import Clock, Pricer
from mmdp_gym.planners.lp import block_lp, lane_tables, responder, simplex
from mmdp_gym.planners.lp.block_lp import BlockLP, BlockTerms
from support import dense, random_agent

HORIZON = 4


def unlike_team(seed, n_types):
    """Enough types to fill lanes, with unlike shapes, time axes and numbers of members."""
    rng = np.random.default_rng(seed)
    types = [random_agent(rng, HORIZON, 2, max_states=7, max_actions=2, min_use=-1) for _ in range(n_types)]
    resources = [Instantaneous("gas", 1), Instantaneous("oil", 1)]
    return Problem(types + types[::3], HORIZON, resources), rng.normal(size=2 * HORIZON)


def best_actions(agent, step_prices):
    transitions, rewards, use, allowed = dense(agent, HORIZON)
    to_go, table = np.zeros(agent.n_states), []
    for t in reversed(range(HORIZON)):
        worth = np.where(allowed[t], rewards[t] - use[t] @ step_prices[t] + transitions[t] @ to_go, -np.inf)
        to_go = worth.max(axis=1)
        table.insert(0, worth.argmax(axis=1))
    return np.array(table)


@pytest.mark.parametrize("lanes", [True, False])
def test_responses_equal_backward_induction_in_every_state(lanes, monkeypatch):
    if not lanes:
        monkeypatch.setattr(lane_tables, "_CACHED_ENTRIES", 0)
        monkeypatch.setattr(lane_tables, "_MIN_FILL", 0.99)
    problem, prices = unlike_team(0, 150)
    pricer = Pricer(problem)
    policies, responses = pricer.policies_at(prices), pricer.respond(prices)
    assert pricer.responder._batches.types.shape[1] == (8 if lanes else 1)
    for g, agent in enumerate(problem.types):
        assert policies.mixture(g).tables[0].tolist() == best_actions(agent, prices[problem.constraint_of]).tolist()
    assert problem.type_counts @ responses.values == pytest.approx(policies.expected_value)
    assert problem.type_counts @ responses.use == pytest.approx(policies.expected_use)
    assert pricer.respond(prices, types=np.array([7])).actions.tolist() == policies.mixture(7).tables.ravel().tolist()


def test_totals_by_block_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(responder, "_MAX_BLOCKS", 5)
    monkeypatch.setattr(compile, "_WORTH_A_THREAD", 1)
    problem, prices = unlike_team(1, 150)
    team, by_type = Pricer(problem).responder, Pricer(problem).respond(prices)
    totals = []
    for threads in (1, 3):
        monkeypatch.setattr(compile, "thread_count", lambda threads=threads: threads)
        totals.append(team.totals(team.terms(prices, 1), team.allowed)[1])
    assert totals[0].tolist() == totals[1].tolist()
    assert totals[0] == pytest.approx((problem.type_counts[:, None] * by_type.use).reshape(5, 30, -1).sum(axis=1))


def test_an_infinite_price_forbids_use_and_bad_prices_are_named():
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
    pricer = Pricer(Problem([lamp], 2, [Instantaneous("oil", 1)]))
    assert pricer.policies_at([np.inf, 0.5]).expected_use.tolist() == [0, 1]
    for prices in (0.5, [1, 2, 3], [1, np.nan]):
        with pytest.raises(InputError, match="prices must be 2 numbers"):
            pricer.policies_at(prices)


@pytest.mark.parametrize("by_highs", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_block_lp_equals_scipy_while_it_changes(seed, by_highs, monkeypatch):
    """Whole numbers make it degenerate."""
    if by_highs:
        monkeypatch.setattr(block_lp, "_STALLED", -1)
    else:
        monkeypatch.delattr(BlockLP, "_ask_highs")
    rng, m, n_blocks = np.random.default_rng(seed), 6, 5
    lp, block, entries, gain = BlockLP(m, n_blocks), np.empty(0, int), np.empty((0, m)), np.empty(0)
    for _ in range(4):
        kept = rng.random(len(block)) < 0.8
        new_block, new_entries = np.tile(np.arange(n_blocks), 3), rng.integers(-1, 3, (3 * n_blocks, m)) * 1.0
        lp.keep(kept)
        lp.add(new_block, new_entries)
        block, entries = np.concatenate([block[kept], new_block]), np.concatenate([entries[kept], new_entries])
        gain = np.concatenate([gain[kept], rng.integers(0, 4, len(new_block))])
        room, floor = rng.integers(0, 4, m) * 1.0, rng.integers(0, 2, m) / 4
        ceiling = floor + rng.choice([0.01, 0.5, 10], m)
        solution = lp.solve(BlockTerms(gain, room, floor, ceiling), 0.0, Clock())

        trades = np.eye(m + n_blocks, m)
        matrix = np.hstack([np.vstack([entries.T, np.eye(n_blocks)[block].T]), trades, -trades])
        optimum = -linprog(np.concatenate([-gain, -floor, ceiling]), A_eq=matrix, b_eq=[*room, *np.ones(n_blocks)]).fun
        rest = room - solution.weights @ entries
        assert solution.weights.min() >= -1e-9
        assert np.bincount(block, solution.weights) == pytest.approx(1)
        assert gain @ solution.weights + np.minimum(floor * rest, ceiling * rest).sum() == pytest.approx(optimum)
        assert solution.block_prices.sum() + solution.prices @ room == pytest.approx(optimum)
        assert np.maximum(solution.bought, 0) == pytest.approx(np.maximum(-rest, 0), abs=1e-9)


def test_highs_takes_over_when_the_kernel_ends_on_numbers_that_are_not_finite(monkeypatch):
    monkeypatch.setattr(simplex, "improve", lambda _, basis, *__: basis.prices.fill(np.nan) or 0)
    lp = BlockLP(1, 1)
    lp.add(np.zeros(2, int), np.array([[0.0], [2.0]]))
    solution = lp.solve(BlockTerms(np.array([0.0, 1.0]), np.ones(1), np.zeros(1), np.full(1, 9.0)), 0.0, Clock())
    assert (solution.weights, solution.prices) == (pytest.approx([0.5, 0.5]), pytest.approx([0.5]))


@pytest.mark.parametrize("seed", range(5))
def test_proximal_steps_reach_the_optimum_of_their_quadratic_program(seed):
    rng, m, block, reach = np.random.default_rng(seed), 4, np.tile(np.arange(3), 4), 0.3
    entries, gain, room, centre = rng.integers(-1, 3, (12, m)) * 1.0, rng.random(12), 3 * rng.random(m), rng.random(m)
    lp = BlockLP(m, 3)
    lp.add(block, entries)
    for _ in range(100):
        step = lp.step_from(centre, reach, gain, room)
    best = minimize(
        lambda x: room @ x[:m] + x[m:].sum() + ((x[:m] - centre) ** 2).sum() / (2 * reach),
        np.full(m + 3, 9.0),
        method="SLSQP",
        bounds=[(0, None)] * m + [(None, None)] * 3,
        constraints={"type": "ineq", "fun": lambda x: x[m + block] + entries @ x[:m] - gain},
        tol=1e-12,
    )
    assert step.prices == pytest.approx(best.x[:m], abs=1e-4)


def test_idle_batteries_do_not_take_in_order_to_give_more():
    """Taking 2 in step 0 lets one give 3 in step 1."""
    battery = AgentModel(np.repeat(np.eye(2)[None], 2, axis=0), np.zeros((2, 2)), [[0, 2], [-3, -3]])
    pricer = Pricer(Problem([battery], 2, [Instantaneous("power", 1)]))
    assert pricer.policies_at([1, 1], reward_weight=0).expected_use.tolist() == [2, -3]
    assert pricer.idle_policies().expected_use.tolist() == [0, 0]
