"""The kinds of shared limit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, first_true, frozen
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError
from mmdp_gym.labels import plural
from mmdp_gym.model.transitions import NORMALISED

ROUNDING = 1e-9
"""Use violates a limit only if it exceeds it by more than this share of its size, so 0.1 + 0.2 fits in 0.3."""


class _PerStep:
    """A resource with a constraint for each step."""

    name: str
    cumulative: ClassVar[bool] = False

    def constraint_names(self, horizon: int) -> list[str]:
        """What messages call each of this resource's constraints, in a problem of `horizon` steps."""
        return [f"{self.name} at step {t}" for t in range(horizon)]

    def with_limits(self, limits: ArrayLike) -> "Instantaneous":
        """The same resource under known `limits`: one number, or one per step."""
        return Instantaneous(self.name, limits)


@dataclass(frozen=True, init=False, eq=False)
class Instantaneous(_PerStep):
    """A limit on the team's use in each step.

    Args:
        name: of the resource.
        limits: one number for all steps, or one per step. `inf` means no limit. Under a negative limit the team must
            give at least that much.
    """

    name: str
    limits: Floats

    def __init__(self, name: str, limits: ArrayLike) -> None:
        values = _limit_array(name, limits)
        if values.ndim > 1 or values.size == 0:
            hint = "; Uncertain takes a row for each scenario" if values.ndim == 2 else ""
            raise InputError(
                f"resource {name!r}: limits has shape {values.shape}; give a number, or one per step{hint}"
            )
        _check_limits(name, values)
        vars(self).update(name=name, limits=frozen(values))

    @property
    def limit_table(self) -> Floats:
        """The limits, with a row for each scenario and a column for each constraint."""
        return np.atleast_2d(self.limits)

    def _for_horizon(self, horizon: int) -> "Instantaneous":
        if self.limits.shape not in ((), (horizon,)):
            raise InputError(f"resource {self.name!r} has {len(self.limits)} limits, but the horizon is {horizon}")
        return Instantaneous(self.name, np.broadcast_to(self.limits, horizon))

    def _remaining(self, step: int, used: float) -> "Instantaneous":
        return Instantaneous(self.name, self.limits[step:])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Instantaneous) and self.name == other.name and np.array_equal(self.limits, other.limits)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[type, tuple[str, Floats]]:
        return Instantaneous, (self.name, self.limits)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Uncertain(_PerStep):
    """A limit on the team's use in each step that is not known in advance.

    Nature draws one scenario for each episode, and no agent sees which. All uncertain resources of a problem share
    that draw, so they need the same number of scenarios and the same weights.

    Args:
        name: of the resource.
        scenarios: `(K, horizon)`, the limits in each scenario. They may be negative, and `inf` means no limit.
        weights: `(K,)`, how likely each scenario is; equal by default. They are scaled to sum to 1.
    """

    name: str
    scenarios: Floats
    weights: Floats

    def __init__(self, name: str, scenarios: ArrayLike, weights: ArrayLike | None = None) -> None:
        _check_not_ragged(name, scenarios)
        table = _limit_array(name, scenarios)
        if table.ndim != 2 or table.size == 0:
            raise InputError(
                f"resource {name!r}: scenarios has shape {table.shape}; expected (K, horizon): "
                "a row for each scenario, with a limit for each step"
            )
        _check_limits(name, table)
        vars(self).update(name=name, scenarios=frozen(table), weights=frozen(_weights(name, weights, len(table))))

    @property
    def limit_table(self) -> Floats:
        """The limits, with a row for each scenario and a column for each constraint."""
        return self.scenarios

    def _for_horizon(self, horizon: int) -> "Uncertain":
        count, steps = self.scenarios.shape
        if steps != horizon:
            hint = "; each row is one scenario, so transpose the table" if count == horizon else ""
            raise InputError(
                f"resource {self.name!r} has scenarios of {steps} steps, but the horizon is {horizon}{hint}"
            )
        return self

    def _remaining(self, step: int, used: float) -> "Uncertain":
        return Uncertain(self.name, self.scenarios[:, step:], self.weights)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Uncertain)
            and self.name == other.name
            and np.array_equal(self.scenarios, other.scenarios)
            and np.array_equal(self.weights, other.weights)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        count, steps = self.scenarios.shape
        return f"Uncertain({self.name!r}, {count} {plural('scenario', count)} of {steps} {plural('step', steps)})"

    def __reduce__(self) -> tuple[type, tuple[str, Floats, Floats]]:
        return Uncertain, (self.name, self.scenarios, self.weights)


@dataclass(frozen=True)
class Budget:
    """A limit on the team's total use over the episode. Only the total counts, not the sums on the way to it.

    Args:
        name: of the resource.
        limit: one number. It may be negative, and `inf` means no limit.
    """

    name: str
    limit: float
    cumulative: ClassVar[bool] = True

    def __post_init__(self) -> None:
        value = _limit_array(self.name, self.limit)
        if value.ndim:
            raise InputError(f"resource {self.name!r}: a budget's limit is one number; Instantaneous has one per step")
        _check_limits(self.name, value)
        vars(self)["limit"] = float(value)

    @property
    def limit_table(self) -> Floats:
        """The limit, as the one entry of a table of scenarios and constraints."""
        return np.array([[self.limit]])

    def constraint_names(self, horizon: int) -> list[str]:
        """What messages call this resource's one constraint, whatever the `horizon`."""
        return [self.name]

    def with_limits(self, limits: ArrayLike) -> "Budget":
        """The same resource under other `limits`: one number, alone or in a list."""
        values = _limit_array(self.name, limits)
        if values.size != 1:
            raise InputError(f"resource {self.name!r} is a budget, so it takes one limit, not {values.size}")
        return Budget(self.name, values.item())

    def _for_horizon(self, horizon: int) -> "Budget":
        return self

    def _remaining(self, step: int, used: float) -> "Budget":
        # After 0.1 + 0.2 of 0.3, nothing is left; less than nothing would be violated by using nothing.
        is_spent = abs(self.limit - used) <= ROUNDING * abs(used)
        return Budget(self.name, 0.0 if is_spent else self.limit - used)


Resource: TypeAlias = Instantaneous | Uncertain | Budget


def checked_resources(resources: Iterable[Resource], horizon: int) -> tuple[Resource, ...]:
    """The resources of one problem, each with a limit for every one of its constraints."""
    checked: dict[str, Resource] = {}
    for index, resource in enumerate(resources):
        if not isinstance(resource, Resource):
            raise InputError(
                f"resource {index} is a {type(resource).__name__}, not an Instantaneous, an Uncertain or a Budget"
            )
        if resource.name in checked:
            raise InputError(f"two resources are named {resource.name!r}")
        checked[resource.name] = resource._for_horizon(horizon)  # noqa: SLF001 (the classes are in this module)
    shared_weights(checked.values())
    return tuple(checked.values())


def remaining_resources(resources: Sequence[Resource], step: int, used: Floats) -> list[Resource]:
    """What is left of a problem's resources from `step` on, given the use of each until then."""
    pairs = zip(resources, used.tolist(), strict=True)
    return [resource._remaining(step, amount) for resource, amount in pairs]  # noqa: SLF001


def shared_weights(resources: Iterable[Resource]) -> Floats:
    """The probability of each scenario of a problem with these resources. They must agree on it."""
    uncertain = [resource for resource in resources if isinstance(resource, Uncertain)]
    if not uncertain:
        return frozen(np.ones(1))
    first = uncertain[0]
    reason = "all uncertain resources share one draw"
    for other in uncertain[1:]:
        if len(other.weights) != len(first.weights):
            raise InputError(
                f"resource {other.name!r} has {len(other.weights)} scenarios, but {first.name!r} has "
                f"{len(first.weights)}; {reason}"
            )
        if (differs := np.abs(other.weights - first.weights) > ROUNDING * first.weights).any():
            (at,) = first_true(differs)
            raise InputError(
                f"resource {other.name!r} gives scenario {at} the weight {other.weights[at]:.9g}, but {first.name!r} "
                f"gives it {first.weights[at]:.9g}; {reason}, so give them the same weights"
            )
    return first.weights


def _limit_array(name: object, limits: ArrayLike) -> Floats:
    if not isinstance(name, str) or not name:
        raise InputError(f"a resource's name must be a non-empty string, not {name!r}")
    return float_array(f"the limit of resource {name!r}", limits, as_written=True)


def _check_limits(name: str, limits: Floats) -> None:
    """`limits` is one number, or has an axis of steps, or one of scenarios and one of steps."""
    if (bad := ~(limits > -np.inf)).any():
        at = first_true(bad)
        place = ("", " at step {}", " in scenario {}, step {}")[len(at)].format(*at)
        raise InputError(f"resource {name!r}: the limit{place} is {limits[at]}; it must not be NaN or -inf")


def _check_not_ragged(name: str, scenarios: object) -> None:
    if isinstance(scenarios, np.ndarray) and scenarios.dtype == object:
        scenarios = scenarios.tolist()
    if not isinstance(scenarios, list | tuple):
        return
    lengths = [len(row) if isinstance(row, list | tuple) else np.size(row) for row in scenarios]
    for index, length in enumerate(lengths):
        if length != lengths[0]:
            raise InputError(f"resource {name!r}: scenario {index} has {length} steps, but scenario 0 has {lengths[0]}")


def _weights(name: str, weights: ArrayLike | None, count: int) -> Floats:
    given = np.ones(count) if weights is None else float_array(f"the weights of resource {name!r}", weights)
    if given.shape != (count,):
        raise InputError(f"resource {name!r}: weights has shape {given.shape}, but there are {count} scenarios")
    if (bad := ~(np.isfinite(given) & (given >= 0))).any():
        (at,) = first_true(bad)
        raise InputError(
            f"resource {name!r}: the weight of scenario {at} is {given[at]}; "
            "weights must be finite, not NaN and not negative"
        )
    if not given.any():
        raise InputError(f"resource {name!r}: all weights are 0; at least one scenario must be possible")
    if given.max() <= 1 and abs(given.sum() - 1) <= NORMALISED:
        return given
    given /= given.max()  # so that the sum cannot overflow
    return given / float(given.sum())
