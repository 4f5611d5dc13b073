"""CMDP and ColumnGeneration at extreme scales, when they are stopped, and when HiGHS fails."""

import itertools
import threading

import highspy
import numpy as np
import pytest

from mmdp_gym import AgentModel, Instantaneous, NoPlanError, Problem, Status
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import CMDP, Clock, ColumnGeneration
from mmdp_gym.planners.expectation import column_solver
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.block_lp import BlockLP
from support import random_problem

both = pytest.mark.parametrize("planner", [CMDP(), ColumnGeneration()], ids=lambda planner: planner.name)


class Countdown(Clock):
    """Stops at a given poll."""

    def __init__(self, polls):
        super().__init__()
        self.left = polls

    @property
    def stop(self):
        self.left -= 1
        return Status.TIME_LIMIT if self.left < 0 else None


def either_fuel():
    """Each agent must burn gas or oil, and the thriftiest plan breaks a limit. The optimum is 3 * 28."""
    either = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[[1, 0], [0, 1]]])
    return Problem([either] * 40, 3, [Instantaneous("gas", 28), Instantaneous("oil", 28)])


@both
@pytest.mark.parametrize(("use", "limit", "optimum"), [(1, 0, 2), (1, 1e-9, 3), (1e9, 1, 3)])
def test_a_reward_that_the_limits_rule_out_sets_no_tolerance(planner, use, limit, optimum):
    agent = AgentModel(np.ones((1, 3, 1)), [[0, 1, 1e9]], [[[0, 0], [1, 0], [0, use]]])
    plan = planner.plan(Problem([agent] * 4, 1, [Instantaneous("p", 2), Instantaneous("q", limit)]))
    assert plan.status is Status.OPTIMAL
    assert (plan.expected_value, plan.bound) == pytest.approx((optimum, optimum), rel=1e-6)


def test_a_loose_gap_claims_no_optimum():
    problem = make_problem("maze", n_agents=10)
    plan, optimum = ColumnGeneration(gap=0.05).plan(problem), ColumnGeneration().plan(problem).expected_value
    assert plan.status is Status.CONVERGED
    assert 0.95 * plan.bound <= plan.expected_value <= optimum <= plan.bound


@both
@pytest.mark.parametrize("seed", range(24))
def test_use_that_spans_twelve_orders_gives_a_plan_with_a_true_status(planner, seed):
    tame, rng = random_problem(seed, max_horizon=6), np.random.default_rng(seed)
    agents = []
    for agent in tame.agents:
        use = agent.consumption * np.where(rng.random(agent.consumption.shape) < 0.25, 1e12, 1)
        agents.append(AgentModel(agent.transitions, agent.rewards, use, agent.initial_distribution, agent.allowed))
    plan = planner.plan(Problem(agents, tame.horizon, tame.resources))
    assert (plan.expected_use <= tame.limits * (1 + 1e-6)).all()
    assert plan.gap <= 1e-6 if plan.status is Status.OPTIMAL else plan.note


@both
def test_room_that_rounding_hides_proves_nothing(planner):
    """Action 1 is within both limits. The first leaves it a room that is lost in the rounding of 1e12."""
    agent = AgentModel(np.ones((1, 3, 1)), [[0, 1, 0]], [[[1e12, 2], [1e12 + 1.5, 1], [1e12 + 10, -1000]]])
    steady = AgentModel(np.ones((1, 1, 1)), [[0]], [[[1e12, 0]]])
    plan = planner.plan(Problem([agent, steady], 1, [Instantaneous("p", 2e12 + 1.5), Instantaneous("q", 1)]))
    assert plan.expected_value == pytest.approx(1)


def batteries_without_room():
    """At most steps the limits are what the cars use if all wait, so none charges unless another gives."""
    problem = make_problem("charging", n_agents=8, discharging=0.5)
    limits = np.where(np.arange(len(problem.limits)) % problem.horizon < 6, 20.0, 0.0)
    return problem.with_resources(problem.constraints.resources_at(limits))


@pytest.mark.parametrize("first_strides", [False, True])
def test_limits_without_room_do_not_make_it_tail_off(first_strides, monkeypatch):
    if first_strides:
        monkeypatch.setattr(column_solver, "_MANY_CONSTRAINTS", 0)
    problem = batteries_without_room()
    plan, exact = ColumnGeneration().plan(problem), CMDP().plan(problem)
    assert (plan.status, exact.note) == (Status.OPTIMAL, "")
    assert plan.expected_value == pytest.approx(exact.expected_value, rel=2e-6)


def test_a_stall_is_named(monkeypatch):
    monkeypatch.setattr(column_solver, "_STALL", (1, 0.0))
    plan = ColumnGeneration().plan(batteries_without_room())
    assert (plan.status, plan.note) == (Status.CONVERGED, "the gap hardly narrowed in 1 iterations")
    assert plan.expected_value < plan.bound


def test_every_thread_that_ran_highs_resets_its_scheduler(monkeypatch):
    """On Windows, a thread that ends without doing so hangs."""
    calls = []
    monkeypatch.setattr(highspy.Highs, "run", lambda *_: calls.append(("run", threading.get_ident())))
    monkeypatch.setattr(
        highspy.Highs, "resetGlobalScheduler", lambda *_: calls.append(("reset", threading.get_ident()))
    )
    highs.run_interruptibly(highs.new_solver(), Clock())
    assert calls == [("run", calls[0][1]), ("reset", calls[0][1])]
    assert calls[0][1] != threading.get_ident()


@both
def test_once_there_is_a_plan_no_later_stop_loses_it(planner):
    problem, values = either_fuel(), []
    for polls in itertools.count():
        clock = Countdown(polls)
        try:
            plan = planner._plan(problem, clock)
        except NoPlanError:
            assert not values
            continue
        values.append(plan.expected_value)
        assert (plan.expected_use <= 28 + 1e-6).all()
        assert plan.bound >= 84 - 1e-6
        assert plan.status is Status.TIME_LIMIT or plan.expected_value == pytest.approx(84)
        if clock.left >= 0:
            break
    assert len(values) > 1
    assert plan.status is Status.OPTIMAL


@both
def test_limits_made_reachable_always_have_a_plan(planner):
    solver = planner.solver_for(either_fuel())
    for clock, total in ((Clock(0), 50), (Clock(), 40)):
        limits = solver.feasibility.reachable(np.full(6, 10.0), np.ones(6), clock)
        assert limits.sum() == pytest.approx(3 * total)
        assert (solver.solve(limits, Clock(0)).policies.expected_use <= limits + 1e-6).all()


def test_a_cancelled_solve_spoils_no_later_one(monkeypatch):
    problem = make_problem("tcl", n_agents=4, horizon=12)
    solver, statuses, run = CMDP().solver_for(problem), [], highs.run_interruptibly

    def cancel_the_first(lp, clock):
        statuses.append(run(lp, clock if statuses else Countdown(0)))
        clock.interrupted = len(statuses) == 1
        return statuses[-1]

    monkeypatch.setattr(highs, "run_interruptibly", cancel_the_first)
    assert (solver.solve(problem.limits, Clock()).policies.expected_use <= problem.limits + 1e-6).all()
    solution = solver.solve(problem.limits, Clock())
    assert (statuses[1:], solution.status, solution.note) == (["kOptimal"], Status.OPTIMAL, "")


def test_when_highs_fails_cmdp_returns_the_plan_of_column_generation(monkeypatch):
    monkeypatch.setattr(highs, "run", lambda *_: None)
    plan = CMDP().plan(either_fuel())
    assert (plan.status, plan.expected_value) == (Status.OPTIMAL, pytest.approx(84))
    assert "HiGHS failed" in plan.note


def test_when_no_master_can_be_solved_there_is_a_plan_or_a_failed_search(monkeypatch):
    monkeypatch.setattr(BlockLP, "solve", lambda *_: None)
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
    plan = ColumnGeneration().plan(Problem([lamp] * 4, 1, [Instantaneous("oil", 3)]))
    assert (plan.status, plan.expected_value) == (Status.CONVERGED, pytest.approx(3))
    assert "HiGHS failed" in plan.note
    with pytest.raises(NoPlanError, match=r"the search .* neither a plan nor a proof"):
        ColumnGeneration().plan(either_fuel())
