"""The two kinds of shared limit, and what counts as breaking one."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, frozen
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError

ROUNDING = 1e-9
"""Use violates a limit only if it exceeds `limit * (1 + ROUNDING)`, so 0.1 + 0.2 fits in 0.3."""


def violation_threshold(limits: Floats) -> Floats:
    return limits * (1 + ROUNDING)


@dataclass(frozen=True, init=False, eq=False)
class Instantaneous:
    """A limit on the team's use in each step: one number for all steps, or one per step. `inf` means no limit."""

    name: str
    limits: Floats

    def __init__(self, name: str, limits: ArrayLike) -> None:
        values = _checked_limits(name, limits)
        if values.ndim > 1 or values.size == 0:
            raise InputError(f"resource {name!r}: limits has shape {values.shape}; give a number, or one per step")
        vars(self).update(name=name, limits=frozen(values))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Instantaneous) and self.name == other.name and np.array_equal(self.limits, other.limits)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[type, tuple[str, Floats]]:
        return Instantaneous, (self.name, self.limits)


@dataclass(frozen=True)
class Budget:
    """A limit on the team's use over the whole episode. `inf` means no limit."""

    name: str
    limit: float

    def __post_init__(self) -> None:
        value = _checked_limits(self.name, self.limit)
        if value.ndim:
            raise InputError(f"resource {self.name!r}: a budget's limit is one number; Instantaneous has one per step")
        vars(self)["limit"] = float(value)


Resource: TypeAlias = Instantaneous | Budget


def _checked_limits(name: object, limits: ArrayLike) -> Floats:
    if not isinstance(name, str) or not name:
        raise InputError(f"a resource's name must be a non-empty string, not {name!r}")
    values = float_array(f"the limit of resource {name!r}", limits, as_written=True)
    bad = np.flatnonzero(~(values >= 0))
    if bad.size:
        step = f" at step {bad[0]}" if values.ndim == 1 else ""
        raise InputError(f"resource {name!r}: the limit{step} is {values.flat[bad[0]]}; it must not be negative or NaN")
    return values
