"""The policy tables that Direct is mixing, and their weights."""

from itertools import compress

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.planners.chance.direct.team import Team
from mmdp_gym.planners.expectation.columns import ColumnSource
from mmdp_gym.plans.policies import Policies

_PATIENCE = 3


class Pool:
    """A column of the LP is one table for each cohort of a block.

    `cohort`, `column`, `tables` and `profiles` have an entry per table; `block`, `weights` and `idle` one per column.
    They are replaced, never changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, source: ColumnSource, start: Policies) -> None:
        """`start` mixes deterministic tables, with the same weights throughout a block."""
        self.team = team = Team(source, start)
        mixtures = [start.mixture(cohort) for cohort in team.parent]
        counts = np.array([len(mixture.weights) for mixture in mixtures])
        self.cohort: Ints = np.repeat(np.arange(len(counts)), counts)
        self.tables: list[Ints] = [table.ravel() for mixture in mixtures for table in mixture.tables]
        self.profiles = team.profiles(self.cohort, self.tables)
        columns_in_block = counts[np.unique(team.block_of, return_index=True)[1]]
        position = np.arange(len(self.cohort)) - offsets(counts)[self.cohort]
        self.column: Ints = offsets(columns_in_block)[team.block_of[self.cohort]] + position
        self.block: Ints = np.repeat(np.arange(team.n_blocks), columns_in_block)
        self.weights: Floats = np.empty(len(self.block))
        self.weights[self.column] = np.concatenate([mixture.weights for mixture in mixtures])
        self.idle: Ints = np.zeros(len(self.block), dtype=np.int64)

    @property
    def value(self) -> float:
        return float(self.team.sizes @ self.per_cohort(self.profiles.value))

    def charges(self, costs: list[Floats]) -> Floats:
        """`(tables, constraints)`: each table's expected cost, given a cost for each cohort, constraint and level."""
        pairs = zip(self.profiles.chances, costs, strict=True)
        return np.hstack([np.einsum("tcl,tcl->tc", chances, cost[self.cohort]) for chances, cost in pairs])

    def changes(self, figures: Floats) -> Floats:
        """For each column: how the team's total of a figure that each table has would change if its block took it."""
        differences = figures - self.per_cohort(figures)[self.cohort]
        return _scatter(self.column, len(self.block), self.team.sizes[self.cohort], differences)

    def per_cohort(self, figures: Floats) -> Floats:
        """Average a figure that each table has, over each cohort's mixture."""
        return _scatter(self.cohort, len(self.team.sizes), self.weights[self.column], figures)

    def heaviest_tables(self) -> list[Ints]:
        order = np.lexsort((-self.weights[self.column], self.cohort))
        return [self.tables[index] for index in order[offsets(np.bincount(self.cohort))[:-1]]]

    def offer(self, tables: list[Ints]) -> None:
        """Add a table for each cohort, at weight 0, except to the blocks that already have the same column."""
        team, cohorts, old = self.team, np.arange(len(tables)), self.profiles
        new = team.profiles(cohorts, tables)
        same = (new.value[self.cohort] == old.value) & (new.mean_use[self.cohort] == old.mean_use).all(axis=1)
        repeated = np.bincount(self.column, ~same, len(self.block)) == 0
        is_new = np.bincount(self.block, repeated, team.n_blocks) == 0
        blocks, wanted = np.flatnonzero(is_new), is_new[team.block_of]
        self.column = np.concatenate([self.column, (len(self.block) + is_new.cumsum() - 1)[team.block_of[wanted]]])
        self.cohort = np.concatenate([self.cohort, cohorts[wanted]])
        self.tables = [*self.tables, *compress(tables, wanted)]
        self.profiles = old.join(new.take(wanted))
        self.block = np.concatenate([self.block, blocks])
        self.weights = np.concatenate([self.weights, np.zeros(len(blocks))])
        self.idle = np.concatenate([self.idle, 0 * blocks])

    def reweigh(self, weights: Floats) -> None:
        """Take new weights, and drop the columns that have gone without for a while."""
        weights = np.where(weights > 1e-13, weights, 0.0)
        weights /= np.bincount(self.block, weights)[self.block]
        idle = np.where(weights > 0, 0, self.idle + 1)
        kept = idle <= _PATIENCE
        tables = kept[self.column]
        self.block, self.weights, self.idle = self.block[kept], weights[kept], idle[kept]
        self.column, self.cohort = (kept.cumsum() - 1)[self.column[tables]], self.cohort[tables]
        self.tables, self.profiles = list(compress(self.tables, tables)), self.profiles.take(tables)

    def policies(self) -> Policies:
        used = np.flatnonzero(self.weights[self.column])
        used = used[np.argsort(self.cohort[used], kind="stable")]
        first, entries = offsets(np.bincount(self.cohort[used])), np.concatenate([self.tables[index] for index in used])
        return Policies(self.team.problem, self.team.cohort_of, first, self.weights[self.column[used]], entries)


def _scatter(rows: Ints, n_rows: int, factors: Floats | Ints, figures: Floats) -> Floats:
    """Add `factors[i] * figures[i]` to row `rows[i]`."""
    terms = factors[:, None] * figures.reshape(len(rows), -1)
    places = rows[:, None] * terms.shape[1] + np.arange(terms.shape[1])
    totals = np.bincount(places.ravel(), terms.ravel(), n_rows * terms.shape[1])
    return totals.astype(np.float64, copy=False).reshape(n_rows, *figures.shape[1:])
