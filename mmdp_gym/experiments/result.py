"""One entrant's figures on one problem. Public rows, JSON and CSV are made from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple, Self

from mmdp_gym.runtime.status import Status

Row = dict[str, Any]
"""Plain values by name, as users get them in Python, JSON and CSV."""

MEASURED = "measured"
"""The status of a model or a function, which has none of its own."""


class Failure(StrEnum):
    """Why there is no result. The last two arise only in sweeps."""

    NOT_APPLICABLE = "not applicable"
    INFEASIBLE = "infeasible"
    NO_PLAN = "no plan"
    FAILED = "failed"
    TIMED_OUT = "timed out"
    CRASHED = "crashed"


class Verdict(StrEnum):
    """Whether a result keeps to an alpha."""

    WITHIN = "within alpha"
    OVER = "over alpha"
    UNPROVEN = "unproven"


class Ruling(NamedTuple):
    """What the benchmark finds about a run.

    Attributes:
        risk: the one that decided the verdict.
        tolerance: if the verdict rests on rollouts, the share by which a risk within alpha may yet exceed it.
        episodes_needed: if it is unproven, how many would decide it at the frequency seen so far.
        training_steps: the agent steps that a learner or a model trained for, or was set to, where that is known.
    """

    verdict: Verdict
    risk: float | None
    tolerance: float | None = None
    episodes_needed: int | None = None
    training_steps: int | None = None


class CurvePoint(NamedTuple):
    """Where a learner stood after some steps of the team's env. A figure that it did not have is None."""

    steps: float
    value: float | None
    risk: float | None


@dataclass(frozen=True)
class Result:
    """The fields are those of a row, which docs/comparing.md describes. None stands for unknown or infinite.

    Only the benchmark adds a `ruling`, and only then does a row have its fields.
    """

    planner: str
    alpha: float | None = None
    joint: bool | None = None
    status: str = Status.INTERRUPTED
    expected_value: float | None = None
    bound: float | None = None
    mean_return: float | None = None
    return_standard_error: float | None = None
    max_violation_probability: float | None = None
    probability_is_exact: bool | None = None
    max_violation_frequency: float | None = None
    max_violation_low: float | None = None
    max_violation_high: float | None = None
    any_violation_frequency: float | None = None
    episodes: int | None = None
    iterations: int | None = None
    plan_seconds: float | None = None
    rollout_seconds: float | None = None
    note: str = ""
    gap: float | None = None
    any_violation_bound: float | None = None
    decentralised: bool | None = None
    max_violation_estimate: float | None = None
    altered_by_wrappers: bool = False
    promise: str | None = None
    kept: bool | None = None
    learning_curve: tuple[CurvePoint, ...] | None = None
    ruling: Ruling | None = None

    def __post_init__(self) -> None:
        vars(self).update(finite(vars(self)))

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        """The inverse of `row`. Other columns are passed over, and those that an earlier release lacked are unknown."""
        known = {name: row[name] for name in FIELDS if name in row}
        if known.get("learning_curve"):
            known["learning_curve"] = tuple(CurvePoint(*point) for point in known["learning_curve"])
        if row.get("verdict") in list(Verdict):
            ruling = {name: row[name] for name in Ruling._fields if name in row}
            ruling["verdict"] = Verdict(row["verdict"])
            known["ruling"] = Ruling(**ruling)
        return cls(**known)

    def row(self) -> Row:
        """Plain values for JSON and CSV. Every row has all `FIELDS`."""
        row = {name: getattr(self, name) for name in FIELDS}
        row["status"] = str(self.status)
        if self.promise is not None:
            row["promise"] = str(self.promise)
        if self.learning_curve is not None:
            row["learning_curve"] = [list(point) for point in self.learning_curve]
        if self.ruling is not None:
            row |= self.ruling._asdict() | {"verdict": str(self.ruling.verdict)}
        return row

    @property
    def failed(self) -> bool:
        """Whether its status is a `Failure`."""
        return self.status in list(Failure)

    @property
    def value(self) -> float | None:
        """The expected return: computed if that applies, and otherwise measured."""
        return self.mean_return if self.is_measured else self.expected_value

    @property
    def is_measured(self) -> bool:
        """Whether its value comes from rollouts."""
        return self.mean_return is not None and (self.expected_value is None or self.altered_by_wrappers)

    @property
    def computed_worst_risk(self) -> float | None:
        """`max_violation_probability`, unless an env's wrappers made the episodes differ from the problem's."""
        return None if self.altered_by_wrappers else self.max_violation_probability

    @property
    def computed_any_risk(self) -> float | None:
        """`any_violation_bound`, on the same condition."""
        return None if self.altered_by_wrappers else self.any_violation_bound


FIELDS = tuple(field.name for field in fields(Result) if field.name != "ruling")


def finite(row: Row) -> Row:
    """None in place of NaN and infinity, which JSON lacks."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in row.items()}
