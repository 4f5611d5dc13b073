"""Work on a Dask cluster. The scheduler can run any task again, so losing a worker loses nothing."""

import logging
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from mmdp_gym.errors import InputError, MissingExtraError, MMDPGymError

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CONNECT_SECONDS = 5.0
_POLL_SECONDS = 2.0


class ClusterError(MMDPGymError):
    """The cluster could not finish the work."""


def map_in_order(
    address: str, function: Callable[[_Shared, _Item], _Result], shared: _Shared, items: Iterable[_Item]
) -> Iterator[_Result]:
    """Yield `function(shared, item)` for each item. `shared` is sent once, and only a few items are under way."""
    with connect(address) as cluster:
        # A task rather than scattered data, which would be lost with the worker that holds it.
        on_cluster = cluster.submit(partial(pickle.loads, pickle.dumps(shared)))
        tasks = (partial(_apply, function, item) for item in items)
        for _, future in cluster.finishing(tasks, on_cluster, in_order=True):
            yield result_of(future)


def _apply(function: Callable[[_Shared, _Item], _Result], item: _Item, shared: _Shared) -> _Result:
    return function(shared, item)


def result_of(future: Any) -> Any:
    from distributed.scheduler import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise ClusterError("one Dask worker after another died on the same task; they may be out of memory") from None


class Cluster:
    """A connection to a scheduler; see `connect`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._had_workers = True

    def submit(self, task: Callable[..., Any], *futures: Any) -> Any:
        """Start `task` on the results of `futures`. Bind plain data into `task`, where Dask does not interpret it."""
        if self._client.status != "running":
            raise CancelledError
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *futures, pure=False)

    def finishing(
        self, tasks: Iterable[Callable[..., Any]], *futures: Any, in_order: bool
    ) -> Iterator[tuple[int, Any]]:
        """Submit the tasks a few at a time, and yield each one's position and future once it is done."""
        waiting = enumerate(tasks)
        running: dict[int, Any] = {}
        news = threading.Event()
        window = self._window()
        while True:
            for index, task in islice(waiting, max(0, window - len(running))):
                running[index] = self.submit(task, *futures)
                running[index].add_done_callback(lambda _: news.set())
            if not running:
                return
            news.clear()
            if done := [index for index in islice(running, 1 if in_order else None) if running[index].done()]:
                yield done[0], running.pop(done[0])
            elif not news.wait(_POLL_SECONDS):
                window = self._window()

    def on_every_worker(self, task: Callable[[], None]) -> None:
        """Run `task` at once on the workers that can still be reached."""
        if self._client.status == "running":
            self._client.run(task, on_error="ignore")

    def _window(self) -> int:
        """How many tasks keep every worker busy."""
        if self._client.status != "running":
            raise CancelledError
        threads: int = sum(self._client.nthreads().values())
        if self._had_workers and not threads:
            logging.getLogger(__name__).warning("the Dask scheduler has no workers; waiting for one to join")
        self._had_workers = bool(threads)
        return 2 * threads + 2


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError.of("cluster", "a scheduler") from error
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler must be an address, such as tcp://127.0.0.1:8786, not {address!r}")
    client_type: Any = distributed.Client
    try:
        client = client_type(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield Cluster(client)
    except (CancelledError, distributed.comm.core.CommClosedError):
        raise ClusterError(f"lost the connection to the Dask scheduler at {address}") from None
    finally:
        # Closing a client that is trying to reconnect logs a long traceback about nothing new.
        log = logging.getLogger("distributed.client")
        log.addFilter(silence := lambda _: False)
        try:
            client.close()
        finally:
            log.removeFilter(silence)
