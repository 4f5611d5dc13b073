"""All agent types of a problem in a few flat arrays: the form that the compiled kernels read.

The entry for step `t`, state `s` and action `a` of type `g` lies at

    layout[g, X] + t * layout[g, X + 1] + s * layout[g, N_ACTIONS] + a

where X is ROWS (for `starts`), REWARD, USE or EXECUTED. The stride is 0 for a table that holds at all steps.
Types may share these entries, so their offsets need not rise. Only in `initial` does each type have a part of its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.model.agent_tables import ALLOWED, CONSUMPTION, REWARDS, TRANSITIONS, AgentTables
from mmdp_gym.model.fallback import executed_actions
from mmdp_gym.model.roster import Roster

N_STATES = 0
N_ACTIONS = 1
INITIAL = 2
ROWS = 3
REWARD = 5
USE = 7
EXECUTED = 9


class Tables(NamedTuple):
    """The arrays that `layout` points into."""

    layout: Ints
    starts: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    use: Floats
    """`(k, entries)`."""
    executed: Ints
    """The action that runs when `a` is chosen: `a` itself if allowed, else the state's first allowed action."""
    initial: Floats


class TeamTables(NamedTuple):
    """The tables of several teams of the same shapes. What is not described here is as in `Tables`."""

    layout: Ints
    """`(agents, columns, teams)`."""
    varies: Bools
    """`(agents, columns)`: where the teams' layouts differ."""
    only_start: Ints
    """`(agents, teams)`: the first state, or -1 if it is random."""
    starts: Ints
    moves: NDArray[np.unsignedinteger]
    """`(entries, 4)`: an alias table's two outcomes, and the upper and lower 16 bits of its chance of the first."""
    reward: Floats
    use: Floats
    executed: Ints
    initial: Floats


class PolicyTables(NamedTuple):
    """A team's policies in the form that the compiled kernels read. One of `actions` and `probabilities` is empty."""

    first: Ints
    weights: Floats
    starts: Ints
    actions: Ints
    probabilities: Floats


def pack(roster: Roster) -> Tables:
    """The result shares the roster's arrays where they need no change."""
    tables = roster.tables
    table_of = roster.table_of
    layout = np.empty((len(roster), EXECUTED + 2), dtype=np.int64)
    layout[:, :INITIAL] = roster.shapes
    layout[:, INITIAL] = roster.initial_edges[:-1]
    for column, table in ((ROWS, TRANSITIONS), (REWARD, REWARDS), (USE, CONSUMPTION), (EXECUTED, ALLOWED)):
        layout[:, column] = tables.edges[table_of, table]
        layout[:, column + 1] = tables.strides(table)[table_of]
    reward = tables.rewards
    use = tables.consumption.T
    if not tables.allowed.all():  # so that a filler at a forbidden action distorts no scale or lattice
        reward = _without_fillers(reward, tables.in_play(REWARDS))
        use = _without_fillers(use, tables.in_play(CONSUMPTION))
    arrays = layout, *tables.rows, reward, use, _executed(tables), roster.initial
    return Tables._make(np.require(array, requirements=["C", "W"]) for array in arrays)


def _without_fillers(values: Floats, in_play: Bools) -> Floats:
    return np.where(in_play, values, 0.0) if values.any(where=~in_play) else values


def _executed(tables: AgentTables) -> Ints:
    executed = np.empty(len(tables.allowed), np.int32)
    widths = tables.shapes[:, 1]
    sizes = np.diff(tables.edges[:, ALLOWED])
    for width in np.unique(widths):
        entries = np.repeat(widths == width, sizes)
        executed[entries] = executed_actions(tables.allowed[entries].reshape(-1, width)).ravel()
    return executed
