"""The amounts of one resource that each type of agent can use, numbered so that a kernel can tally their chances.

Each type has a ladder of its own, so one large user does not coarsen the others. For a per-step limit the rungs are
simply its distinct amounts. For a budget they must add up over the steps, and so lie on a grid.
"""

from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent_tables import CONSUMPTION
from mmdp_gym.model.lattice import Grid
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import PolicyTables
from mmdp_gym.plans.policies import Policies

_MOST_FLOATS = 2**24
_MOST_PRODUCTS = 4e9
_FEWEST_RUNGS, _MOST_RUNGS = 16, 2**14


class Ladder(NamedTuple):
    resource: int
    rungs: Ints
    """For each entry of the resource's row in `Tables.use`."""
    amounts: Floats
    """`(types, rungs)`: what each rung stands for, in a step or, for a budget, in all steps together."""
    exact: bool
    """False if amounts had to be rounded up."""

    def chances(self, problem: Problem, types: Ints, policies: PolicyTables) -> Floats:
        """`(cohorts, the resource's constraints, rungs)`: the distribution of use of one member of each cohort."""
        from mmdp_gym.kernels.occupancy import episode_distributions, step_distributions

        arguments = problem.tables, problem.horizon, types, policies, self.rungs
        if problem.is_budget[self.resource]:
            return episode_distributions(*arguments)[:, None]
        return step_distributions(*arguments)


def affordable_ladder(policies: Policies, resource: int) -> Ladder:
    """The finest ladder that keeps each array near 128 MB, and the work near a second."""
    problem = policies.problem
    most = _MOST_FLOATS / problem.horizon / len(policies.cohort_sizes)
    if problem.is_budget[resource]:
        successors = len(problem.tables.probability) / len(problem.tables.starts)
        products = len(policies.entries) * successors * problem.horizon / 2
        most = min(most, _MOST_FLOATS / problem.horizon / problem.type_shapes[:, 0].max(), _MOST_PRODUCTS / products)
    rounded = int(max(min(most / 2, _MOST_RUNGS / problem.horizon), _FEWEST_RUNGS))
    return ladder_of(policies, resource, int(np.clip(most, _FEWEST_RUNGS, _MOST_RUNGS)), rounded)


def ladder_of(policies: Policies, resource: int, most_exact: int, most_rounded: int) -> Ladder:
    """For what `policies` can reach: exact if that takes at most `most_exact` rungs a step, else `most_rounded`."""
    problem = policies.problem
    use, steps = problem.tables.use[resource], problem.horizon if problem.is_budget[resource] else 1
    if (shared := Grid.of(use, min(most_exact, _FEWEST_RUNGS), 0.0)).exact:  # the usual case, and much the quickest
        rungs = shared.levels(use)
        amounts = np.arange(steps * rungs.max() + 1) * shared.unit
        return Ladder(resource, rungs, np.tile(amounts, (len(problem.types), 1)), True)

    ladders = [
        _own_ladder(np.where(own <= top, own, 0.0), bool(problem.is_budget[resource]), most_exact, most_rounded)
        for own, top in zip(
            np.split(use, problem.roster.tables.edges[1:-1, CONSUMPTION]), _tops(policies, resource), strict=True
        )
    ]
    ladder_rungs, ladder_amounts, exact = zip(*ladders, strict=True)
    rungs = np.concatenate(ladder_rungs)
    ladder_amounts = tuple(ladder_amounts[table] for table in problem.roster.table_of)
    numbers = np.arange(steps * rungs.max() + 1)
    if problem.is_budget[resource]:
        return Ladder(
            resource, rungs, np.outer([own[-1] / max(1, len(own) - 1) for own in ladder_amounts], numbers), all(exact)
        )
    return Ladder(resource, rungs, np.array([own.take(numbers, mode="clip") for own in ladder_amounts]), all(exact))


def _tops(policies: Policies, resource: int) -> Floats:
    """For each type, the most that it ever uses in one step."""
    from mmdp_gym.kernels.occupancy import extreme_use

    tables, types = policies.problem.tables, policies.cohort_types
    by_step, _ = extreme_use(tables, policies.problem.horizon, types, policies.packed, tables.use[resource])
    tops = np.zeros(len(policies.problem.roster.tables))
    np.maximum.at(tops, policies.problem.roster.table_of[types], by_step.max(axis=1))
    return tops


def _own_ladder(use: Floats, evenly_spaced: bool, most_exact: int, most_rounded: int) -> tuple[Ints, Floats, bool]:
    if not evenly_spaced and len(distinct := np.unique(use)) <= most_exact:
        return distinct.searchsorted(use), distinct, True
    grid = Grid.of(use, most_exact, float(use.max()) / most_rounded)
    rungs = grid.levels(use)
    return rungs, np.arange(rungs.max() + 1, dtype=np.float64) * grid.unit, grid.exact
