"""Seeing to it that no Ctrl-C is lost.

A planner takes the first Ctrl-C as a request to stop soon. If it then finishes anyway, nothing tells its caller.
"""

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def passing_on_ctrl_c() -> Iterator[None]:
    """Raise KeyboardInterrupt at the end of the block if Ctrl-C was pressed during it, whoever handled that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            with suppress(BlockingIOError):
                if signal.SIGINT in reader.recv(4096):
                    raise KeyboardInterrupt
