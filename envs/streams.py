"""Where an env's random draws come from.

A seed starts a numbered stream of episodes, whose draws are hashes. So a seeded episode is the same in every view and
in `evaluate`, whatever a wrapper draws from `np_random`. Without a seed, or once `np_random` has been replaced, every
reset and every step draws from that generator, as in any Gymnasium env.
"""

import numpy as np

from mmdp_gym.arrays import Bools, Ints, Keys
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError


class Streams:
    """A stream of episodes for each slot. `generator` is always the env's present `np_random`."""

    def __init__(self, batch: int) -> None:
        self._seeds = np.zeros(batch, dtype=np.uint64)
        self._numbers = np.full(batch, -1, dtype=np.int64)
        self._unseeded: Ints = np.arange(batch)
        self._generator: np.random.Generator | None = None

    def seed(self, seed: int | list[int | None], which: Bools, generator: np.random.Generator) -> None:
        """Restart the streams of the slots in `which`: slot `i` from `seed + i`, or from `seed[i]` if not None."""
        if isinstance(seed, list | tuple | np.ndarray):
            if len(seed) != len(which):
                raise InputError(f"seed lists {len(seed)} seeds, but there are {len(which)} environments")
            which = which & [entry is not None for entry in seed]
            listed = [0 if entry is None else whole_number("seed", entry, 0) % 2**64 for entry in seed]
            seeds = np.array(listed, dtype=np.uint64)
        else:
            seeds = np.arange(len(which), dtype=np.uint64) + np.uint64(whole_number("seed", seed, 0) % 2**64)
        if generator is not self._generator:
            self._replace(generator)
        self._seeds[which] = seeds[which]
        self._numbers[which] = -1
        self._unseeded = self._unseeded[~which[self._unseeded]]

    def adopt(self, generator: np.random.Generator) -> None:
        """Take note of a generator that a seed has made, which ends no stream."""
        self._generator = generator

    def next_episodes(self, which: Bools, generator: np.random.Generator) -> tuple[Keys, Ints]:
        """Move the slots in `which` on by an episode. Returns all seeds and episode numbers."""
        self._numbers += which
        self.refresh(self._seeds, generator)
        self._numbers[self._unseeded] = 0
        return self._seeds, self._numbers

    def refresh(self, keys: Keys, generator: np.random.Generator) -> None:
        """Draw new `keys` for the slots that follow no seed."""
        if generator is not self._generator:
            self._replace(generator)
        if (count := len(self._unseeded)) == len(keys) == 1:  # the same draw, in half the time
            keys[0] = generator.bit_generator.random_raw()
        elif count:
            keys[self._unseeded] = generator.bit_generator.random_raw(count)

    def _replace(self, generator: np.random.Generator) -> None:
        if not isinstance(generator, np.random.Generator):
            raise InputError(f"np_random must be a numpy Generator, not a {type(generator).__name__}")
        self._generator = generator
        self._unseeded = np.arange(len(self._seeds))
