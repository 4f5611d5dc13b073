"""HiGHS's MIP solver in a process of its own.

On large models it goes ten seconds and more without a callback that could stop it, and it can print even when
silenced. A process can be ended at once, and its output discarded. It is a plain subprocess because multiprocessing
needs a main guard in the user's script and cannot start from a daemonic worker.
"""

import contextlib
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.planners.lp.highs import load_model, new_solver

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_POLL_SECONDS = 0.05
# Messages use a copy of standard output, which is then pointed at the discarded standard error.
_START = f"""
import os, sys
channel = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve(sys.stdin.buffer, channel)
"""


class Job(NamedTuple):
    """Maximise `gain @ x` with `matrix @ x` within the row bounds, and x from 0 to 1."""

    gain: Floats
    matrix: "csc_array[np.float64]"
    row_bounds: tuple[Floats, Floats]
    is_binary: Bools
    start: Bools | None
    """The binaries of a known solution."""
    gap: float


class News(NamedTuple):
    binaries: Bools | None = None
    bound: float = math.inf
    status: str | None = None
    """Set in the last news of a job: HiGHS's model status, such as "kOptimal", or what went wrong."""


class Worker:
    """A context in which to solve jobs, one after another. The process starts with the first."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._courier: threading.Thread | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:
                self._process.kill()
                if self._courier:
                    self._courier.join()

    def solve(self, job: Job) -> Iterator[News]:
        """Never blocks for long: while there is nothing new, the news is empty."""
        inbox: queue.SimpleQueue[News] = queue.SimpleQueue()
        try:
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the planner to handle
            )
        except OSError as error:
            yield News(status=f"its process could not start: {error}")
            return
        self._courier = threading.Thread(target=_relay, args=(self._process, job, inbox), daemon=True)
        self._courier.start()
        news = News()
        while not news.status:
            try:
                news = inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                news = News()
            while not news.status and not inbox.empty():
                later = inbox.get()
                news = later if later.binaries is not None else later._replace(binaries=news.binaries)
            yield news


def _relay(process: "subprocess.Popen[bytes]", job: Job, inbox: "queue.SimpleQueue[News]") -> None:
    assert process.stdin
    assert process.stdout
    news = News()
    try:
        _send(process.stdin, job)
        while not news.status:
            inbox.put(news := pickle.load(process.stdout))
    except (OSError, EOFError, pickle.UnpicklingError):
        inbox.put(News(status=f"its process ended with code {process.wait()}"))


def _send(channel: IO[bytes], message: Job | News) -> None:
    pickle.dump(message, channel)
    channel.flush()


def serve(jobs: IO[bytes], channel: IO[bytes]) -> None:
    """The worker's main loop. It ends when the planner's end of `jobs` closes, even in the middle of a solve."""

    def attempt(job: Job) -> None:
        try:
            news = _solve(job, channel)
        except Exception as error:
            news = News(status=repr(error))
        _send(channel, news)

    try:
        while True:
            threading.Thread(target=attempt, args=(pickle.load(jobs),)).start()
    finally:
        os._exit(0)


def _solve(job: Job, channel: IO[bytes]) -> News:
    solver = new_solver(mip_rel_gap=job.gap, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-8)
    load_model(solver, job.gain, job.matrix, job.row_bounds, (np.zeros(len(job.gain)), np.ones(len(job.gain))))
    binaries = np.flatnonzero(job.is_binary).astype(np.int32)
    solver.changeColsIntegrality(len(binaries), binaries, np.ones(len(binaries), np.uint8))
    if job.start is not None:
        solver.setSolution(len(binaries), binaries, job.start.astype(np.float64))
    bound = math.inf

    def rounded(solution: Any) -> Bools:
        return np.asarray(solution, dtype=np.float64)[binaries] > 0.5

    def report_bound(event: Any) -> None:
        nonlocal bound
        if -math.inf < event.data_out.mip_dual_bound < bound:
            bound = event.data_out.mip_dual_bound
            _send(channel, News(bound=bound))

    solver.cbMipInterrupt.subscribe(report_bound)
    solver.cbMipImprovingSolution.subscribe(
        lambda event: _send(channel, News(rounded(event.data_out.mip_solution), bound))
    )
    solver.run()
    if (status := solver.getModelStatus().name) != "kOptimal":
        return News(status=status)
    info = solver.getInfo()
    bound = info.mip_dual_bound if len(binaries) else info.objective_function_value
    return News(rounded(solver.getSolution().col_value), bound, status)
