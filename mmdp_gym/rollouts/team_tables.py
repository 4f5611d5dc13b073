"""The tables of several teams, laid out for `stepping.step_teams`.

Episodes on hundreds of days read all over the tables, so their speed is that of the memory. Hence equal tables are
read from one place, and all that a move needs lies side by side.
"""

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.kernels import stepping
from mmdp_gym.model.agent_tables import ALLOWED, CONSUMPTION, REWARDS
from mmdp_gym.model.duplicates import Blocks, first_equal
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.tables import EXECUTED, REWARD, USE, Tables, TeamTables


def team_tables(roster: Roster, tables: Tables, types: Ints) -> TeamTables:
    """From a roster, its packed tables, and the `(teams, agents)` types."""
    layout = tables.layout.copy()
    for column, table, values in (
        (EXECUTED, ALLOWED, tables.executed),
        (REWARD, REWARDS, tables.reward),
        (USE, CONSUMPTION, tables.use.T),
    ):
        edges = roster.tables.edges[:, table]
        width = values.size // len(values)
        first = first_equal([Blocks(values.ravel(), width * edges)])
        layout[:, column] = edges[first[roster.table_of]]
    by_agent = np.ascontiguousarray(layout[types.T].transpose(0, 2, 1))
    varies = (by_agent != by_agent[..., :1]).any(axis=2)
    only_start = np.full(len(roster), -1, dtype=np.int32)
    sure = np.flatnonzero(tables.initial == 1)
    sure_types = roster.initial_edges.searchsorted(sure, side="right") - 1
    only_start[sure_types] = sure - roster.initial_edges[sure_types]

    keep, outcomes = stepping.alias_tables(tables.starts, tables.next_state, tables.probability)
    is_certain = keep >= 2**32
    moves = np.empty((len(keep), 4), dtype=np.uint16 if outcomes.max() < 2**16 else np.uint32)
    moves[:, :2] = outcomes.reshape(-1, 2)
    moves[is_certain, 1] = moves[is_certain, 0]
    moves[:, 2], moves[:, 3] = np.divmod(np.where(is_certain, 0, keep), 2**16)
    starts = tables.starts.astype(np.int32) if len(moves) < 2**31 else tables.starts
    return TeamTables(
        by_agent,
        varies,
        np.ascontiguousarray(only_start[types.T]),
        starts,
        moves,
        tables.reward,
        tables.use,
        tables.executed,
        tables.initial,
    )
