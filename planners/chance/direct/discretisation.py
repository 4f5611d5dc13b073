"""The team's use in whole levels, and the risk at each total: what a round of turns works on."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets
from mmdp_gym.model.lattice import Grid, common_unit
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.planners.chance.direct import turn_taking
from mmdp_gym.planners.chance.direct.rounds import Course, Rules, State, take_rounds
from mmdp_gym.planners.chance.direct.settings import GraphSettings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph, TooLargeError
from mmdp_gym.planners.chance.direct.turn_taking import Curves, Headroom, Seating, Totals

# A chance is dropped if it is below this share of its constraint's alpha, divided among the agents.
_NEGLIGIBLE_IF_COARSE, _NEGLIGIBLE_IF_FINE = 1e-3, 1e-9
# A coarser unit is preferred while its mean rounding error is at most this share of the finest unit larger.
_SPARE_ERROR = 0.03


class _Amounts(NamedTuple):
    """What the agents with a choice can use, counted from the middle amount of each, which is usually that of waiting.

    An amount that breaks a limit whatever the others do is cut down to where it nearly does, and marked as
    unaffordable. It must not coarsen the rest.
    """

    extra: Floats
    unaffordable: Bools
    resource: Ints
    """Like `extra` and `unaffordable`, `(types, slots)`. It is -1 for padding, and for agents without a choice."""
    counts: Ints
    """Of each type; 0 if it has no choice."""
    room: Floats
    """`(scenarios, constraints)`, if the load that nobody controls is at its least."""
    typical: Floats
    """By resource, the mean range of an agent's use towards a constraint."""
    work: float
    """Of a round's convolutions, if a typical amount is one level."""


def discretisations_for(
    team: TimeExpandedGraph, chance: ChanceConstraints, most_work: float, settings: GraphSettings
) -> tuple["Discretisation", "Discretisation"]:
    """A coarse grid to search on, and a fine one on which risks are never too low. Raises TooLargeError.

    `most_work` is for the convolutions of a round, and also bounds their memory.
    """
    amounts = _amounts(team, chance)
    affordable = most_work / amounts.work
    if affordable < 1:
        raise TooLargeError
    coarse = min(np.clip(settings.coarse_grid_work / amounts.work, *settings.coarse_levels), affordable)
    fine = (
        min(affordable, settings.fine_levels[0]),
        min(settings.exact_grid_worth * affordable, settings.fine_levels[1]),
    )
    return (
        Discretisation(
            team, chance, amounts, _grids(amounts, coarse, coarse, upwards=False), _NEGLIGIBLE_IF_COARSE, np.rint
        ),
        Discretisation(team, chance, amounts, _grids(amounts, *fine, upwards=True), _NEGLIGIBLE_IF_FINE, np.ceil),
    )


class Discretisation:
    """Levels for the agents who have a choice. All other use is part of the curves, and is not rounded.

    Attributes:
        has_choice: by type.
        exact: whether no amount was rounded.
        typical: by constraint, the mean range of an agent's use, in levels.
        work: about how many numbers a round reads.
    """

    def __init__(
        self,
        team: TimeExpandedGraph,
        chance: ChanceConstraints,
        amounts: _Amounts,
        grids: list[Grid],
        negligible: float,
        rounding: Callable[[Floats], Floats],
    ) -> None:
        self._team = team
        self.has_choice = amounts.counts > 0
        constraints = team.problem.constraints
        self._levels = amounts.unaffordable.astype(np.int64)
        units, self.typical = np.empty((2, len(constraints)))
        for j, (grid, part) in enumerate(zip(grids, constraints.of_resource, strict=True)):
            units[part] = grid.unit
            self.typical[part] = amounts.typical[j] / grid.unit
            own = amounts.resource == j
            self._levels[own] += (np.rint if grid.exact else rounding)(amounts.extra[own] / grid.unit).astype(np.int64)
        self.exact = all(grid.exact for grid in grids) and chance.background.exact
        self.work = float(amounts.counts @ team.work + amounts.work * self.typical.mean())

        self._floor = amounts.counts @ np.take_along_axis(self._levels, team.edges[:, :-1], axis=1)
        ceiling = amounts.counts @ np.take_along_axis(self._levels, team.edges[:, 1:] - 1, axis=1)
        background = chance.background.distributions
        self._headroom = Headroom(
            amounts.room / units,
            np.array([np.ptp(other.use[:2]) or 1.0 for other in background]) / units,
            offsets([len(other.use) for other in background]),
            np.concatenate([np.append(other.probability[:0:-1].cumsum()[::-1], 0.0) for other in background]),
        )
        top = np.clip(self._headroom.room.max(axis=0) + 1, self._floor, ceiling).astype(np.int64)
        self._first = offsets(chance.at_risk * (top - self._floor + 1))
        self._negligible = negligible * chance.shares / max(1, amounts.counts.sum())
        self._most_levels = (ceiling - self._floor).max() + 1
        self._new_scratch()

    def for_one_run(self) -> "Discretisation":
        """A copy with its own scratch, so that runs can go side by side."""
        grid = copy.copy(self)
        Discretisation._new_scratch(grid)
        return grid

    def _new_scratch(self) -> None:
        self._totals = Totals(0 * self._floor, 0 * self._floor, np.empty((len(self._floor), self._most_levels)))
        self._store = np.empty(0)
        self._weights = np.empty(0)

    def curves(self, weights: Floats) -> Curves:
        """The risk at each total, with these weights on the scenarios."""
        if not np.array_equal(weights, self._weights):
            heights = turn_taking.risk_heights(self._headroom, weights, self._floor, self._first)
            self._weights = weights
            self._curves = Curves(self._floor, self._first, heights, np.zeros(len(self._floor)))
        return self._curves

    def slopes(self, rows: Ints, types: Ints, chances: Floats, weights: Floats) -> Floats:
        """For each row and slot, the risk if one agent of that row used the slot. `rows` has an entry per agent."""
        slopes = np.zeros(chances.shape)
        self._store = turn_taking.take_turns(
            self._team.graphs,
            self._seating(rows[self.has_choice[types[rows]]], types),
            self.curves(weights),
            self._floor,
            np.ones((len(types), len(self._floor))),
            np.zeros(chances.shape),
            np.empty((0, 0), np.int32),
            chances,
            np.empty(0),
            slopes,
            self._totals,
            self._store,
        )
        return slopes

    def take_rounds(self, types: Ints, course: Course, rules: Rules, state: State) -> Floats:
        """See the kernel. Returns the last risks."""
        risks, self._store = take_rounds(
            self._team.graphs,
            self._seating(course.orders[0], types),
            self._headroom,
            self.curves(state.weights.copy()),
            self.typical,
            course,
            rules,
            state,
            self._totals,
            self._store,
        )
        return risks

    def _seating(self, rows: Ints, types: Ints) -> Seating:
        return Seating(rows, types, self._team.edges, self._levels, self._negligible)

    def scenario_risks(self) -> Floats:
        """`(scenarios, constraints)`, after a round."""
        return turn_taking.scenario_risks(self._headroom, self._totals)


def _amounts(team: TimeExpandedGraph, chance: ChanceConstraints) -> _Amounts:
    constraints = team.problem.constraints
    counts = team.problem.type_counts * ~chance.background.is_fixed
    types = np.arange(len(counts))[:, None]
    first = team.edges[:, :-1]
    last = team.edges[:, 1:] - 1
    least = team.amounts[types, first]
    in_use = (np.arange(team.amounts.shape[1]) < team.edges[:, -1:]) & (counts[:, None] > 0)
    room = constraints.thresholds - np.array([one.use[0] for one in chance.background.distributions])
    ample = np.maximum(room.max(axis=0) - counts @ least, 0)
    above = np.where(in_use, team.amounts - least[types, team.constraints], 0.0)
    unaffordable = above > ample[team.constraints]
    widest = above[types, last]
    above = np.minimum(above, ample[team.constraints])
    middle = (first + last - team.per_constraint(types[:, 0], unaffordable.astype(np.float64)).astype(np.int64)) // 2
    extra = np.where(in_use, above - above[types, middle][types, team.constraints], 0.0)
    room -= counts @ team.amounts[types, middle]
    ranges = above[types, last]

    resource_of = np.empty(len(constraints), np.int64)
    typical = []
    work = 1.0
    for j, part in enumerate(constraints.of_resource):
        resource_of[part] = j
        sizes = (ranges if ranges[:, part].any() else widest)[:, part]
        contenders = counts @ (sizes > 0)
        typical.append(counts @ sizes.sum(axis=1) / contenders.sum() if contenders.any() else 1.0)
        # The total spreads with the square root of the number of agents who can use the resource at once.
        users = np.minimum(contenders, 1 + ample[part] / typical[-1])
        work += counts @ np.where(sizes > 0, (last - first + 1)[:, part], 0) @ (8 * np.sqrt(users))
    resource = np.where(in_use, resource_of[team.constraints], -1)
    return _Amounts(extra, unaffordable, resource, counts, room, np.array(typical), work)


def _grids(amounts: _Amounts, rounded_levels: float, exact_levels: float, *, upwards: bool) -> list[Grid]:
    """For each resource, its lattice if that is coarse enough, and otherwise a unit that nearly is one."""
    grids = []
    for j, typical in enumerate(amounts.typical):
        own = amounts.extra[(amounts.resource == j) & ~amounts.unaffordable & (amounts.extra != 0)]
        distinct, counts = np.unique(own, return_counts=True)
        if not len(distinct):
            grids.append(Grid(typical, True))
        elif unit := common_unit(distinct, exact_levels * np.abs(distinct).max() / typical):
            grids.append(Grid(unit, True))
        else:
            sample = slice(None, None, 1 + len(distinct) // 1000)
            units = typical / np.geomspace(1, rounded_levels, 1000)
            multiples = distinct[sample] / units[:, None]
            waste = np.abs((np.ceil if upwards else np.rint)(multiples) - multiples)
            errors = units * np.average(waste, axis=1, weights=counts[sample])
            grids.append(Grid(float(units[np.argmax(errors <= errors.min() + _SPARE_ERROR * units[-1])]), False))
    return grids
