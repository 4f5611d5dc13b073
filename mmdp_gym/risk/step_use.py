"""What the agents may use in each step, of the resources that are limited per step.

The distinct amounts in one step of one set of tables are the rungs of a ladder, and a forward pass tallies the chance
of each rung. Ladders depend on the agents alone, so they are worked out once.
"""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.model.agent_tables import CONSUMPTION
from mmdp_gym.model.lattice import common_unit
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.roster import Roster
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.grids import Outcomes

# A unit for all amounts may be finer than any grid, since what an agent is sure to use needs no levels.
_MAX_MULTIPLES = 2**22


class Ladders(NamedTuple):
    """For one resource. Ladder `i` is `amounts[edges[i] : edges[i + 1]]`."""

    amounts: Floats
    edges: Ints
    first: Ints
    """For each type, its ladder in step 0."""
    stride: Ints
    """For each type, 1 if it has a ladder for each step, and 0 if one serves for all."""
    heights: Ints
    """For each type, the most rungs in any step."""
    unit: float
    """What all amounts are multiples of; 0 if there is nothing."""


class StepUse(NamedTuple):
    """The chances of one resource's rungs in one step."""

    resource: int
    step: int
    ladders: Ladders
    starts: Ints
    """For each cohort, where its ladder starts."""
    chances: Floats
    slot_edges: Ints

    def outcomes(self, sizes: Ints) -> Outcomes:
        """For cohorts of those sizes."""
        return Outcomes.of(self.ladders.amounts, self.starts, self.chances, self.slot_edges, sizes)


_known: WeakKeyDictionary[Roster, tuple[Ints, list[Ladders]]] = WeakKeyDictionary()


def step_uses(policies: Policies) -> Iterator[list[StepUse]]:
    """A few steps at a time. Each list is valid only until the next is asked for."""
    from mmdp_gym.kernels.occupancy import Tallies

    problem, types = policies.problem, policies.cohort_types
    resources = np.flatnonzero(~problem.constraints.cumulative).tolist()
    if not resources:
        return
    if problem.roster not in _known:
        _known[problem.roster] = _all_ladders(problem)
    rungs, all_ladders = _known[problem.roster]
    chosen = [all_ladders[resource] for resource in resources]
    edges = offsets([ladders.heights[types] for ladders in chosen])
    rungs = rungs if len(resources) == len(rungs) else rungs[resources]
    tallies = Tallies(rungs, edges[:-1].reshape(len(chosen), -1), int(edges[-1]))
    for first_step, chances in policies.step_chances(tallies):
        steps, uses = np.arange(first_step, first_step + len(chances)), []
        for index, (resource, ladders) in enumerate(zip(resources, chosen, strict=True)):
            slot_edges = edges[index * len(types) : (index + 1) * len(types) + 1]
            starts = _ladder_starts(ladders, types, steps)
            for step, row, own in zip(steps.tolist(), chances, starts, strict=True):
                uses.append(StepUse(resource, step, ladders, own, row, slot_edges))
        yield uses


def _ladder_starts(ladders: Ladders, types: Ints, steps: Ints) -> list[Ints]:
    first, stride = ladders.first[types], ladders.stride[types]
    if not stride.any():
        return [ladders.edges[first]] * len(steps)
    return list(ladders.edges[first + stride * steps[:, None]])


def _all_ladders(problem: Problem) -> tuple[Ints, list[Ladders]]:
    """The rung of each entry of `Tables.use`, and each resource's ladders."""
    from mmdp_gym.kernels.outcomes import number_within_segments

    tables, table_of = problem.roster.tables, problem.roster.table_of
    steps = tables.steps[:, CONSUMPTION]
    segment_edges, first = offsets(np.repeat(tables.pairs, steps)), offsets(steps)[:-1]
    rungs, result = np.empty(problem.tables.use.shape, np.int32), []
    for use, own_rungs in zip(problem.tables.use, rungs, strict=True):
        distinct = np.unique(use)
        codes, edges = number_within_segments(distinct.searchsorted(use), len(distinct), segment_edges, own_rungs)
        heights = np.maximum.reduceat(np.diff(edges), first)
        by_type = first[table_of], np.minimum(steps[table_of] - 1, 1), heights[table_of]
        result.append(Ladders(distinct[codes], edges, *by_type, common_unit(distinct, _MAX_MULTIPLES)))
    return rungs, result
