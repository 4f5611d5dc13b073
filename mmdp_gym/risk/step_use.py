"""What the agents may use in each step, of the resources that are limited per step.

The distinct amounts in one step of one set of tables are the support of an agent's use, and a forward pass tallies the
chance of each. Supports depend on the agents alone, so they are worked out once.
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


class Supports(NamedTuple):
    """For one resource. Support `i` is `amounts[edges[i] : edges[i + 1]]`."""

    amounts: Floats
    edges: Ints
    first: Ints
    """For each type, its support in step 0."""
    stride: Ints
    """For each type, 1 if it has a support for each step, and 0 if one serves for all."""
    largest: Ints
    """For each type, the most amounts in any step."""
    unit: float
    """What all amounts are multiples of; 0 if there is nothing."""


class StepUse(NamedTuple):
    """The chances of one resource's amounts in one step."""

    resource: int
    step: int
    supports: Supports
    starts: Ints
    """For each cohort, where its support starts."""
    chances: Floats
    slot_edges: Ints

    def outcomes(self, sizes: Ints) -> Outcomes:
        """For cohorts of those sizes."""
        return Outcomes.of(self.supports.amounts, self.starts, self.chances, self.slot_edges, sizes)


_known: WeakKeyDictionary[Roster, tuple[Ints, list[Supports]]] = WeakKeyDictionary()


def step_uses(policies: Policies) -> Iterator[list[StepUse]]:
    """A few steps at a time. Each list is valid only until the next is asked for."""
    from mmdp_gym.kernels.occupancy import Tallies

    problem = policies.problem
    types = policies.cohort_types
    resources = np.flatnonzero(~problem.constraints.cumulative).tolist()
    if not resources:
        return
    if problem.roster not in _known:
        _known[problem.roster] = _all_supports(problem)
    amount_indices, all_supports = _known[problem.roster]
    chosen = [all_supports[resource] for resource in resources]
    edges = offsets([supports.largest[types] for supports in chosen])
    amount_indices = amount_indices if len(resources) == len(amount_indices) else amount_indices[resources]
    tallies = Tallies(amount_indices, edges[:-1].reshape(len(chosen), -1), int(edges[-1]))
    for first_step, chances in policies.step_chances(tallies):
        steps = np.arange(first_step, first_step + len(chances))
        uses = []
        for index, (resource, supports) in enumerate(zip(resources, chosen, strict=True)):
            slot_edges = edges[index * len(types) : (index + 1) * len(types) + 1]
            starts = _support_starts(supports, types, steps)
            for step, row, own in zip(steps.tolist(), chances, starts, strict=True):
                uses.append(StepUse(resource, step, supports, own, row, slot_edges))
        yield uses


def _support_starts(supports: Supports, types: Ints, steps: Ints) -> list[Ints]:
    first, stride = supports.first[types], supports.stride[types]
    if not stride.any():
        return [supports.edges[first]] * len(steps)
    return list(supports.edges[first + stride * steps[:, None]])


def _all_supports(problem: Problem) -> tuple[Ints, list[Supports]]:
    """The index in its support of each entry of `Tables.use`, and each resource's supports."""
    from mmdp_gym.kernels.outcomes import number_within_segments

    tables = problem.roster.tables
    table_of = problem.roster.table_of
    steps = tables.steps[:, CONSUMPTION]
    segment_edges = offsets(np.repeat(tables.pairs, steps))
    first = offsets(steps)[:-1]
    amount_indices = np.empty(problem.tables.use.shape, np.int32)
    result = []
    for use, own_indices in zip(problem.tables.use, amount_indices, strict=True):
        distinct = np.unique(use)
        codes, edges = number_within_segments(distinct.searchsorted(use), len(distinct), segment_edges, own_indices)
        largest = np.maximum.reduceat(np.diff(edges), first)
        by_type = first[table_of], np.minimum(steps[table_of] - 1, 1), largest[table_of]
        result.append(Supports(distinct[codes], edges, *by_type, common_unit(distinct, _MAX_MULTIPLES)))
    return amount_indices, result
