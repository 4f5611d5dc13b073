"""The policies that Direct's sequential LP is mixing, and their weights."""

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.planners.chance.direct.responses import scatter_add
from mmdp_gym.planners.chance.direct.settings import MixingSettings
from mmdp_gym.planners.chance.direct.time_expanded_graph import TimeExpandedGraph
from mmdp_gym.plans.policies import Policies

# A weight below this is the solver's rounding.
_NO_WEIGHT = 1e-13


class Pool:
    """A column of the LP is one table for each cohort of a block.

    `cohort`, `column`, `choices`, `values` and `chances` have an entry per table; `block`, `weights` and `idle` one per
    column; `types`, `sizes` and `block_of` one per cohort. They are replaced, never changed in place, so a shallow copy
    is a snapshot.
    """

    def __init__(self, team: TimeExpandedGraph, start: Policies, settings: MixingSettings) -> None:
        """`start` mixes deterministic tables."""
        self._column_patience = settings.column_patience
        self.team = team
        n_agents = team.problem.n_agents
        wanted = settings.cohorts_with_budgets if team.problem.constraints.cumulative.any() else settings.cohorts
        parts = np.clip(wanted * start.cohort_sizes // n_agents, 1, start.cohort_sizes)
        parent = np.repeat(np.arange(len(parts)), parts)
        rank = np.empty(n_agents, dtype=np.int64)
        rank[np.argsort(start.cohort_of, kind="stable")] = np.arange(n_agents)
        self.cohort_of: Ints = offsets(parts)[start.cohort_of] + rank % parts[start.cohort_of]
        self.types: Ints = start.cohort_types[parent]
        self.sizes: Ints = np.bincount(self.cohort_of)

        counts = np.diff(start.first)[parent]
        tables = spans(start.first[parent], counts)
        self.cohort: Ints = np.repeat(np.arange(len(counts)), counts)
        self.choices: Ints = team.choices_of(start)[tables]
        self.values, self.chances = team.follow(self.types[self.cohort], self.choices)

        position = spans(0 * counts, counts)
        weights = np.zeros((len(counts), counts.max()))
        weights[self.cohort, position] = start.weights[tables]
        self.block_of = _blocks(np.column_stack([counts, weights]), settings.max_blocks)
        self.n_blocks = int(self.block_of[-1]) + 1
        columns_in_block = counts[np.unique(self.block_of, return_index=True)[1]]
        self.column: Ints = offsets(columns_in_block)[self.block_of[self.cohort]] + position
        self.block: Ints = np.repeat(np.arange(self.n_blocks), columns_in_block)
        self.weights: Floats = np.empty(len(self.block))
        self.weights[self.column] = start.weights[tables]
        self.idle: Ints = np.zeros(len(self.block), dtype=np.int64)

    @property
    def value(self) -> float:
        return float(self.sizes @ self.per_cohort(self.values))

    def charges(self, costs: Floats) -> Floats:
        """`(tables, constraints)`: each table's expected cost, given a cost for each cohort and slot."""
        return self.team.per_constraint(self.types[self.cohort], self.chances * costs[self.cohort])

    def changes(self, figures: Floats) -> Floats:
        """For each column: how the team's total of a figure that each table has would change if its block took it."""
        differences = figures - self.per_cohort(figures)[self.cohort]
        return _scatter(self.column, len(self.block), self.sizes[self.cohort], differences)

    def per_cohort(self, figures: Floats) -> Floats:
        """Average a figure that each table has, over each cohort's mixture."""
        return _scatter(self.cohort, len(self.sizes), self.weights[self.column], figures)

    def respond(self, costs: Floats) -> None:
        """Add each cohort's best response at weight 0, except to the blocks that already have the same column."""
        heaviest = np.lexsort((-self.weights[self.column], self.cohort))[offsets(np.bincount(self.cohort))[:-1]]
        choices = self.team.respond(self.types, costs, self.choices[heaviest])
        values, chances = self.team.follow(self.types, choices)
        same = (values[self.cohort] == self.values) & (chances[self.cohort] == self.chances).all(axis=1)
        repeated = np.bincount(self.column, ~same, len(self.block)) == 0
        is_new = np.bincount(self.block, repeated, self.n_blocks) == 0
        blocks = np.flatnonzero(is_new)
        cohorts = np.flatnonzero(is_new[self.block_of])
        self.column = np.concatenate([self.column, (len(self.block) + is_new.cumsum() - 1)[self.block_of[cohorts]]])
        self.cohort = np.concatenate([self.cohort, cohorts])
        self.choices = np.concatenate([self.choices, choices[cohorts]])
        self.values = np.concatenate([self.values, values[cohorts]])
        self.chances = np.concatenate([self.chances, chances[cohorts]])
        self.block = np.concatenate([self.block, blocks])
        self.weights = np.concatenate([self.weights, np.zeros(len(blocks))])
        self.idle = np.concatenate([self.idle, 0 * blocks])

    def reweigh(self, weights: Floats) -> None:
        """Take new weights, and drop the columns that have gone without for a while."""
        weights = np.where(weights > _NO_WEIGHT, weights, 0.0)
        weights /= np.bincount(self.block, weights)[self.block]
        idle = np.where(weights > 0, 0, self.idle + 1)
        kept = idle <= self._column_patience
        tables = kept[self.column]
        self.block = self.block[kept]
        self.weights = weights[kept]
        self.idle = idle[kept]
        self.column = (kept.cumsum() - 1)[self.column[tables]]
        self.cohort = self.cohort[tables]
        self.choices = self.choices[tables]
        self.values = self.values[tables]
        self.chances = self.chances[tables]

    def policies(self) -> Policies:
        used = np.flatnonzero(self.weights[self.column])
        used = used[np.argsort(self.cohort[used], kind="stable")]
        first = offsets(np.bincount(self.cohort[used]))
        weights = self.weights[self.column[used]]
        return self.team.policies(self.cohort_of, first, weights, self.types[self.cohort[used]], self.choices[used])


def _blocks(mixtures: Floats, max_blocks: int) -> Ints:
    """Each cohort's block. Neighbours can share one if they have the same row in `mixtures`."""
    stretch = np.arange(len(mixtures)) * min(len(mixtures), max_blocks) // len(mixtures)
    starts_block = (np.diff(stretch) > 0) | (mixtures[1:] != mixtures[:-1]).any(axis=1)
    return offsets(starts_block)


def _scatter(rows: Ints, n_rows: int, factors: Floats | Ints, figures: Floats) -> Floats:
    """Add `factors[i] * figures[i]` to row `rows[i]`."""
    totals = np.zeros((n_rows, *figures.shape[1:]))
    scatter_add(rows, factors.astype(np.float64), figures.reshape(len(rows), -1), totals.reshape(n_rows, -1))
    return totals
