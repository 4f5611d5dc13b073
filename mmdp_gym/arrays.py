"""Array type names, and small array helpers shared by every layer."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Keys: TypeAlias = NDArray[np.uint64]

Scalar = TypeVar("Scalar", bound=np.generic)
"""The type of an array's entries, for a function that keeps it."""
_Array = TypeVar("_Array", bound=NDArray[np.generic])


def frozen(array: _Array) -> _Array:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def offsets(sizes: ArrayLike) -> Ints:
    """Where each of several blocks starts once they are laid end to end, and then where the last one ends."""
    counts = np.ravel(sizes)
    edges = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=edges[1:], dtype=np.int64)
    return edges


def spans(starts: Ints, sizes: Ints) -> Ints:
    """The indices `start .. start + size - 1` of several blocks, end to end."""
    edges = offsets(sizes)
    return np.arange(edges[-1]) + np.repeat(starts - edges[:-1], sizes)


def all_true(mask: Bools) -> bool:
    """`mask.all()`, in a fraction of the time for a small array."""
    return bool(np.count_nonzero(mask) == mask.size)


def first_true(mask: Bools) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(index) for index in np.unravel_index(np.argmax(mask), mask.shape))
