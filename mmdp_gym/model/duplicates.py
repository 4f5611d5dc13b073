"""Which of many items are equal, where each item is a block in each of a few flat arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Ints, Keys, spans

# SplitMix64's constants.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


class Blocks(NamedTuple):
    """Item `i` owns `values[edges[i] : edges[i + 1]]`, which is not empty."""

    values: NDArray[np.generic]
    edges: Ints

    @classmethod
    def of_rows(cls, table: NDArray[np.generic]) -> "Blocks":
        """Each item owns one row."""
        return cls(table.ravel(), np.arange(len(table) + 1) * (table.size // len(table)))

    def hashes(self) -> Keys:
        """One for each item."""
        sizes = np.diff(self.edges)
        mixed = spans(np.ones_like(sizes), sizes).view(np.uint64)
        mixed *= _GOLDEN
        mixed += self.values.view(np.uint64) if self.values.dtype == np.float64 else self.values.astype(np.uint64)
        for mixer in _MIXERS:
            mixed ^= mixed >> np.uint64(30)
            mixed *= mixer
        mixed ^= mixed >> np.uint64(30)
        return np.add.reduceat(mixed, self.edges[:-1])

    def match(self, items: Ints, others: Ints) -> bool:
        """Whether each item's block equals that of its counterpart."""
        sizes = np.diff(self.edges)
        return np.array_equal(sizes[items], sizes[others]) and np.array_equal(
            self.values[spans(self.edges[items], sizes[items])], self.values[spans(self.edges[others], sizes[others])]
        )


def first_equal(parts: Sequence[Blocks]) -> Ints:
    """For each item, the first that equals it in every part. Put the parts that differ most often first."""
    everyone = np.arange(len(parts[0].edges) - 1)
    if len(everyone) == 1:
        return everyone
    keys = np.zeros(len(everyone), np.uint64)
    for part in parts:
        keys = keys * _GOLDEN + part.hashes()
        if np.diff(np.sort(keys)).all():
            return everyone
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    first = firsts[group]
    repeats = np.flatnonzero(first != everyone)
    # Should two hashes ever collide, it is still right to merge nothing.
    return first if all(part.match(repeats, first[repeats]) for part in parts) else everyone


def in_order_of_appearance(keys: NDArray[np.generic]) -> tuple[Ints, Ints]:
    """Where each distinct key first appears, rising; and for each key, its number in that order."""
    _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    return firsts[order], number[group]
