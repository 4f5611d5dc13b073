"""What Direct's searches earn together, and what is left when one of them fails or does not fit."""

import tracemalloc

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, Status, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.experiments.benchmark.suite import read_references
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Direct, Dynamic, Hoeffding
from mmdp_gym.planners.chance.direct import portfolio
from mmdp_gym.planners.chance.direct.settings import GraphSettings, Settings
from mmdp_gym.runtime.clock import Clock

SEARCHES = portfolio.Restarting, portfolio.Mixing, portfolio.Relaxing, portfolio.Preallocating


def houses():
    return make_problem("tcl", n_agents=4, horizon=8)


@pytest.mark.parametrize(
    ("name", "direct_loss", "dynamic_loss"),
    [("lottery-8", 1e-3, 0.34), ("tcl-10", 0.03, 2.4), ("maze-10", 0.005, 0.09), ("advertising-1000", 1e-3, 1e-3)],
)
def test_values_stay_near_the_best_known(name, direct_loss, dynamic_loss):
    instance, reference = INSTANCES[name], read_references()[name]
    options = {"alpha": instance.alpha, "joint": instance.joint}
    for planner, loss in (Direct(restarts=6, **options), direct_loss), (Dynamic(**options), dynamic_loss):
        value = planner.plan(make_problem(name)).expected_value
        assert reference.best_known - loss * abs(reference.best_known) <= value <= reference.bound


def test_an_unaffordable_action_takes_no_memory():
    moves = [[[0.7, 0.3], [0.9, 0.1], [1, 0]], [[0, 1], [0.5, 0.5], [1, 0]]]
    agent = AgentModel(moves, [[1, 1, 1], [0, 0, 0.5]], [[0, 0.01, 5000]] * 2)
    problem = Problem([agent] * 3, 5, [Budget("money", 100)])
    least = Dynamic().plan(problem).expected_value
    tracemalloc.start()
    plan, (_, peak) = Direct().plan(problem), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert plan.expected_value >= least
    assert "would not fit" not in plan.note
    assert "failed" not in plan.note
    assert peak < 200e6


@pytest.mark.filterwarnings("error")
def test_an_infinite_budget_is_no_limit():
    agents = [AgentModel(np.ones((1, 2, 1)), [[0, gain]], [[[0, 0], [cost, 1]]]) for gain, cost in ((1, 0), (2, 3))]
    plan = Direct(0.05).plan(Problem(agents, 2, [Budget("money", np.inf), Instantaneous("crew", 1)]))
    # In each step the better agent always works, and the other does so alpha of the time.
    assert plan.expected_value == pytest.approx(2 * (2 + 0.05), rel=1e-4)


def test_a_lack_of_time_is_not_blamed_on_the_size():
    plan = Direct(time_limit=0).plan(houses())
    assert (plan.status, plan.note) == (Status.TIME_LIMIT, "")


def test_what_does_not_fit_is_left_out_with_a_note():
    plan = Direct()._plan_with(Settings(graph=GraphSettings(max_graph_entries=100)), houses(), Clock())
    assert plan.note.startswith("annealing would not fit")
    assert plan.expected_value >= max(one.plan(houses()).expected_value for one in (Dynamic(), LDDGAPS(gap=0.2)))


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("time_limit", [None, 1e6])
def test_a_search_that_runs_out_of_memory_loses_no_plan(search, time_limit, monkeypatch):
    def step(*_):
        raise MemoryError

    monkeypatch.setattr(search, "next_steps", lambda *_: [step])
    plan = Direct(restarts=0, time_limit=time_limit).plan(houses())
    assert "MemoryError" in plan.note
    assert exact_risk(plan).probability.max() <= 0.05
    assert plan.expected_value >= Dynamic().plan(houses()).expected_value


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("time_limit", [None, 1e6])
def test_a_bug_in_a_search_is_raised(search, time_limit, monkeypatch):
    def step(*_):
        raise IndexError("a bug")

    monkeypatch.setattr(search, "next_steps", lambda *_: [step])
    with pytest.raises(IndexError, match="a bug"):
        Direct(restarts=0, time_limit=time_limit).plan(houses())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "planner", [Direct(restarts=0), Dynamic(), Hoeffding(), ColumnGeneration()], ids=lambda one: one.name
)
@pytest.mark.parametrize("resource", [Instantaneous("power", np.inf), Budget("money", np.inf), Budget("money", 1)])
def test_without_rewards_any_plan_is_optimal(planner, resource):
    idle = AgentModel(np.ones((1, 2, 1)), [[0, 0]], [[0, 1]])
    plan = planner.plan(Problem([idle] * 2, 3, [resource]))
    assert (plan.status, plan.expected_value, plan.gap, plan.note) == (Status.OPTIMAL, 0, 0, "")
