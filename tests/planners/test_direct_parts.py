"""Direct's kernels and the bound, each against enumeration or a closed form."""

import itertools

import numpy as np
import pytest
from scipy import stats

from brute_force import deterministic_tables, trajectories
from mmdp_gym import AgentModel, Budget, Instantaneous, Problem
from mmdp_gym.planners import Direct
from mmdp_gym.planners.chance.bound import highest_mean
from mmdp_gym.planners.chance.direct.discretisation import discretisations_for
from mmdp_gym.planners.chance.direct.settings import GraphSettings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.planners.chance.limit_search import plan_at_rest
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from support import random_agent, random_problem


def graph_of(problem):
    rest = plan_at_rest(Pricer(problem))
    return TimeExpandedGraph(problem, rest, Clock(), GraphSettings()), rest


@pytest.mark.parametrize("kind", [Instantaneous, Budget])
def test_a_response_is_the_best_or_under_a_budget_no_worse(kind):
    rng, gains = np.random.default_rng(0), []
    for _ in range(10):
        agent = random_agent(rng, 3, 1, max_states=2, max_actions=2, min_use=-1)
        problem = Problem([agent], 3, [kind("r", 9)])
        team, tables = graph_of(problem)[0], deterministic_tables(agent, 3)
        choices = np.concatenate([team.choices_of(Policies.from_tables(problem, [0], [table])) for table in tables])
        types, costs = np.zeros(len(tables), np.int64), np.tile(3 * rng.random(team.amounts.shape), (len(tables), 1))

        values, chances = team.follow(types, choices)
        assert values == pytest.approx([trajectories(problem, agent, table)[0] for table in tables])
        before = values - chances @ costs[0]
        values, chances = team.follow(types, team.respond(types, costs, choices))
        after = values - chances @ costs[0]
        assert (after >= (before if kind is Budget else before.max()) - 1e-12).all()
        gains += list(after - before)
    assert np.mean(gains) > 0.1


@pytest.mark.parametrize("seed", range(8))
def test_slopes_are_the_risk_given_one_agents_use(seed):
    problem = random_problem(seed, max_agents=4, kinds=(Instantaneous,), scenarios=3, min_use=-1, free_action=False)
    (team, rest), chance, types = graph_of(problem), Direct()._chance(problem), problem.type_of.astype(np.int64)
    choices = team.respond(types, np.zeros((len(types), team.amounts.shape[1])), team.choices_of(rest)[types])
    chances, constraints = team.follow(types, choices)[1], problem.constraints
    grid = discretisations_for(team, chance, 1e8, GraphSettings())[1]
    slopes = grid.slopes(np.arange(len(types)), types, chances, constraints.weights)

    for c, limits in enumerate(constraints.scenarios.T):
        slots = [np.arange(*team.edges[g, c : c + 2]) for g in types]
        given, risk = [np.zeros(team.amounts.shape[1]) for _ in types], 0.0
        for picked in itertools.product(*slots):
            broken = constraints.weights @ (team.amounts[types, picked].sum() > limits)
            each = chances[:, picked].diagonal()
            risk += broken * each.prod()
            for agent, slot in enumerate(picked):
                given[agent][slot] += broken * np.delete(each, agent).prod()
        assert constraints.weights @ grid.scenario_risks()[:, c] == pytest.approx(risk, abs=1e-9)
        for agent in np.flatnonzero(~chance.background.is_fixed[types]):
            own = given[agent][slots[agent]]
            assert slopes[agent, slots[agent]] == pytest.approx(own - own[0], abs=1e-6)


@pytest.mark.parametrize("amounts", [(0, 1), (0, 1, 2), (0, 1, np.e)], ids=str)
@pytest.mark.parametrize("alpha", [0.2, 0.05, 1e-3])
def test_the_highest_mean_is_that_of_certain_agents_and_a_few_gamblers(amounts, alpha):
    """Gamblers who use the most with a small chance, on top of a total that just fits, gain the most mean."""
    agent, top = AgentModel(np.ones((1, len(amounts), 1)), [amounts], [amounts]), amounts[-1]
    highest = highest_mean(Direct(alpha)._chance(Problem([agent] * 1000, 1, [Instantaneous("r", 100)])))[0]
    gamblers = np.arange(1, 900)
    chance = 1 - (1 - alpha) ** (1 / gamblers)
    assert stats.binom.sf(0, gamblers, chance) == pytest.approx(alpha)
    attained = 100 + (gamblers * chance * top).max()
    assert attained <= highest
    if len(amounts) == 2:
        assert highest - 100 == pytest.approx(attained - 100, rel=1e-3)
    elif alpha < 1 / 8:
        assert highest - 100 < 2.5 * alpha * top
