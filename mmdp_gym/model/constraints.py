"""What a constraint is: the use that counts towards it, its limit, and when it is violated."""

from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, frozen, offsets
from mmdp_gym.model.resources import ROUNDING, Resource, shared_weights

# Where use and supply cancel, a sum is off by a share of its terms. Each term may add an ulp or two, and the amounts
# may have been computed. ROUNDING would be too wide here: one action that gives 1e9 would forgive a whole unit.
_ERROR_PER_TERM = 2 * float(np.finfo(np.float64).eps)
_ERROR_OF_AMOUNTS = 1e-12


class Constraints:
    """A problem's limits as one flat vector: the resources in order, with an entry per step or one for a budget.

    Nature draws one scenario for each episode, and all limits follow it. Where none is uncertain, there is one.

    Attributes:
        index: `(horizon, k)`, the constraint that use of a resource in a step counts towards.
        of_resource: for each resource, its part of the vector.
        cumulative: for each resource, whether its use adds up over the steps.
        weights: `(scenarios,)`, the probability of each. Some may be 0.
        scenarios: `(scenarios, constraints)`, the limits.
        mean, lowest, highest: of each limit, over the scenarios that can be drawn.
    """

    def __init__(self, resources: tuple[Resource, ...], horizon: int, n_agents: int, most_given: Floats) -> None:
        """`most_given` has an entry per resource: the sum of the agents' largest negative uses in a step, unsigned."""
        self._resources = resources
        self._horizon = horizon
        self.cumulative: Bools = frozen(np.array([resource.cumulative for resource in resources]))
        counts = np.where(self.cumulative, 1, horizon)
        edges = offsets(counts)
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

        steps = np.where(self.cumulative, horizon, 1)
        error = np.minimum(_ERROR_OF_AMOUNTS + _ERROR_PER_TERM * n_agents * steps, ROUNDING)
        self._cancellation = np.repeat(error * most_given * steps, counts)

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def names(self) -> tuple[str, ...]:
        """What messages call each constraint."""
        return tuple(name for resource in self._resources for name in resource.constraint_names(self._horizon))

    @property
    def is_uncertain(self) -> bool:
        """Whether there is more than one scenario."""
        return len(self.weights) > 1

    @cached_property
    def thresholds(self) -> Floats:
        """`(scenarios, constraints)`. Use violates a limit if it exceeds this."""
        return frozen(self.threshold_of(self.scenarios))

    def threshold_of(self, limits: Floats) -> Floats:
        """The most use that does not violate `(..., constraints)` limits: they, and a margin for a sum's rounding."""
        thresholds: Floats = limits * (1 + ROUNDING * np.sign(limits)) + self._cancellation
        return thresholds

    def fold(self, step_use: Floats) -> Floats:
        """`(..., horizon, k)` use, as the `(..., constraints)` amounts that the limits apply to."""
        columns = zip(np.moveaxis(step_use, -1, 0), self.cumulative, strict=True)
        return np.concatenate([use.sum(-1, keepdims=True) if adds_up else use for use, adds_up in columns], axis=-1)

    def running(self, step_use: Floats) -> Floats:
        """`(..., steps, k)` use, as what stands against each limit after each step: for a budget, the sum so far."""
        return np.where(self.cumulative, step_use.cumsum(axis=-2), step_use)

    def resources_at(self, limits: Floats) -> list[Resource]:
        """The resources under known `(constraints,)` limits, such as `lowest`, for `Problem.with_resources`."""
        parts = zip(self._resources, self.of_resource, strict=True)
        return [resource.with_limits(limits[part]) for resource, part in parts]

    def joint_bound(self, scenario_probability: Floats) -> float:
        """A cap on the probability of any violation, from each constraint's `(scenarios, constraints)` probability."""
        return union_bound(self.weights, scenario_probability)


def union_bound(weights: Floats, scenario_probability: Floats) -> float:
    """Taken within each scenario, so that a bad day that breaks many limits counts only once."""
    return min(1.0, float(weights @ np.minimum(scenario_probability.sum(axis=1), 1.0)))
