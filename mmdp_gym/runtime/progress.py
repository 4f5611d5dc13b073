"""Progress of long work. The library reports it here; whoever wants to show it listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


def report(message: str, fraction: float | None = None) -> None:
    """Say what is going on, and what fraction of it is done if that is known."""
    listener = _listener.get()
    if listener is not None:
        listener(message, fraction)


def is_heard() -> bool:
    """Whether anyone is listening."""
    return _listener.get() is not None


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
