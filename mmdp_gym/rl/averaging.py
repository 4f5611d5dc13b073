"""The average of the policies that played the last batches of training.

Prices and policy circle around the point that they seek, and only their average settles there. Where each policy
counts by how often it met a situation, the average has in each step the same distribution of use as those batches
together. So what was measured in training holds for the plan.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray
from torch.optim.swa_utils import AveragedModel

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.rl.experience import Batch
from mmdp_gym.rl.network import SharedNetwork, Situations
from mmdp_gym.runtime.clock import Clock

_STRETCHES, _FEWEST_STRETCHES = 12, 2


class AveragePolicy:
    """For situations that never came up, it asks a network with the average weights."""

    def __init__(self, network: SharedNetwork) -> None:
        self._network, self._mean_network = network, AveragedModel(network)
        self._parts: list[tuple[Ints, Floats]] = []

    def add(self, batch: Batch) -> None:
        """Count a batch that the network has just played."""
        visits: Floats = np.bincount(batch.situation_of).astype(np.float64)
        self._parts.append((batch.situations.codes, visits[:, None] * self._network.probabilities(batch.situations)))
        self._mean_network.update_parameters(self._network)

    def drop_swings(self, overshoot: Callable[[Ints], float], clock: Clock) -> None:
        """Leave out stretches of batches, the worst first, until the `overshoot` of those that are left is 0.

        With coarse use a price sinks while its limit is slack, until one agent too many takes the resource. That
        agent then keeps it for many batches, which no later thrift makes up for.
        """
        if not self._parts:
            return
        kept = best = np.array_split(np.arange(len(self._parts)), min(_STRETCHES, len(self._parts)))
        least = overshoot(np.concatenate(kept))
        while least > 0 and len(kept) > _FEWEST_STRETCHES and not clock.stop:
            choices = [kept[:left_out] + kept[left_out + 1 :] for left_out in range(len(kept))]
            overshoots = [overshoot(np.concatenate(choice)) for choice in choices]
            kept = choices[int(np.argmin(overshoots))]
            if min(overshoots) < least:
                best, least = kept, min(overshoots)
        self._parts = [self._parts[batch] for batch in np.concatenate(best)]

    def probabilities(self, situations: Situations) -> NDArray[np.float32]:
        """`(rows, actions)`. Before any batch has been counted, those of the network itself."""
        if not self._parts:
            return self._network.probabilities(situations)
        chances = cast("SharedNetwork", self._mean_network.module).probabilities(situations)
        known, counts = self._merged()
        places = np.minimum(known.searchsorted(situations.codes), len(known) - 1)
        seen = known[places] == situations.codes
        chances[seen] = counts[places[seen]] / counts[places[seen]].sum(axis=1, keepdims=True)
        return chances

    def _merged(self) -> tuple[Ints, Floats]:
        if len(self._parts) > 1:
            codes, counts = map(np.concatenate, zip(*self._parts, strict=True))
            distinct, place = np.unique(codes, return_inverse=True)
            totals = np.zeros((len(distinct), counts.shape[1]))
            np.add.at(totals, place, counts)
            self._parts = [(distinct, totals)]
        return self._parts[0]
