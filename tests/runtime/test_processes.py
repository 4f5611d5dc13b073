"""Real child processes. A task is `exec` on a few lines, which any child can unpickle."""

import os
import subprocess
import sys
from contextlib import closing
from functools import partial

import pytest

from mmdp_gym.runtime.processes import Child, ChildDiedError, ChildTimeoutError
from process_support import PATIENCE, count_then_hang, is_gone, python_process, wait_until


def value_of(expression):
    return partial(eval, expression, {})


@pytest.fixture
def child():
    with closing(Child(quiet=True)) as child:
        yield child


def test_the_standard_streams_are_not_the_pipes_and_an_escaped_error_is_named(child):
    assert child.call(partial(os.write, 1, b"noise")) == 5
    assert child.call(partial(os.read, 0, 1), PATIENCE) == b""
    assert child.call(partial(bytes.upper, b"x" * 10**6)) == b"X" * 10**6
    with pytest.raises(ChildDiedError, match="ZeroDivisionError: division by zero"):
        child.call(value_of("1 / 0"))
    assert not child.alive


def test_a_stream_yields_in_order_never_blocks_and_kills_when_left(child):
    assert [number for batch in child.stream(partial(count_then_hang, 500, 0)) for number in batch] == list(range(500))
    received = []
    with closing(child.stream(partial(count_then_hang, 3, PATIENCE))) as batches:
        while len(received) < 3:
            received += next(batches)
        assert (received, next(batches), child.alive) == ([0, 1, 2], [], True)
    assert not child.alive


@pytest.mark.skipif(sys.platform == "win32", reason="it has no fork")
@pytest.mark.parametrize(
    ("ending", "timeout", "error", "message"),
    [("time.sleep(999)", 0.1, ChildTimeoutError, "after 0.1 s"), ("os._exit(7)", None, ChildDiedError, "exit code 7")],
)
def test_what_a_child_forked_ends_with_it(child, ending, timeout, error, message):
    forked = child.call(value_of("__import__('os').fork() or __import__('time').sleep(999)"))
    with pytest.raises(error, match=message):
        child.call(partial(exec, f"import os, time; {ending}", {}), timeout)
    wait_until(lambda: is_gone(forked))


def test_a_busy_child_ends_when_its_parent_is_killed():
    script = """
import functools, os, process_support
from mmdp_gym.runtime.processes import Child
child = Child()
pid = child.call(os.getpid)
for batch in child.stream(functools.partial(process_support.count_then_hang, 1, 999)):
    if batch:
        print(pid, flush=True)
"""
    with python_process("-c", script, stdout=subprocess.PIPE) as parent:
        pid = int(parent.stdout.readline())
        assert not is_gone(pid)
    wait_until(lambda: is_gone(pid))


def test_a_process_that_cannot_start_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with pytest.raises(ChildDiedError, match="could not start"):
        Child()
