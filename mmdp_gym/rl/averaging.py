"""The average of the policies that played the last batches of training.

Prices and policy circle around the point that they seek, and only their average settles there. Where each policy
counts by how often it met a situation, the average has in each step the same distribution of use as those batches
together. So what was measured in training holds for the plan.
"""

from typing import cast

import numpy as np
from numpy.typing import NDArray
from torch.optim.swa_utils import AveragedModel

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.rl.experience import Batch
from mmdp_gym.rl.network import SharedNetwork, Situations

_LEAST_SHARE_KEPT = 0.4


class AveragePolicy:
    """For situations that never came up, it asks a network with the average weights."""

    def __init__(self, network: SharedNetwork) -> None:
        self._network, self._mean_network = network, AveragedModel(network)
        self._parts: list[tuple[Ints, Floats]] = []
        self._excesses: list[Floats] = []

    def add(self, batch: Batch, excess: Floats) -> None:
        """Count a batch that the network has just played, with the excess that the gauge read in it."""
        self._excesses.append(excess)
        visits: Floats = np.bincount(batch.situation_of).astype(np.float64)
        self._parts.append((batch.situations.codes, visits[:, None] * self._network.probabilities(batch.situations)))
        self._mean_network.update_parameters(self._network)

    def cut_at_least_excess(self) -> None:
        """Drop the last batches, if training ended on a swing over a limit."""
        if not self._excesses:
            return
        lengths = np.arange(1, len(self._excesses) + 1)
        worst = np.maximum(np.cumsum(self._excesses, axis=0).max(axis=1) / lengths, 0)
        worst[lengths < _LEAST_SHARE_KEPT * len(lengths)] = np.inf
        del self._parts[lengths[worst == worst.min()][-1] :]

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
