"""The arbiter, against closed forms and against enumeration of the whole team's states."""

import itertools
import math
import pickle
import signal
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from mmdp_gym import (
    AgentModel,
    Budget,
    InfeasibleError,
    InputError,
    Instantaneous,
    Problem,
    Status,
    Uncertain,
    evaluate,
)
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Arbiter, ColumnGeneration
from mmdp_gym.runtime import progress
from support import dense, random_problem, reference_problem

START = {"time": 0, "states": [0, 0, 0]}


def machine(rewards, use):
    """One state. `rewards` is `([T,] A)`, and `use` is `(A,)` or `(A, k)`."""
    return AgentModel(np.ones((1, len(use), 1)), np.expand_dims(rewards, -2), [use])


def one_episode(problem):
    return evaluate(Arbiter().plan(problem), episodes=2)


def enumerated(problem, choices):
    """The best expected return among the team's `choices(t, states, used)` that never violate; -inf if all may."""
    tables = [dense(agent, problem.horizon) for agent in problem.agents]
    constraints = problem.constraints
    limits = constraints.lowest[constraints.index]

    def mean(chances, value_of):
        outcomes = itertools.product(*map(np.flatnonzero, chances))
        return sum(
            math.prod(p[s] for p, s in zip(chances, states, strict=True)) * value_of(states) for states in outcomes
        )

    def worth(t, states, used, actions):
        moves, rewards, uses, allowed = (
            [table[part][t, s, a] for table, s, a in zip(tables, states, actions, strict=True)] for part in range(4)
        )
        total = sum(uses) + used
        is_judged = ~constraints.cumulative | (t == problem.horizon - 1)
        if not all(allowed) or (is_judged & (total > limits[t])).any():
            return -np.inf
        return sum(rewards) + mean(moves, lambda after: value(t + 1, after, tuple(total * constraints.cumulative)))

    @cache
    def value(t, states, used):
        return (
            max(worth(t, states, used, actions) for actions in choices(t, states, used)) if t < problem.horizon else 0
        )

    starts = [agent.initial_distribution for agent in problem.agents]
    return mean(starts, lambda states: value(0, states, (0.0,) * len(problem.resources)))


def exact_value(controller):
    return enumerated(controller.problem, lambda t, states, used: [controller({"time": t, "states": states}, used)])


def central_optimum(problem):
    return enumerated(problem, lambda *_: itertools.product(*(range(agent.n_actions) for agent in problem.agents)))


@pytest.mark.parametrize("scenarios", [0, 3])
@pytest.mark.parametrize("min_use", [0, -2])
@pytest.mark.parametrize("free_action", [True, False])
def test_no_episode_violates_a_limit_unless_the_note_warns(scenarios, min_use, free_action):
    promised = 0
    for seed in range(25):
        settings = {"scenarios": scenarios, "min_use": min_use, "free_action": free_action}
        problem = random_problem(seed, max_agents=3, max_horizon=3, max_states=3, **settings)
        can_abstain = free_action and (problem.constraints.lowest >= 0).all()
        try:
            controller = Arbiter().plan(problem)
        except InfeasibleError:
            assert central_optimum(problem) == -np.inf
            continue
        assert not (can_abstain and controller.note)
        if not controller.note:
            assert exact_value(controller) > -np.inf, seed
            promised += 1
    assert promised >= 2


def test_it_comes_close_to_the_best_central_controller():
    earned = possible = 0
    for seed in range(40):
        problem = random_problem(seed, max_agents=3, max_horizon=3, max_states=2)
        idle = enumerated(problem, lambda *_, n=problem.n_agents: [(0,) * n])
        earned += exact_value(Arbiter().plan(problem)) - idle
        possible += central_optimum(problem) - idle
    assert 0.93 * possible <= earned <= possible + 1e-9


def test_the_list_is_ranked_by_gain_per_unit_and_skips_what_does_not_fit():
    agents = [machine([0, 4, 5], [0, 1, 2]), machine([0, 9], [0, 3]), machine([0, 2], [0, 1]), machine([1, 0], [0, 1])]
    controller = Arbiter().plan(Problem(agents, 1, [Instantaneous("p", 3)]))
    observation = {"time": 0, "states": [0] * 4}
    assert controller.ranking(observation) == [
        (0, 1, 4, 4, True),
        (1, 1, 9, 3, False),
        (2, 1, 2, 2, True),
        (0, 2, 5, 1, True),
    ]
    assert controller(observation).tolist() == [2, 0, 1, 0]


def test_an_agent_that_can_wait_for_free_room_does():
    def job(reward, last_step):
        allowed = np.ones((2, 2, 2))
        allowed[:, 1, 1] = allowed[last_step + 1 :, :, 1] = 0
        return AgentModel([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[0, reward], [0, 0]], [[0, 1], [0, 1]], 0, allowed)

    problem = Problem([job(10, last_step=1), job(1, last_step=0)], 2, [Instantaneous("p", [1, 2])])
    assert one_episode(problem).mean_return == 11


@pytest.mark.parametrize(
    ("rewards", "best"), [([1, 10], 105), ([10, 1], 105), ([1, 1], 15), ([1, 2, 3], 40), ([3, 2, 1], 40)]
)
def test_a_budget_is_spent_to_the_end_and_where_it_earns_most(rewards, best):
    lamp = machine([[0, reward] for reward in rewards], [0, 1])
    assert one_episode(Problem([lamp] * 10, len(rewards), [Budget("oil", 15)])).mean_return == best


def test_a_budget_keeps_back_what_mandatory_load_may_need():
    load = AgentModel(np.full((2, 1, 2), 0.5), [[0], [0]], [[0], [2]])
    controller = Arbiter().plan(Problem([machine([[0, 3], [0, 2], [0, 1]], [0, 1]), load], 3, [Budget("oil", 5)]))
    assert controller.note == ""
    assert exact_value(controller) == pytest.approx(central_optimum(controller.problem))


def test_a_generator_runs_for_the_sake_of_others_as_far_as_its_fuel_goes():
    generator, lamp = machine([0, -1], [[0, 0], [-2, 1]]), machine([0, 5], [[0, 0], [1, 0]])
    report = one_episode(Problem([generator] * 3 + [lamp] * 6, 2, [Instantaneous("power", 0), Instantaneous("gas", 2)]))
    assert (report.mean_return, report.any_violation_frequency) == (2 * (4 * 5 - 2), 0)


def test_agents_that_must_use_one_resource_or_another_are_spread_over_both():
    either = machine([0, 1], [[1, 0], [0, 1]])
    report = one_episode(Problem([either] * 40, 3, [Instantaneous("p", 28), Instantaneous("q", 28)]))
    assert (report.mean_return, report.any_violation_frequency) == (3 * 28, 0)


def test_it_keeps_the_lowest_scenario_and_does_its_best_in_a_hopeless_one():
    lamps = [machine([0, 1], [0, 1])] * 5
    report = one_episode(Problem(lamps, 2, [Uncertain("p", [[4, 1], [2, 5], [0, 0]], [1, 1, 0])]))
    assert (report.mean_return, report.any_violation_frequency) == (2 + 1, 0)

    controller = Arbiter().plan(Problem(lamps, 2, [Uncertain("p", [[4, -1], [2, 5]])]))
    assert "limit of -1 on p at step 1" in controller.note
    assert evaluate(controller, episodes=2).mean_return == 2
    with pytest.raises(InfeasibleError, match="p at step 1"):
        Arbiter().plan(Problem(lamps, 2, [Instantaneous("p", [4, -1])]))


def test_room_that_no_use_fits_into_is_not_counted_on():
    """The LP fits all 3 jobs into the last two steps, where they earn more. But only 2 fit, so one must not wait."""
    rewards = np.zeros((3, 2, 2))
    rewards[:, 0, 1] = 9, 10, 10
    job = AgentModel([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], rewards, [[0, 10], [0, 0]], allowed=[[1, 1], [1, 0]])
    assert one_episode(Problem([job] * 3, 3, [Instantaneous("p", 19)])).mean_return == 29


def test_many_small_agents_earn_nearly_the_value_in_expectation():
    problem = make_problem("advertising", n_agents=2000, horizon=20)
    report, bound = evaluate(Arbiter().plan(problem), episodes=100), ColumnGeneration().plan(problem).expected_value
    assert report.any_violation_frequency == 0
    assert 0.97 * bound < report.mean_return < bound + 4 * report.return_standard_error


def test_the_published_value_on_a_reference_instance():
    report = evaluate(Arbiter().plan(reference_problem("tcl-10-24")), episodes=4000)
    assert report.any_violation_frequency == 0
    assert report.mean_return == pytest.approx(-117, abs=1 + 4 * report.return_standard_error)


@pytest.mark.parametrize("domain", ["maze", "advertising"])
def test_calls_and_batches_and_copies_all_act_alike(domain):
    problem = make_problem(domain, n_agents=6, horizon=10)
    controller = Arbiter().plan(problem)
    batched = evaluate(controller, episodes=20)
    assert batched.centralised
    for policy in (lambda observation: controller(observation), pickle.loads(pickle.dumps(controller))):
        assert evaluate(policy, problem, episodes=20).mean_return == pytest.approx(batched.mean_return)


def test_it_takes_over_an_episode_only_if_told_what_was_used():
    problem = Problem([machine([0, 1], [0, 1])] * 3, 4, [Budget("oil", 7)])
    controller, env = Arbiter().plan(problem), gym.make("mmdp_gym/Problem-v0", problem=problem)
    env.reset(seed=0)
    env.step([1, 1, 1])
    observation, *_, info = env.step([1, 1, 1])
    with pytest.raises(InputError, match="cumulative_use"):
        controller(observation)
    spent = controller(observation, info["cumulative_use"]).sum()
    assert sum(request.granted for request in controller.ranking(observation)) == spent
    assert spent + controller({"time": 3, "states": [0, 0, 0]}).sum() == 1


@pytest.mark.parametrize(
    ("observation", "message"),
    [([0, 0, 0], "a dict"), (START | {"time": 2}, "time is 2"), (START | {"states": [0, 0, 7]}, "agent 2")],
)
def test_a_bad_observation_is_named(observation, message):
    controller = Arbiter().plan(Problem([machine([0, 1], [0, 1])] * 3, 2, [Instantaneous("p", 1)]))
    with pytest.raises(InputError, match=message):
        controller(observation)


def test_it_refuses_a_team_of_another_shape():
    with pytest.raises(InputError, match="3 agents"):
        evaluate(Arbiter().plan(make_problem("tcl", n_agents=3)), make_problem("tcl", n_agents=4))


def test_a_search_that_is_stopped_still_keeps_the_limits():
    problem, press_once = make_problem("tcl"), cache(lambda: signal.raise_signal(signal.SIGINT))
    with progress.listening(lambda *_: press_once()):
        interrupted = Arbiter().plan(problem)
    for controller, status in (
        (interrupted, Status.INTERRUPTED),
        (Arbiter(time_limit=0).plan(problem), Status.TIME_LIMIT),
    ):
        assert controller.status is status
        assert evaluate(controller, episodes=100).any_violation_frequency == 0
