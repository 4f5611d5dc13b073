"""What a constraint is: the use that counts towards it, its limit, and when it is violated."""

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, frozen, offsets
from mmdp_gym.model.resources import ROUNDING, Resource, shared_weights


class Constraints:
    """A problem's limits as one flat vector: the resources in order, with an entry per step or one for a budget.

    Nature draws one scenario for each episode, and all limits follow it. Where none is uncertain, there is one.

    Attributes:
        index: `(horizon, k)`, the constraint that use of a resource in a step counts towards.
        of_resource: for each resource, its part of the vector.
        cumulative: for each resource, whether its use adds up over the steps.
        weights: `(scenarios,)`, the probability of each.
        scenarios: `(scenarios, constraints)`, the limits.
        thresholds: `(scenarios, constraints)`. Use violates a limit if it exceeds this.
        mean, lowest, highest: of each limit, over the scenarios that can be drawn.
    """

    def __init__(self, resources: tuple[Resource, ...], horizon: int, most_given: Floats) -> None:
        """`most_given` has an entry per resource: the sum of the agents' largest negative uses in a step, unsigned."""
        self._resources, self._horizon = resources, horizon
        self.cumulative: Bools = frozen(np.array([resource.cumulative for resource in resources]))
        edges = offsets(np.where(self.cumulative, 1, horizon))
        self.of_resource = tuple(map(slice, edges[:-1].tolist(), edges[1:].tolist()))
        self.index: Ints = frozen(edges[:-1] + np.outer(np.arange(horizon), ~self.cumulative))

        self.weights: Floats = shared_weights(resources)
        self.scenarios: Floats = np.empty((len(self.weights), edges[-1]))
        for resource, part in zip(resources, self.of_resource, strict=True):
            self.scenarios[:, part] = resource.limit_table
        possible = frozen(self.scenarios)[self.weights > 0]
        self.lowest: Floats = frozen(possible.min(axis=0))
        self.highest: Floats = frozen(possible.max(axis=0))
        self.mean: Floats = frozen(np.clip(self.weights[self.weights > 0] @ possible, self.lowest, self.highest))

        self._most_given = self.fold(np.tile(most_given, (horizon, 1)))
        self.thresholds: Floats = frozen(self.threshold_of(self.scenarios))

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for resource in self._resources for name in resource.constraint_names(self._horizon))

    def threshold_of(self, limits: Floats) -> Floats:
        """The most use that does not violate `(..., constraints)` limits.

        The margin forgives the rounding of a sum, which grows with its terms even where they cancel.
        """
        size = np.abs(limits) + self._most_given
        return np.where(self._most_given > 0, limits + ROUNDING * size, limits * (1 + ROUNDING * np.sign(limits)))

    def fold(self, step_use: Floats) -> Floats:
        """`(..., horizon, k)` use, as the `(..., constraints)` amounts that the limits apply to."""
        columns = zip(np.moveaxis(step_use, -1, 0), self.cumulative, strict=True)
        return np.concatenate([use.sum(-1, keepdims=True) if adds_up else use for use, adds_up in columns], axis=-1)
