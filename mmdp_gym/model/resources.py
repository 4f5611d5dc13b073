"""The kinds of shared limit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, frozen
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError

ROUNDING = 1e-9
"""Use violates a limit only if it exceeds `limit * (1 + ROUNDING)`, so 0.1 + 0.2 fits in 0.3."""


def violation_threshold(limits: Floats) -> Floats:
    return limits * (1 + ROUNDING)


class _PerStep:
    """A resource with a constraint for each step."""

    name: str
    cumulative: ClassVar[bool] = False

    def constraint_names(self, horizon: int) -> list[str]:
        """What messages call each of this resource's constraints."""
        return [f"{self.name} at step {t}" for t in range(horizon)]


@dataclass(frozen=True, init=False, eq=False)
class Instantaneous(_PerStep):
    """A limit on the team's use in each step: one number for all steps, or one per step. `inf` means no limit."""

    name: str
    limits: Floats

    def __init__(self, name: str, limits: ArrayLike) -> None:
        values = _checked_limits(name, limits)
        if values.ndim > 1 or values.size == 0:
            raise InputError(f"resource {name!r}: limits has shape {values.shape}; give a number, or one per step")
        vars(self).update(name=name, limits=frozen(values))

    @property
    def limit_table(self) -> Floats:
        """The limits, with a row for each scenario and a column for each constraint."""
        return np.atleast_2d(self.limits)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Instantaneous) and self.name == other.name and np.array_equal(self.limits, other.limits)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[type, tuple[str, Floats]]:
        return Instantaneous, (self.name, self.limits)


@dataclass(frozen=True, init=False, eq=False)
class Uncertain(_PerStep):
    """A limit on the team's use in each step that is not known in advance.

    Nature draws one scenario for each episode, and no agent sees which. All uncertain resources of a problem share
    that draw, so they need the same number of scenarios and the same weights.

    Args:
        name: of the resource.
        scenarios: `(K, horizon)`, the limits in each scenario.
        weights: how likely each scenario is; equal by default. They are scaled to sum to 1.
    """

    name: str
    scenarios: Floats
    weights: Floats

    def __init__(self, name: str, scenarios: ArrayLike, weights: ArrayLike | None = None) -> None:
        table = _checked_limits(name, scenarios)
        given = np.ones(len(table)) if weights is None else float_array("weights", weights)
        vars(self).update(name=name, scenarios=frozen(table), weights=frozen(given / given.sum()))

    @property
    def limit_table(self) -> Floats:
        """The limits, with a row for each scenario and a column for each constraint."""
        return self.scenarios


@dataclass(frozen=True)
class Budget:
    """A limit on the team's use over the whole episode. `inf` means no limit."""

    name: str
    limit: float
    cumulative: ClassVar[bool] = True

    def __post_init__(self) -> None:
        value = _checked_limits(self.name, self.limit)
        if value.ndim:
            raise InputError(f"resource {self.name!r}: a budget's limit is one number; Instantaneous has one per step")
        vars(self)["limit"] = float(value)

    @property
    def limit_table(self) -> Floats:
        """The limit, as the one entry of a table of scenarios and constraints."""
        return np.array([[self.limit]])

    def constraint_names(self, horizon: int) -> list[str]:
        """What messages call this resource's one constraint."""
        return [self.name]


Resource: TypeAlias = Instantaneous | Uncertain | Budget


def shared_weights(resources: Iterable[Resource]) -> Floats:
    """The probability of each scenario of a problem with these resources."""
    return next((resource.weights for resource in resources if isinstance(resource, Uncertain)), frozen(np.ones(1)))


def _checked_limits(name: object, limits: ArrayLike) -> Floats:
    if not isinstance(name, str) or not name:
        raise InputError(f"a resource's name must be a non-empty string, not {name!r}")
    values = float_array(f"the limit of resource {name!r}", limits, as_written=True)
    bad = np.flatnonzero(~(values >= 0))
    if bad.size:
        step = f" at step {bad[0]}" if values.ndim == 1 else ""
        raise InputError(f"resource {name!r}: the limit{step} is {values.flat[bad[0]]}; it must not be negative or NaN")
    return values
