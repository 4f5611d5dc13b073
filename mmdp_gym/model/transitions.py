"""Transition tables as compressed rows, from dense or sparse input. Sparse input is never made dense."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError

NORMALISED = 1e-13
"""Probabilities whose sum is this close to 1 are left alone, so that what was saved loads bit for bit."""

# The most that rounding to four decimals moves a probability. A few more may have been rounded to 0, and are not seen.
_FOUR_DECIMALS = 5e-5
_UNSEEN_ENTRIES = 2
# However long the row, a sum that is further off is more likely a mistake than rounding.
_WIDEST_TOLERANCE = 0.0101


def sum_tolerance(n_entries: ArrayLike) -> Floats:
    """How far from 1 the sum of so many positive probabilities may lie."""
    tolerance: Floats = np.minimum(_FOUR_DECIMALS * np.add(n_entries, _UNSEEN_ENTRIES), _WIDEST_TOLERANCE)
    return tolerance


class SparseRows(NamedTuple):
    """Row `(t * S + s) * A + a` holds the entries `starts[row]` to `starts[row + 1]`, sorted by next state."""

    starts: Ints
    next_state: Ints
    probability: Floats

    @classmethod
    def of_dense(cls, matrix: Floats) -> "SparseRows":
        """From a C-ordered `(rows, S)` array."""
        entries = matrix.ravel().nonzero()[0]
        width = matrix.shape[1]
        starts = entries.searchsorted(np.arange(0, matrix.size + 1, width))
        return cls(starts, (entries % width).astype(np.int32), matrix.take(entries))

    @classmethod
    def join(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        """All the parts' rows, in order."""
        edges = offsets([len(part.probability) for part in parts])
        starts = np.concatenate([*(part.starts[:-1] for part in parts), [0]])
        starts += np.repeat(edges, [*(part.n_rows for part in parts), 1])
        next_state = np.concatenate([part.next_state for part in parts])
        return cls(starts, next_state, np.concatenate([part.probability for part in parts]))

    @property
    def n_rows(self) -> int:
        """One for each step, state and action."""
        return len(self.starts) - 1

    def row_of_entries(self) -> Ints:
        """For each entry, its row."""
        return np.arange(self.n_rows).repeat(self.starts[1:] - self.starts[:-1])

    def between(self, first: int, end: int) -> "SparseRows":
        """The rows from `first` up to `end`, whose entries are views."""
        starts = self.starts[first : end + 1]
        entries = slice(starts[0], starts[-1])
        return SparseRows(starts - starts[0], self.next_state[entries], self.probability[entries])

    def take(self, firsts: Ints, counts: Ints) -> "SparseRows":
        """Several runs of rows, end to end."""
        rows = spans(firsts, counts)
        entries = spans(self.starts[firsts], self.starts[firsts + counts] - self.starts[firsts])
        starts = offsets(self.starts[rows + 1] - self.starts[rows])
        return SparseRows(starts, self.next_state[entries], self.probability[entries])


def compress(transitions: Any, n_states: int, n_actions: int) -> SparseRows:
    """Accepts `([T,] S, A, S)` dense or sparse, a sparse `([T *] S * A, S)` matrix, or a list of these by step."""
    if isinstance(transitions, SparseRows):  # from a loader, which has checked the indices
        return transitions
    if isinstance(transitions, list | tuple) and any(hasattr(step, "tocoo") for step in transitions):
        return SparseRows.join([compress(step, n_states, n_actions) for step in transitions])
    is_sparse = hasattr(transitions, "tocoo")
    table: Any = transitions.tocoo(copy=True) if is_sparse else float_array("transitions", transitions, copy=False)
    shape = tuple(table.shape)
    is_matrix = is_sparse and len(shape) == 2 and shape[1] == n_states and shape[0] % (n_states * n_actions) == 0
    if 0 in shape or not (is_matrix or (len(shape) <= 4 and shape[-3:] == (n_states, n_actions, n_states))):
        hint = "; for an axis of agents, use AgentModel.from_stacked" if len(shape) > 4 else ""
        raise InputError(
            f"transitions has shape {shape}, but rewards has {n_states} states and {n_actions} actions: expected "
            f"(S, A, S) = {(n_states, n_actions, n_states)}, with or without a leading time axis{hint}"
        )
    matrix = table.reshape((math.prod(shape[:-1]), n_states))
    if not is_sparse:
        return SparseRows.of_dense(matrix)
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    probability = float_array("transitions", matrix.data)
    return SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), probability)


def initial_distribution(initial_state: ArrayLike, n_states: int) -> Floats:
    """A state or a distribution, as a distribution. Its probabilities are checked with the rest of the agent."""
    given = float_array("initial_state", initial_state)
    if given.ndim == 0:
        if not (0 <= (state := float(given)) < n_states and state.is_integer()):
            raise InputError(f"initial_state is {initial_state!r}; the states are 0 to {n_states - 1}")
        given = np.zeros(n_states)
        given[int(state)] = 1.0
    if given.shape != (n_states,):
        raise InputError(f"initial_state has shape {given.shape}; expected a state or {n_states} probabilities")
    return given
