"""The shared wrapper around HiGHS."""

import os
import sys
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.cores import keeping_the_core

if TYPE_CHECKING:
    import highspy
    from scipy.sparse import csc_array

TOLERANCE = 1e-9
"""On the rows and reduced costs of a scaled LP: about the tightest that HiGHS can keep to."""
SMALL_ENTRY = 1e-12
"""A smaller entry of a scaled matrix counts as 0. It is the least that HiGHS allows."""

_POLL_SECONDS = 0.05
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4


def _end_threads() -> None:
    """HiGHS's threads do not survive a fork, and the child would wait for them. The next solve starts new ones."""
    if solver_class := getattr(sys.modules.get("highspy"), "Highs", None):
        solver_class.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_threads)


def new_solver(**options: bool | int | float | str) -> "highspy.Highs":
    """A silent solver. `threads` is never set: HiGHS refuses that after any solve in the process."""
    import highspy

    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    set_options(solver, output_flag=False, small_matrix_value=SMALL_ENTRY, large_matrix_value=np.inf, **options)
    return solver


def new_warm_solver(tolerance: float = TOLERANCE) -> "highspy.Highs":
    """For an LP that changes a little between solves: primal simplex from the last basis, without presolve.

    The caller scales the model. HiGHS's own scaling is misled by the tiny entries that rare events leave.
    """
    options = tolerances(tolerance)
    return new_solver(presolve="off", simplex_strategy=_PRIMAL_SIMPLEX, simplex_scale_strategy=0, **options)


def tolerances(tolerance: float = TOLERANCE) -> dict[str, float]:
    """The options that set it."""
    return {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}


def set_options(solver: "highspy.Highs", /, **options: bool | int | float | str) -> None:
    """Raises RuntimeError for an option that HiGHS does not know."""
    for name, value in options.items():
        if solver.setOptionValue(name, value).name == "kError":
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")


def load_model(
    solver: "highspy.Highs",
    gain: Floats,
    matrix: "csc_array[np.float64]",
    row_bounds: tuple[Floats, Floats],
    column_bounds: tuple[Floats, Floats] | None = None,
) -> None:
    """Maximise `gain @ x` with `matrix @ x` between the row bounds. By default `x >= 0`.

    If HiGHS refuses the numbers, the solver is left empty, so that running it fails as any other solve may.
    """
    import highspy

    n_rows, n_columns = matrix.shape
    lower, upper = column_bounds or (np.zeros(n_columns), np.full(n_columns, np.inf))
    sizes = n_columns, n_rows, matrix.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMaximize), 0.0
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    arguments: tuple[Any, ...] = (*sizes, gain, lower, upper, *row_bounds, *entries, np.zeros(n_columns, np.int32))
    if solver.passModel(*arguments).name == "kError":
        solver.clearModel()


def set_row_limits(solver: "highspy.Highs", limits: Floats) -> None:
    """Make the first rows `<= limits`."""
    for row, limit in enumerate(limits.tolist()):
        solver.changeRowBounds(row, -np.inf, limit)


def solve_warm(solver: "highspy.Highs", clock: Clock) -> bool:
    """Whether a warm solver reached the optimum. After numerical trouble it tries once more, afresh."""
    status = run(solver, clock)
    if status not in ("kOptimal", "kTimeLimit"):
        solver.clearSolver()
        set_options(solver, simplex_strategy=_DUAL_SIMPLEX)
        status = run(solver, clock)
        set_options(solver, simplex_strategy=_PRIMAL_SIMPLEX)
    return status == "kOptimal"


def run(solver: "highspy.Highs", clock: Clock) -> str:
    """Solve within the clock's time and return the model status, such as "kOptimal". For short solves."""
    # HiGHS's time limit counts all the runs of one solver.
    set_options(solver, time_limit=solver.getRunTime() + clock.remaining)
    return run_in_this_thread(solver)


def run_in_this_thread(solver: "highspy.Highs") -> str:
    """Solve under the solver's own limits, and return the model status."""
    try:
        solver.run()
    finally:
        if threading.current_thread() is not threading.main_thread():
            solver.resetGlobalScheduler(False)  # it is this thread's own, and on Windows would deadlock at its exit
    return solver.getModelStatus().name


def run_interruptibly(solver: "highspy.Highs", clock: Clock) -> str:
    """As `run`, in a thread of its own: Python sees Ctrl-C only while the main thread is outside HiGHS."""
    # Not highspy's `cancelSolve`, whose flag stays set and would end every later solve at once.
    cancelled = threading.Event()

    def ask_to_stop(event: "highspy.highs.HighsCallbackEvent") -> None:
        event.interrupt(cancelled.is_set())

    callbacks = solver.cbSimplexInterrupt, solver.cbIpmInterrupt
    for callback in callbacks:
        callback.subscribe(ask_to_stop)
    worker = threading.Thread(target=run, args=[solver, clock], daemon=True)
    worker.start()
    try:
        with keeping_the_core():
            while worker.is_alive() and not clock.stop:
                worker.join(_POLL_SECONDS)
    finally:
        cancelled.set()
        worker.join()
        for callback in callbacks:
            callback.unsubscribe(ask_to_stop)
    return solver.getModelStatus().name
