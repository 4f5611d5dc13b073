"""Work on a Dask cluster. The scheduler can run any task again, so losing a worker loses nothing."""

import logging
import pickle
import pkgutil
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Protocol, Self, TypeVar

from mmdp_gym.errors import InputError, MissingExtraError, MMDPGymError
from mmdp_gym.runtime.cores import on_one_core
from mmdp_gym.version import __version__

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CONNECT_SECONDS = 5.0
_POLL_SECONDS = 2.0
# Made of the standard library alone, so that it also runs where this package is missing.
_ASK_VERSION = pkgutil.resolve_name, "mmdp_gym:__version__"
_MAX_NAMED = 3


class Future(Protocol):
    """What we use of a Dask future."""

    @property
    def status(self) -> str: ...

    def done(self) -> bool: ...

    def result(self) -> Any: ...

    def add_done_callback(self, callback: Callable[[Self], object], /) -> None: ...


class ClusterError(MMDPGymError):
    """A Dask cluster lacks this version of the package, or could not finish the work."""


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


def result_of(future: Future) -> Any:
    """A finished task's result, or its error."""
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
        _require_this_version({"the scheduler": self._ask_scheduler(), **self._ask_workers()})

    def submit(self, task: Callable[..., object], *futures: Future) -> Future:
        """Start `task` on the results of `futures`. Bind plain data into `task`, where Dask does not interpret it."""
        if self._client.status != "running":
            raise CancelledError
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future = self._client.submit(partial(_run_in_version, __version__, task), *futures, pure=False)
        return future

    def finishing(
        self, tasks: Iterable[Callable[..., object]], *futures: Future, in_order: bool
    ) -> Iterator[tuple[int, Future]]:
        """Submit the tasks a few at a time, and yield each one's position and future once it is done."""
        waiting = enumerate(tasks)
        running: dict[int, Future] = {}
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
                if running[done[0]].status == "error":
                    _require_this_version(self._ask_workers())  # one that has just joined may be the cause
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

    def _ask_scheduler(self) -> object:
        """Its version, or its error on importing the package."""
        try:
            return self._client.run_on_scheduler(*_ASK_VERSION)
        except Exception as error:
            return error

    def _ask_workers(self) -> dict[str, object]:
        """The same, of every worker."""
        answers = self._client.run(*_ASK_VERSION, on_error="return")
        return {f"worker {address}": answers[address] for address in sorted(answers)}


def _run_in_version(version: str, task: Callable[..., _Result], *arguments: object) -> _Result:
    """A worker that joins later has not been checked, and another version could give other results."""
    if version != __version__:
        raise ClusterError(f"a Dask worker has mmdp-gym {__version__}, not {version}")
    with on_one_core():
        return task(*arguments)


def _require_this_version(answers: dict[str, object]) -> None:
    faults = [f"{who} {fault}" for who, answer in answers.items() if (fault := _fault_in(answer))]
    if len(faults) > _MAX_NAMED:
        faults[_MAX_NAMED:] = [f"and {len(faults) - _MAX_NAMED} more workers"]
    if faults:
        raise ClusterError(f"the Dask scheduler and every worker need mmdp-gym {__version__}: {'; '.join(faults)}")


def _fault_in(answer: object) -> str | None:
    if answer == __version__ or isinstance(answer, OSError):  # a lost connection says nothing of the package
        return None
    if isinstance(answer, ModuleNotFoundError) and answer.name == "mmdp_gym":
        return "does not have it"
    if isinstance(answer, AttributeError) and "mmdp_gym' has no attribute '__version__" in str(answer):
        return "has a version before 0.2.0"
    if isinstance(answer, Exception):
        return f"cannot import it ({type(answer).__name__}: {answer})"
    return f"has {answer}"


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to a Dask scheduler, and check that it and its workers have this version of the package."""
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
