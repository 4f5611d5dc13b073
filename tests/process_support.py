"""For tests that span processes. Child processes and Dask workers import their tasks from here."""

import csv
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from mmdp_gym.envs import DOMAINS
from mmdp_gym.experiments.entrants import Planning
from mmdp_gym.experiments.sweep.cells import Cell
from mmdp_gym.planners import Random
from mmdp_gym.planners.base import Planner

PATIENCE = 180
"""Seconds to wait for what must happen. Generous, since the kernels may have to be compiled on a busy machine."""


@dataclass(frozen=True)
class Scripted(Planner):
    """Leaves its process id in the file `mark`, does `act`, and returns the random plan."""

    name = "random"
    act: str = "nothing"
    mark: str = ""

    def _plan(self, problem, clock):
        first_time = not os.path.exists(self.mark)
        if self.mark:
            leave_mark(self.mark)
        if self.act == "hang" or (self.act == "hang once" and first_time):
            time.sleep(10 * PATIENCE)
        if self.act == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.act == "raise":
            raise ZeroDivisionError("scripted")
        os.write(1, b"noise from a solver\n")
        return Random().plan(problem)


def scripted_cell(act="nothing", mark="", timeout=None, seed=0):
    coordinates = {"domain": "lottery", "agents": 3, "planner": act, "alpha": 0.05, "seed": seed}
    entrant = Planning(Scripted(act, str(mark)))
    return Cell(coordinates, DOMAINS["lottery"](n_agents=3), "lottery", entrant, seed, 50, timeout)


def leave_mark(path):
    with open(path, "a") as file:
        file.write(f"{os.getpid()}\n")


def marks(path):
    """The process ids left in a file, once there is one."""
    wait_until(lambda: os.path.exists(path) and Path(path).read_text().endswith("\n"))
    return [int(line) for line in Path(path).read_text().split()]


def scaled_unless_first_at_7(shared, item):
    """The first process to be given item 7 hangs, so that the test can kill it in the middle of the work."""
    factor, mark = shared
    if item == 7 and not os.path.exists(mark):
        leave_mark(mark)
        time.sleep(10 * PATIENCE)
    return factor * item


def count_then_hang(count, seconds, send):
    for number in range(count):
        send(number)
    time.sleep(seconds)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def python_process(*arguments, **options):
    tests = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tests, tests.parent]))}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
