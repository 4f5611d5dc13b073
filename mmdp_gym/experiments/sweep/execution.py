"""Runs the cells of a grid in local processes or on a Dask cluster, and keeps their results."""

import json
import logging
import math
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import partial
from pathlib import Path

from mmdp_gym import files
from mmdp_gym.experiments.result import FIELDS, Failure, Result, Row
from mmdp_gym.experiments.sweep.cells import Cell, PackedCell, run_cell
from mmdp_gym.experiments.sweep.journal import Journal
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.labels import counted
from mmdp_gym.runtime import cluster, progress
from mmdp_gym.runtime.cores import thread_count, usable_cores
from mmdp_gym.runtime.processes import ChildPool

_log = logging.getLogger(__name__)

Results = Generator[tuple[Cell, Result], None, None]

# The share of its time that a sweep of very many quick cells may spend on rewriting the CSV.
_WRITING_SHARE = 0.1


class Sweep:
    """The CSV is a view of the journal beside it, which holds every result, also those of earlier grids.

    Args:
        cells: what to run.
        output: the CSV.
        retry: whether to run the cells that failed or timed out again.
        fresh: whether to run the cells of the user's own classes again.
        row_of: makes the CSV's row of a run.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        output: Path,
        *,
        retry: bool = False,
        fresh: bool = False,
        row_of: Callable[[Run], Row] = Run.row,
    ) -> None:
        self.cells = cells
        self._output = output
        self._row_of = row_of
        self._journal = Journal(journal_path(output))
        self._journal.forget(Failure.CRASHED)  # whatever killed the last sweep may have killed these first
        if retry:
            self._journal.forget(Failure.FAILED, Failure.TIMED_OUT)
        self._journal.forget_cells(cell for cell in cells if cell.is_opaque or (fresh and cell.has_own_code))

    def runs(self) -> list[Run]:
        """The finished cells, in the order of the grid."""
        results = ((cell.coordinates, self._journal.result(cell)) for cell in self.cells)
        return [Run.at(coordinates, result) for coordinates, result in results if result]

    def run(self, jobs: int | None = None, scheduler: str | None = None) -> list[Run]:
        """Run the unfinished cells in `jobs` local processes, or on the cluster of a Dask `scheduler`."""
        self._log_what_is_kept()
        unfinished = (cell for cell in self.cells if not self._journal.result(cell))
        # Of the cells that share a key, the one with the longest timeout answers for all.
        todo: dict[str, Cell] = {}
        for cell in unfinished:
            todo[cell.key] = max(todo.get(cell.key, cell), cell, key=lambda twin: twin.timeout or math.inf)
        cells = list(todo.values())
        results = _results(cells, jobs, scheduler)
        progress.report(f"0 of {len(cells)} runs", 0)
        done = 0
        next_write = 0.0
        try:
            with closing(results):
                for done, (cell, result) in enumerate(results, 1):
                    self._journal.add(cell, result)
                    progress.report(f"{done} of {len(cells)} runs", done / len(cells))
                    if (start := time.monotonic()) >= next_write:
                        self._write()
                        next_write = start + (time.monotonic() - start) / _WRITING_SHARE
        except KeyboardInterrupt:
            _log.info(f"{len(self.runs()):,} of {counted(len(self.cells), 'cell')} kept; run it again to resume")
            raise
        finally:
            if done or not cells:
                self._write()
        return self.runs()

    def _log_what_is_kept(self) -> None:
        journal = journal_path(self._output)
        kept = [cell for cell in self.cells if self._journal.result(cell)]
        if kept:
            _log.info(f"{len(kept):,} of {counted(len(self.cells), 'cell')} already done, in {journal}")
        elif unused := len(self._journal.keys() - {cell.key for cell in self.cells}):
            _log.info(f"{journal} keeps {counted(unused, 'result')} of other settings, code or versions")
        if own := sum(cell.has_own_code for cell in kept):
            _log.warning(
                f"reusing {counted(own, 'result')} of your own code; the files that it reads are not watched, "
                "so pass --fresh if one has changed"
            )

    def _write(self) -> None:
        given = dict.fromkeys(key for cell in self.cells for key in cell.coordinates)
        last = ("planner", "alpha", "seed")
        rows = [self._row_of(run) for run in self.runs()]
        header = [*(key for key in given if key not in last), *last, *FIELDS, *(rows[0] if rows else ())]
        header = list(dict.fromkeys(header))
        files.write_csv(self._output, header, ([_flat(row.get(key)) for key in header] for row in rows))


def journal_path(output: Path) -> Path:
    """Where the journal of a CSV lies."""
    return output.with_name(f"{output.name}.journal")


def _flat(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | tuple) else value


def _results(cells: list[Cell], jobs: int | None, scheduler: str | None) -> Results:
    yield from ((cell, cell.run()) for cell in cells if cell.stays_here)
    sent = [cell for cell in cells if not cell.stays_here]
    yield from _run_locally(sent, jobs) if scheduler is None else _run_on_cluster(sent, scheduler)


def _run_locally(cells: list[Cell], jobs: int | None) -> Results:
    from mmdp_gym.planners.precompile import MEASURING, precompile  # loads numba

    cores = usable_cores()
    jobs = jobs or cores
    if cells:
        planners = [cell.entrant.planner for cell in cells]
        # Or each process would compile them all.
        precompile([*(planner.name for planner in planners if planner), MEASURING])
    pool = ChildPool(threads=max(1, min(cores, thread_count()) // jobs))
    threads = ThreadPoolExecutor(jobs)
    try:
        futures = {threads.submit(_run_in_child, pool, cell): cell for cell in cells}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.close()
        threads.shutdown(cancel_futures=True)


def _run_in_child(pool: ChildPool, cell: Cell) -> Result:
    return run_cell(pool, cell.packed())


def _run_on_cluster(cells: list[Cell], address: str) -> Results:
    sweep = uuid.uuid4().hex
    with cluster.connect(address) as workers:
        try:
            tasks = (partial(_run_on_worker, sweep, cell.packed()) for cell in cells)
            for index, future in workers.finishing(tasks, in_order=False):
                try:
                    result = cluster.result_of(future)
                except cluster.ClusterError as error:
                    result = cells[index].packed().failure(Failure.CRASHED, str(error))
                yield cells[index], result
        finally:
            workers.on_every_worker(partial(_close_on_worker, sweep))


# On a Dask worker: the child processes of each sweep. A closed pool stays, to turn away tasks that were still queued.
_pools: dict[str, ChildPool] = {}


def _worker_pool(sweep: str) -> ChildPool:
    return _pools.setdefault(sweep, ChildPool(threads=1))


def _run_on_worker(sweep: str, cell: PackedCell) -> Result:
    return run_cell(_worker_pool(sweep), cell)


def _close_on_worker(sweep: str) -> None:
    _worker_pool(sweep).close()
