"""Transition tables as compressed rows, from dense or sparse input. Sparse input is never made dense."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints, first_true, offsets
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError

# Probabilities typed to five decimals, or stored as float32, are off by less than this in sum.
SUM_TOLERANCE = 5e-5
# Sums this close to 1 are left alone, so that a saved model loads bit for bit.
NORMALISED = 1e-13


class SparseRows(NamedTuple):
    """Row `(t * S + s) * A + a` holds the entries `starts[row]` to `starts[row + 1]`, sorted by next state."""

    starts: Ints
    next_state: Ints
    probability: Floats

    @property
    def n_rows(self) -> int:
        return len(self.starts) - 1

    def row_of_entries(self) -> Ints:
        return np.repeat(np.arange(self.n_rows), np.diff(self.starts))


def compress(transitions: Any, n_states: int, n_actions: int) -> SparseRows:
    """Accepts `([T,] S, A, S)` dense or sparse, a sparse `([T *] S * A, S)` matrix, or a list of these by step."""
    if isinstance(transitions, SparseRows):  # from a loader, which has checked the indices
        return transitions
    if isinstance(transitions, list | tuple) and any(hasattr(step, "tocoo") for step in transitions):
        steps = [compress(step, n_states, n_actions) for step in transitions]
        return SparseRows(
            offsets(np.concatenate([np.diff(step.starts) for step in steps])),
            np.concatenate([step.next_state for step in steps]),
            np.concatenate([step.probability for step in steps]),
        )
    is_sparse = hasattr(transitions, "tocoo")
    table: Any = transitions.tocoo(copy=True) if is_sparse else float_array("transitions", transitions)
    shape = tuple(table.shape)
    is_matrix = is_sparse and len(shape) == 2 and shape[1] == n_states and shape[0] % (n_states * n_actions) == 0
    if 0 in shape or not (is_matrix or (len(shape) <= 4 and shape[-3:] == (n_states, n_actions, n_states))):
        raise InputError(
            f"transitions has shape {shape}, but rewards has {n_states} states and {n_actions} actions: expected "
            f"(S, A, S) = {(n_states, n_actions, n_states)}, with or without a leading time axis"
        )
    n_rows = int(np.prod(shape[:-1]))
    if is_sparse:
        matrix = table.reshape((n_rows, n_states)).tocsr()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        probability = float_array("transitions", matrix.data)
        return SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), probability)
    matrix = table.reshape(n_rows, n_states)
    row, next_state = np.nonzero(matrix)
    return SparseRows(offsets(np.bincount(row, minlength=n_rows)), next_state.astype(np.int32), matrix[row, next_state])


def initial_distribution(initial_state: ArrayLike, n_states: int) -> Floats:
    given = float_array("initial_state", initial_state)
    if given.ndim == 0:
        if not (0 <= given < n_states and given % 1 == 0):
            raise InputError(f"initial_state is {initial_state!r}; the states are 0 to {n_states - 1}")
        return np.where(np.arange(n_states) == given, 1.0, 0.0)
    if given.shape != (n_states,):
        raise InputError(f"initial_state has shape {given.shape}; expected a state or {n_states} probabilities")
    if (bad := ~(np.isfinite(given) & (given >= 0))).any():
        raise InputError(f"initial_state gives state {first_true(bad)[0]} probability {given[bad][0]}")
    total = float(given.sum())
    if abs(total - 1) > SUM_TOLERANCE:
        raise InputError(f"the probabilities in initial_state sum to {total:.9g}, not 1")
    return given / total if abs(total - 1) > NORMALISED else given
