"""The average of the policies that played the last batches of training.

Prices and policy circle around the point that they seek, and only their average settles there. Where each policy
counts by how often it met a situation, the average has in each step the same distribution of use as those batches
together. So what was measured in training holds for the plan.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import cast

import numpy as np
from numpy.typing import NDArray
from torch.optim.swa_utils import AveragedModel

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.rl.ppo.experience import Batch
from mmdp_gym.rl.ppo.network import SharedNetwork, Situations
from mmdp_gym.runtime.clock import Clock

Overshoot = Callable[[Ints], float]
"""By how much the average of these batches, numbered as they were added, is too risky."""

_STRETCHES = 12
_MIN_STRETCHES = 2


class AveragePolicy:
    """For situations that never came up, it asks a network with the average weights."""

    def __init__(self, network: SharedNetwork) -> None:
        self._network = network
        self._mean_network = AveragedModel(network)
        self._parts: list[tuple[Ints, Floats]] = []
        self._spares: list[tuple[Ints, Floats]] = []

    def add(self, batch: Batch, *, spare: bool = False) -> None:
        """Count a batch that the network has just played. Spare ones come first, and only `drop_swings` uses them."""
        visits: Floats = np.bincount(batch.situation_of).astype(np.float64)
        part = batch.situations.codes, visits[:, None] * self._network.probabilities(batch.situations)
        (self._spares if spare else self._parts).append(part)
        if not spare:
            self._mean_network.update_parameters(self._network)

    def drop_swings(self, overshoot: Overshoot, clock: Clock) -> Ints:
        """Leave out the batches in which limits were broken too often. If that is not enough, try the spare ones.

        With coarse use a price sinks while its limit is slack, until one agent too many takes the resource. That
        agent then keeps it for many batches, which no later thrift makes up for. Returns the batches that are kept.
        """
        if not self._parts:
            return np.arange(0)
        every = self._spares + self._parts
        spares, last = np.split(np.arange(len(every)), [len(self._spares)])
        best = _safest(last, overshoot, clock)
        if best[0] > 0 and len(spares):
            best = min(best, _safest(spares, overshoot, clock), key=itemgetter(0))
        self._parts = [every[batch] for batch in best[1]]
        return best[1]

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


def _safest(batches: Ints, overshoot: Overshoot, clock: Clock) -> tuple[float, Ints]:
    """Drop stretches of the batches, the worst first, until there is no overshoot. Gives the least one on the way."""
    kept = np.array_split(batches, min(_STRETCHES, len(batches)))
    best = overshoot(batches), batches
    while best[0] > 0 and len(kept) > _MIN_STRETCHES and not clock.stop:
        choices = [kept[:left_out] + kept[left_out + 1 :] for left_out in range(len(kept))]
        least, kept = min(((overshoot(np.concatenate(choice)), choice) for choice in choices), key=itemgetter(0))
        best = min(best, (least, np.concatenate(kept)), key=itemgetter(0))
    return best
