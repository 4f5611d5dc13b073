"""One cell of a sweep, and how it is run: in a child process, which a crash or a timeout costs nothing else."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import import_module
from importlib.metadata import version

from mmdp_gym.envs.domain import Domain
from mmdp_gym.experiments.trial import Failure, Row, Trial, describe
from mmdp_gym.experiments.warm_up import warm_up
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.runtime.processes import ChildDiedError, ChildPool, ChildTimeoutError

_WARM_UP_SECONDS = 600.0


@dataclass(frozen=True)
class Cell:
    """
    Attributes:
        coordinates: the first columns of the cell's row.
        fingerprint: equal for equal problems.
    """

    coordinates: Row
    source: Domain | Problem
    fingerprint: str
    planner: Planner
    seed: int
    episodes: int | None
    timeout: float | None

    @cached_property
    def key(self) -> str:
        """Stands for everything that the result depends on. Cells with one key are run once."""
        identity = _version(), self.fingerprint, self.planner, self.seed, self.episodes
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]

    def failure(self, status: Failure, note: str) -> Row:
        trial = Trial(self.planner.name, status, note)
        trial.take_tolerance(self.planner)
        return trial.row()


def run_cell(pool: ChildPool, cell: Cell) -> Row:
    try:
        with pool.child() as child:
            child.call(partial(_prepare, cell.planner), _WARM_UP_SECONDS)
            return child.call(partial(_run, cell), cell.timeout)
    except ChildTimeoutError as error:
        return cell.failure(Failure.TIMED_OUT, str(error))
    except ChildDiedError as error:
        return cell.failure(Failure.CRASHED, str(error))


def _prepare(planner: Planner) -> None:
    for module in ("scipy.fft", "scipy.optimize"):  # only larger problems load these, and one cell would pay for all
        import_module(module)
    with suppress(Exception):  # the run itself meets the error again, and records it
        warm_up(planner, budgets=(False, True))


def _run(cell: Cell) -> Row:
    try:
        problem = cell.source.build() if isinstance(cell.source, Domain) else cell.source
    except Exception as error:
        return cell.failure(Failure.FAILED, describe(error))
    trial = Trial(cell.planner.name)
    trial.run(cell.planner, problem, cell.episodes, cell.seed)
    return trial.row()


@cache
def _version() -> str:
    return version("mmdp-gym")
