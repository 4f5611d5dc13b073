"""Where HiGHS's MIP solver runs: in a process of its own or, for a tiny program, in this one.

On large models it goes ten seconds and more without a callback that could stop it, and it can print even when
silenced. A process can be ended at once, and its output discarded.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.planners.lp import highs
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.processes import Child, ChildDiedError

if TYPE_CHECKING:
    from highspy.highs import HighsCallbackEvent
    from scipy.sparse import csc_array

# At HiGHS's default of 1e-6, flow that leaks past a grant would keep most gaps from closing.
_INTEGRALITY = 1e-8


class Job(NamedTuple):
    """Maximise `gain @ x` with `matrix @ x` within the row bounds, and x from 0 to 1."""

    gain: Floats
    matrix: "csc_array[np.float64]"
    row_bounds: tuple[Floats, Floats]
    is_binary: Bools
    start: Bools | None
    """The binaries of a known solution."""
    gap: float


class MipUpdate(NamedTuple):
    """What a solve has found since its last update."""

    binaries: Bools | None = None
    bound: float = math.inf
    status: str | None = None
    """Set in the last update of a job: HiGHS's model status, such as "kOptimal", or what went wrong."""


class MipBackend(Protocol):
    """A place to solve jobs of up to `most_entries` entries, one after another."""

    most_entries: ClassVar[int]

    def solve(self, job: Job) -> Iterator[MipUpdate]:
        """Never blocks for long: while there is nothing new, the update is empty."""


class Worker:
    """A context with a child process, which starts with the first job."""

    most_entries: ClassVar[int] = 5_000_000
    """HiGHS needs gigabytes for a larger matrix, and hours for its first relaxation."""

    def __init__(self) -> None:
        self._child: Child | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._child:
            self._child.close()

    def solve(self, job: Job) -> Iterator[MipUpdate]:
        """See `MipBackend`."""
        last = MipUpdate()
        try:
            self._child = self._child or Child(quiet=True)
            with closing(self._child.stream(partial(_solve, job))) as batches:
                for update in map(_merged, batches):
                    if update.status:  # held back until the child is free, or a caller that stops here would kill it
                        last = update
                    else:
                        yield update
        except ChildDiedError as error:
            last = MipUpdate(status=str(error))
        yield last


class InProcess:
    """Saves the half second that a child takes to start. Small programs and few nodes keep each solve short."""

    most_entries: ClassVar[int] = 5000
    _OPTIONS: ClassVar[dict[str, float]] = {"mip_max_nodes": 2000, "mip_heuristic_run_feasibility_jump": False}

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def solve(self, job: Job) -> Iterator[MipUpdate]:
        """See `MipBackend`."""
        batch: list[MipUpdate] = []
        _solve(job, batch.append, time_limit=self._clock.remaining, **self._OPTIONS)
        yield _merged(batch)


def _merged(batch: list[MipUpdate]) -> MipUpdate:
    """The latest update, with the latest solution."""
    solutions = [update.binaries for update in batch if update.binaries is not None]
    return batch[-1]._replace(binaries=solutions[-1] if solutions else None) if batch else MipUpdate()


def _solve(job: Job, send: Callable[[MipUpdate], None], **options: float) -> None:
    solver = highs.new_solver(mip_rel_gap=job.gap, mip_abs_gap=0.0, mip_feasibility_tolerance=_INTEGRALITY, **options)
    highs.load_model(solver, job.gain, job.matrix, job.row_bounds, (np.zeros(len(job.gain)), np.ones(len(job.gain))))
    binaries = np.flatnonzero(job.is_binary).astype(np.int32)
    solver.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
    if job.start is not None:
        solver.setSolution(len(binaries), binaries, job.start.astype(np.float64))
    bound = math.inf

    def rounded(solution: ArrayLike) -> Bools:
        return np.asarray(solution, dtype=np.float64)[binaries] > 0.5

    def report_bound(event: "HighsCallbackEvent") -> None:
        nonlocal bound
        if -math.inf < event.data_out.mip_dual_bound < bound:
            bound = event.data_out.mip_dual_bound
            send(MipUpdate(bound=bound))

    solver.cbMipInterrupt.subscribe(report_bound)
    solver.cbMipImprovingSolution.subscribe(lambda event: send(MipUpdate(rounded(event.data_out.mip_solution), bound)))
    if (status := highs.run_in_this_thread(solver)) != "kOptimal":
        send(MipUpdate(status=status))
        return
    info = solver.getInfo()
    bound = info.mip_dual_bound if len(binaries) else info.objective_function_value
    send(MipUpdate(rounded(solver.getSolution().col_value), bound, status))
