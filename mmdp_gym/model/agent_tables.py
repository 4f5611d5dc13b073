"""The tables of many agents laid end to end, so that work on all of them takes no Python loop."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, Scalar, offsets, spans
from mmdp_gym.model.duplicates import Blocks, first_equal
from mmdp_gym.model.transitions import SparseRows

TABLE_NAMES = ("transitions", "rewards", "consumption", "allowed")
TRANSITIONS, REWARDS, CONSUMPTION, ALLOWED = range(4)


@dataclass(frozen=True, eq=False, repr=False)
class AgentTables:
    """Several sets of the four tables. In each table a set has an entry for every step, state and action, in order.

    Attributes:
        shapes: `(sets, 2)`, the numbers of states and of actions.
        steps: `(sets, 4)`, the steps that each table covers; 1 where it holds at all steps.
        consumption: `(entries, k)`. The other tables are flat.
        terminal: a reward for each state of each set, until `folded` adds it to the rewards; None if all are 0.
    """

    shapes: Ints
    steps: Ints
    rows: SparseRows
    rewards: Floats
    consumption: Floats
    allowed: Bools
    terminal: Floats | None = None

    def __post_init__(self) -> None:
        # Files hold narrower integers, which would change the digest and could overflow.
        vars(self).update(
            shapes=np.ascontiguousarray(self.shapes, np.int64), steps=np.ascontiguousarray(self.steps, np.int64)
        )

    @classmethod
    def join(cls, parts: Sequence["AgentTables"]) -> "AgentTables":
        """All the parts' sets, in order."""
        if len(parts) == 1:
            return parts[0]
        has_terminal = any(part.terminal is not None for part in parts)
        return cls(
            np.concatenate([part.shapes for part in parts]),
            np.concatenate([part.steps for part in parts]),
            SparseRows.join([part.rows for part in parts]),
            np.concatenate([part.rewards for part in parts]),
            np.concatenate([part.consumption for part in parts]),
            np.concatenate([part.allowed for part in parts]),
            np.concatenate([part.terminal_or_zeros() for part in parts]) if has_terminal else None,
        )

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def pairs(self) -> Ints:
        """For each set, its entries in one step."""
        return self.shapes[:, 0] * self.shapes[:, 1]

    @cached_property
    def edges(self) -> Ints:
        """`(sets + 1, 4)`: where each set starts in each table, and then where the last one ends."""
        edges = np.zeros((len(self) + 1, len(TABLE_NAMES)), np.int64)
        np.cumsum(self.steps * self.pairs[:, None], axis=0, out=edges[1:])
        return edges

    @cached_property
    def state_edges(self) -> Ints:
        """The same for `terminal`."""
        return offsets(self.shapes[:, 0])

    @cached_property
    def digest(self) -> bytes:
        """Equal exactly if the tables are."""
        digest = hashlib.sha256(b"%d %d" % (len(self), self.consumption.shape[1]))
        for array in (self.shapes, self.steps, *self.rows, self.rewards, self.consumption, self.allowed):
            digest.update(np.ascontiguousarray(array).data)
        if self.terminal is not None and self.terminal.any():
            digest.update(self.terminal.data)
        return digest.digest()

    def allowed_rows(self) -> Ints:
        """Where the actions of each step and state start in `allowed`, and then where the last ones end."""
        n_states, n_actions = self.shapes.T
        return offsets(np.repeat(n_actions, n_states * self.steps[:, ALLOWED]))

    def strides(self, table: int) -> Ints:
        """For each set, the distance from one step's entries to the next step's."""
        return np.where(self.steps[:, table] > 1, self.pairs, 0)

    def one(self, index: int) -> "AgentTables":
        """A single set, as views."""
        starts, ends = self.edges[index : index + 2].tolist()
        rows, rewards, consumption, allowed = map(slice, starts, ends)
        return AgentTables(
            self.shapes[index : index + 1],
            self.steps[index : index + 1],
            self.rows.between(rows.start, rows.stop),
            self.rewards[rewards],
            self.consumption[consumption],
            self.allowed[allowed],
            None if self.terminal is None else self.terminal[self.state_edges[index] : self.state_edges[index + 1]],
        )

    def take(self, sets: Ints, first_step: int = 0) -> "AgentTables":
        """Those sets, without their steps before `first_step`."""
        if first_step == 0 and np.array_equal(sets, np.arange(len(self))):
            return self
        shapes = self.shapes[sets]
        steps = np.maximum(self.steps[sets] - first_step, 1)
        sizes = steps * self.pairs[sets, None]
        starts = self.edges[sets + 1] - sizes
        return AgentTables(
            shapes,
            steps,
            self.rows.take(starts[:, TRANSITIONS], sizes[:, TRANSITIONS]),
            self.rewards[spans(starts[:, REWARDS], sizes[:, REWARDS])],
            self.consumption[spans(starts[:, CONSUMPTION], sizes[:, CONSUMPTION])],
            self.allowed[spans(starts[:, ALLOWED], sizes[:, ALLOWED])],
            None if self.terminal is None else self.terminal[spans(self.state_edges[sets], shapes[:, 0])],
        )

    def first_equal(self) -> Ints:
        """For each set, the first that equals it."""
        row_edges = self.edges[:, TRANSITIONS]
        entry_edges = self.rows.starts[row_edges]
        parts = [
            Blocks(self.rows.probability, entry_edges),
            Blocks(self.rewards, self.edges[:, REWARDS]),
            Blocks(self.consumption.ravel(), self.edges[:, CONSUMPTION] * self.consumption.shape[1]),
            Blocks(self.allowed, self.edges[:, ALLOWED]),
            Blocks(self.rows.next_state, entry_edges),
            Blocks(np.diff(self.rows.starts), row_edges),
            Blocks.of_rows(self.shapes),
        ]
        return first_equal(parts if self.terminal is None else [*parts, Blocks(self.terminal, self.state_edges)])

    def in_play(self, table: int) -> Bools:
        """For each entry of a table, whether its action is allowed at any step that the entry holds for."""
        if np.array_equal(self.steps[:, table], self.steps[:, ALLOWED]):
            return self.allowed
        if self.allowed.all():
            return np.ones(self.edges[-1, table], np.bool_)
        steps = np.maximum(self.steps[:, table], self.steps[:, ALLOWED])
        is_allowed = self.by_step(ALLOWED, self.allowed, steps)
        if np.array_equal(steps, self.steps[:, table]):
            return is_allowed
        in_play = np.zeros(self.edges[-1, table], np.bool_)
        in_play[self._entries_by_step(table, steps)[is_allowed]] = True
        return in_play

    def by_step(self, table: int, values: NDArray[Scalar], steps: Ints) -> NDArray[Scalar]:
        """A copy of `values`, which are laid out like that table, with a time axis of `steps[set]` for each set."""
        if np.ptp(self.pairs) or np.ptp(self.steps[:, table]) or np.ptp(steps):
            return values[self._entries_by_step(table, steps)]
        # Sets of one size need no index, which would take several times the memory of the result.
        return values.reshape(len(self), 1, -1).repeat(steps[0] // self.steps[0, table], axis=1).ravel()

    def locate(self, table: int, entry: int) -> tuple[int, int | None, int, int]:
        """An entry's set, step (None if it holds at all steps), state and action."""
        index = int(self.edges[:, table].searchsorted(entry, side="right")) - 1
        step, pair = divmod(entry - int(self.edges[index, table]), int(self.pairs[index]))
        state, action = divmod(pair, int(self.shapes[index, 1]))
        return index, step if self.steps[index, table] > 1 else None, state, action

    def folded(self, horizon: int, discount: float) -> "AgentTables":
        """With the discount and the terminal reward worked into the rewards, which gain a time axis for them."""
        steps = self.steps.copy()
        if discount != 1:
            steps[:, REWARDS] = horizon
        elif self.terminal is not None:
            steps[np.logical_or.reduceat(self.terminal != 0, self.state_edges[:-1]), REWARDS] = horizon
        rewards = self.by_step(REWARDS, self.rewards, steps[:, REWARDS])
        if discount != 1:
            factors = np.tile(discount ** np.arange(horizon, dtype=np.float64), len(self))
            rewards *= np.repeat(factors, np.repeat(self.pairs, horizon))
        if self.terminal is not None:
            last_step = spans(offsets(steps[:, REWARDS] * self.pairs)[1:] - self.pairs, self.pairs)
            rewards[last_step] += discount**horizon * self._expected_at_the_end(self.terminal)
        return replace(self, steps=steps, rewards=rewards, terminal=None)

    def _expected_at_the_end(self, values: Floats) -> Floats:
        """For each state and action in the last step, the mean of the next state's value."""
        rows = self.rows.take(self.edges[1:, TRANSITIONS] - self.pairs, self.pairs)
        row_of = rows.row_of_entries()
        next_values = values[np.repeat(self.state_edges[:-1], self.pairs)[row_of] + rows.next_state]
        return np.bincount(row_of, rows.probability * next_values, rows.n_rows).astype(np.float64, copy=False)

    def _entries_by_step(self, table: int, steps: Ints) -> Ints:
        """The entries that hold in the first `steps[set]` steps of each set, repeated where there is no time axis."""
        sets = np.repeat(np.arange(len(self)), steps)
        step = spans(np.zeros_like(steps), steps)
        return spans(self.edges[sets, table] + step * self.strides(table)[sets], self.pairs[sets])

    def terminal_or_zeros(self) -> Floats:
        return np.zeros(self.state_edges[-1]) if self.terminal is None else self.terminal
