"""One cell of a sweep, and how it is run: in a child process, which a crash or a timeout costs nothing else."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import NamedTuple, Protocol

import numpy as np

from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.criterion import Criterion
from mmdp_gym.experiments.entrants import Entrant
from mmdp_gym.experiments.result import Failure, Result, Row
from mmdp_gym.experiments.trial import Trial, describe
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.runtime.processes import ChildDiedError, ChildPool, ChildTimeoutError
from mmdp_gym.version import __version__

_WARM_UP_SECONDS = 600.0


class DaySource(Protocol):
    """Days that need not be built until a cell runs."""

    def training(self) -> Days | None:
        """Those that a planner with a field `days` is given."""

    def test(self) -> Days:
        """Those that the policy is judged on."""


@dataclass(frozen=True)
class Cell:
    """One entrant on one problem, with one seed.

    Attributes:
        coordinates: the first columns of the cell's row.
        fingerprint: equal for equal problems and days, and for equal code of the user's own.
        stays_here: whether it runs in the caller's process, as an object that may not survive pickling must.
        criterion: in the benchmark, the risk that it is held to.
    """

    coordinates: Row
    source: Domain | Problem
    fingerprint: str
    entrant: Entrant
    seed: int
    episodes: int | None
    timeout: float | None
    stays_here: bool = False
    days: DaySource | None = None
    criterion: Criterion | None = None

    @cached_property
    def key(self) -> str:
        """Stands for everything that the result depends on. Cells with one key are run once."""
        identity = __version__, self.fingerprint, self.entrant, self.seed, self.episodes, self.criterion
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]

    @property
    def is_opaque(self) -> bool:
        """Whether its entrant is an object that no key can stand for, such as a model that the user's code loaded."""
        return self.stays_here or self.entrant.is_opaque

    @property
    def has_own_code(self) -> bool:
        """Whether its planner or its domain is a class of the user's."""
        parts = self.entrant.planner or self.entrant, self.source
        return not all(type(part).__module__.startswith("mmdp_gym.") for part in parts)

    def run(self) -> Result:
        """Its result, from a run in this process."""
        problem = self.source.build() if isinstance(self.source, Domain) else self.source
        trial = Trial(self.coordinates["planner"], self.days.test() if self.days else None, self.criterion)
        entrant = self.entrant.with_settings({"days": self.days.training()}) if self.days else self.entrant
        trial.run(entrant, problem, self.episodes, self.seed)
        if trial.interrupted and self.stays_here:
            raise KeyboardInterrupt
        return trial.result()

    def packed(self) -> "PackedCell":
        """The cell as it travels."""
        blank = Trial(self.coordinates["planner"], aim=self.entrant.aim).result()
        try:
            return PackedCell(pickle.dumps(self), self.timeout, blank)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            subject = f"{self.coordinates['planner']} on {self.coordinates['domain']}"
            raise InputError(f"{subject} cannot be sent to another process: {error}") from error


class PackedCell(NamedTuple):
    """A cell that only its child process opens, so that a user's code runs in no Dask scheduler or worker."""

    pickled: bytes
    timeout: float | None
    blank: Result

    def failure(self, status: Failure, note: str) -> Result:
        """What stands for this cell if its run gave nothing."""
        return replace(self.blank, status=status, note=note)


def own_code_fingerprint(part: object, digest_of: Callable[[type], str]) -> str:
    """Stands for the code and the settings of a user's planner or domain; empty for a built-in one."""
    if not (digest := digest_of(type(part))):
        return ""
    # Its `repr` may leave settings out, as where the class is no dataclass.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        return repr((digest, type(part).__qualname__, vars(part)))


def run_cell(pool: ChildPool, cell: PackedCell) -> Result:
    """The result of a cell, whatever becomes of its process."""
    try:
        with pool.child() as child:
            child.call(partial(_prepare, cell), _WARM_UP_SECONDS)
            return child.call(partial(_run, cell), cell.timeout)
    except ChildTimeoutError as error:
        return cell.failure(Failure.TIMED_OUT, str(error))
    except ChildDiedError as error:
        return cell.failure(Failure.CRASHED, str(error))


def _prepare(packed: PackedCell) -> None:
    # These load on first use, and one cell would pay for all.
    for module in ("highspy", "mmdp_gym.planners.precompile", "scipy.fft", "scipy.optimize"):
        import_module(module)
    with suppress(Exception):  # the run itself meets the error again, and records it
        pickle.loads(packed.pickled)


def _run(packed: PackedCell) -> Result:
    try:
        cell: Cell = pickle.loads(packed.pickled)
        return cell.run()
    except Exception as error:
        return packed.failure(Failure.FAILED, describe(error))
