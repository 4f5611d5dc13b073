"""The most expected use that a plan within alpha can have. The optimum under those limits bounds every such plan.

Let S be the total of independent agents, each with a range of at most r, let Z = S - E[S] have the variance v, and let
P(S > y) <= a while E[S] = y + d with d > 0. Then P(Z > 0) <= a, and

    d^2 <= v a / (1 - a)                                 by Cantelli's inequality,
    v^(3/2) / E[Z^4]^(1/2) <= E|Z| = 2 E[max(Z, 0)] <= 2 E[Z^4]^(1/4) a^(3/4)      by Hoelder's, twice,
    E[Z^4] <= 3 v^2 + r^2 v                              by independence.

The last two give v <= r^2 k / (1 - 3 k) with k = 2^(4/3) a, whatever the size of the team. So d is about 1.6 a r.
Feige's inequality gives d <= r for a < 1/8, which is weaker throughout.

If every agent uses one of two amounts that lie r apart, Hoeffding's theorem of 1956 says that the extreme teams are
certain agents plus equally likely ones. For a < 1/4 the most is then d = -ln(1 - a) r.

Agents without a choice, and uncertain limits, are kept out of S and r. If they leave a room of at most y with
probability p, then P(S > y) <= alpha / p. Any y may be taken, and lowered to a total that S can really have.
"""

import numpy as np

from mmdp_gym.arrays import Floats, spans
from mmdp_gym.model.lattice import ON_LATTICE, common_unit
from mmdp_gym.model.tables import USE
from mmdp_gym.planners.chance.constraints import ChanceConstraints

# A finer lattice lowers no room by enough to matter.
_FINEST_LATTICE = 1000
# The chances of the rooms are trusted to this share.
_CHANCE_ERROR = 1e-9


def highest_mean(chance: ChanceConstraints) -> Floats:
    """By constraint. It also holds for a joint alpha, which no single constraint can exceed."""
    rooms = chance.background.rooms
    choosers = chance.choosers
    unit = lattice_units(chance)
    room = np.minimum(rooms.amounts, choosers.most)
    slack = 4 * ON_LATTICE * (np.abs(choosers.least) + np.abs(room))
    on_lattice = np.floor((room + slack) / np.where(unit > 0, unit, 1)) * unit + slack
    room = np.where(unit > 0, np.minimum(room, on_lattice), room)

    chances = rooms.chances * (1 - _CHANCE_ERROR)
    telling = chances > chance.alpha
    a = chance.alpha / np.where(telling, chances, 2)
    k = 2 ** (4 / 3) * a
    per_agent = np.divide(k, 1 - 3 * k, out=np.full(k.shape, np.inf), where=3 * k < 1)
    widest = np.where(choosers.widest > 0, choosers.widest, 1.0)
    excess = np.sqrt(np.minimum(per_agent * widest**2, choosers.squared_ranges / 4) * a / (1 - a))
    two_amounts = (choosers.widest < 1.5 * unit) & (a < 1 / 4)
    excess = np.where(two_amounts, np.minimum(excess, -np.log1p(-a) * unit), excess)
    excess = np.minimum(excess, a * (choosers.most - room))
    highest: Floats = np.minimum(np.where(telling, room + excess, np.inf).min(axis=0), choosers.most)
    return highest + chance.background.mean


def lattice_units(chance: ChanceConstraints) -> Floats:
    """By constraint, a unit of which all use by agents with a choice is a multiple; 0 if there is none."""
    problem = chance.problem
    fixed = chance.background.is_fixed
    starts = problem.tables.layout[fixed, USE]
    strides = problem.tables.layout[fixed, USE + 1]
    sizes = problem.type_shapes[fixed].prod(axis=1) + strides * (problem.horizon - 1)
    own = ~np.isin(starts, problem.tables.layout[~fixed, USE])  # types can share a table
    entries = spans(starts[own], sizes[own])
    units = np.empty(len(problem.limits))
    for use, part in zip(problem.tables.use, problem.constraints.of_resource, strict=True):
        units[part] = common_unit(np.delete(use, entries), _FINEST_LATTICE)
    return units
