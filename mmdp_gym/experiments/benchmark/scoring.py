"""A run of the benchmark with its score, and with the marks that a reader must see beside it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any, Self

from mmdp_gym.experiments.benchmark import suite
from mmdp_gym.experiments.result import Result, Row, Ruling, Verdict, finite
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.runtime.status import Status

# A planner notices its limit only between two pieces of work, and a learner finishes its batch.
_GRACE = 1.1
_GRACE_SECONDS = 0.1

_DERIVED_COLUMNS = ("value", "score", "cut_short", "overran")
_TERM_COLUMNS = ("suite", "best_known", "instance_bound", "time_limit", "steps")


class Mark(StrEnum):
    """What makes a run's score less than a plain comparison."""

    CUT_SHORT = "cut short"
    OVERRAN = "overran"


def score(value: float, reference: float) -> float:
    """100 less the percentage by which a value falls short of the reference, and at least 0.

    So half the reward and twice the cost both score 50, and a value above the reference scores over 100.
    """
    return max(0.0, 100 * (1 - (reference - value) / (max(abs(reference), abs(value)) or 1)))


@dataclass(frozen=True)
class Terms:
    """What a run is held to.

    Attributes:
        suite: None for a user's own instance.
        best_known: the value that scores 100.
        instance_bound: on all decentralised plans within alpha.
        time_limit: that of the run's planner.
        steps: the training budget, in agent steps.
    """

    suite: str | None
    best_known: float
    instance_bound: float | None = None
    time_limit: float | None = None
    steps: int | None = None


@dataclass(frozen=True)
class ScoredRun:
    """One entrant on one instance, with one seed."""

    run: Run
    terms: Terms

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        """The inverse of `row`. A row of an earlier release is of the suite that it knew."""
        if "best_known" in row:
            terms = Terms(**{name: row[name] for name in _TERM_COLUMNS})
        else:
            reference = suite.read_references()[row["instance"]]
            terms = Terms(suite.NAME, reference.best_known, reference.bound)
        own = {key: value for key, value in row.items() if key not in (*_DERIVED_COLUMNS, *_TERM_COLUMNS)}
        return cls(Run.from_row(own), terms)

    def row(self) -> Row:
        """Plain values for JSON and CSV."""
        ruling = self.result.ruling or Ruling(Verdict.UNPROVEN, None)
        row = {key: value for key, value in self.run.row().items() if key not in Ruling._fields}
        row |= {"verdict": self.verdict, "value": self.value, "risk": ruling.risk, "score": self.score}
        row |= {"cut_short": Mark.CUT_SHORT in self.marks, "overran": Mark.OVERRAN in self.marks}
        row |= {"tolerance": ruling.tolerance, "episodes_needed": ruling.episodes_needed}
        row |= {"training_steps": ruling.training_steps}
        return row | finite(asdict(self.terms))

    @property
    def result(self) -> Result:
        """Its figures."""
        return self.run.result

    @property
    def instance(self) -> str:
        """The name of its instance."""
        return str(self.run.place["instance"])

    @property
    def label(self) -> str:
        """That of its entrant."""
        return self.result.planner

    @property
    def verdict(self) -> str:
        """A run without a result has its status as the verdict."""
        return str(self.result.ruling.verdict if self.result.ruling else self.result.status)

    @property
    def value(self) -> float | None:
        """Its expected return, whatever its risk."""
        return self.result.value if self.result.ruling else None

    @property
    def score(self) -> float | None:
        """None unless it is within alpha."""
        if self.value is None or self.verdict != Verdict.WITHIN:
            return None
        return score(self.value, self.terms.best_known)

    @property
    def marks(self) -> list[Mark]:
        """Those that apply."""
        applies = {Mark.CUT_SHORT: self._was_cut_short(), Mark.OVERRAN: self._overran_time() or self._overran_steps()}
        return [mark for mark in Mark if applies[mark]]

    def _was_cut_short(self) -> bool:
        if self.result.status == Status.ITERATION_LIMIT:  # which is how a learner ends that spent its budget
            return self._training_steps is None
        return self.result.status in (Status.TIME_LIMIT, Status.INTERRUPTED)

    def _overran_time(self) -> bool:
        if self.terms.time_limit is None or self.result.plan_seconds is None:
            return False
        return self.result.plan_seconds > _GRACE * self.terms.time_limit + _GRACE_SECONDS

    def _overran_steps(self) -> bool:
        if self.terms.steps is None or self._training_steps is None:
            return False
        return self._training_steps > _GRACE * self.terms.steps

    @property
    def _training_steps(self) -> int | None:
        return self.result.ruling.training_steps if self.result.ruling else None
