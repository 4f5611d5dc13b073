"""The best plan in which every agent follows one table, by trying them all. Only a tiny problem allows that.

There it is worth having: with a few large users, a better plan may need all of them to change at once.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.chance.direct.settings import SETTINGS
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.plans.policies import Policies

# Exact risk adds in another order, so a plan must be this far inside alpha to be sure to pass.
_ORDER_OF_SUMS = 1e-12


class _Options(NamedTuple):
    """A type's tables: for each distribution of use, the one that earns most."""

    choices: Ints
    values: Floats
    chances: Floats


def best_unmixed(team: TimeExpandedGraph, chance: ChanceConstraints) -> Policies | None:
    """None if there are too many plans, or if none is within alpha."""
    problem, constraints = team.problem, team.problem.constraints
    if problem.n_agents > SETTINGS.enumerated_agents:
        return None
    by_type = [_options(team, g) for g in range(len(problem.types))]
    agents = [options for g in problem.type_of if (options := by_type[g])]
    n_plans = math.prod(len(options.values) for options in agents)
    if len(agents) < problem.n_agents or n_plans * len(constraints.weights) > SETTINGS.enumerated_plans:
        return None

    within, sums = np.ones(n_plans, np.bool_), np.zeros((len(constraints.weights), n_plans))
    alphas = np.broadcast_to(chance.alpha, len(constraints)) * (1 - _ORDER_OF_SUMS)
    for c in np.flatnonzero(chance.at_risk).tolist():
        if (risks := _risks(team, agents, c)) is None:
            return None
        within &= constraints.weights @ risks <= alphas[c]
        sums += risks
    if chance.joint:
        within &= constraints.weights @ np.minimum(sums, 1) <= alphas[0]
    if not within.any():
        return None
    values = reduce(np.add.outer, [options.values for options in agents])
    best = np.unravel_index(np.where(within, values.ravel(), -np.inf).argmax(), values.shape)
    return team.unmixed(np.array([options.choices[table] for options, table in zip(agents, best, strict=True)]))


def _options(team: TimeExpandedGraph, g: int) -> _Options | None:
    first, last = team.graphs.first_node[g : g + 2]
    n_arcs = np.diff(team.graphs.first_arc[first : last + 1])
    most_tables = min(SETTINGS.enumerated_tables, SETTINGS.enumerated_plans / 4 / team.amounts.shape[1])
    if np.log(n_arcs).sum() > math.log(most_tables):
        return None
    free = np.flatnonzero(n_arcs > 1)
    choices = np.zeros((n_arcs.prod(), team.n_nodes.max()), np.int32)
    choices[:, free] = list(np.ndindex(*n_arcs[free]))
    values, chances = team.follow(np.full(len(choices), g), choices)
    best_first = np.argsort(-values, kind="stable")
    kept = best_first[np.unique(chances[best_first], axis=0, return_index=True)[1]]
    return _Options(choices[kept], values[kept], chances[kept])


def _risks(team: TimeExpandedGraph, agents: list[_Options], c: int) -> Floats | None:
    """`(scenarios, plans)`: the probability of violating constraint `c`. None if the team has too many totals."""
    thresholds, amounts, chances = team.problem.constraints.thresholds[:, c], [], []
    for g, options in zip(team.problem.type_of, agents, strict=True):
        slots = np.arange(*team.edges[g, c : c + 2])
        slots = slots[options.chances[:, slots].any(axis=0)]
        amounts.append(team.amounts[g, slots])
        chances.append(options.chances[:, slots])
    if len(thresholds) * math.prod(max(own.shape) for own in chances) > 4 * SETTINGS.enumerated_plans:
        return None
    # It starts with an axis for each agent's amounts, and each in turn is replaced by one for that agent's tables.
    risks = np.less.outer(thresholds, reduce(np.add.outer, amounts)).astype(np.float64)
    for own in chances:
        risks = np.tensordot(risks, own, axes=(1, 1))
    by_plan: Floats = risks.reshape(len(thresholds), -1)
    return by_plan
