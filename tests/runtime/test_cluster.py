"""On a real scheduler and two real workers, all on 127.0.0.1."""

import itertools
import json
import operator
import pkgutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import mmdp_gym
from mmdp_gym import InputError
from mmdp_gym.cli import main
from mmdp_gym.errors import MissingExtraError
from mmdp_gym.experiments.sweep.execution import Sweep
from mmdp_gym.planners import ColumnGeneration
from mmdp_gym.runtime import cluster
from mmdp_gym.runtime.plugins import load_reference
from process_support import (
    PATIENCE,
    is_gone,
    marks,
    python_process,
    read_csv,
    scaled_unless_first_at_7,
    scripted_cell,
    wait_until,
)

distributed = pytest.importorskip("distributed")

# Without `dashboard_address`, both would serve HTTP on every interface.
SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as s:
        print(s.address, flush=True)
        await s.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, distributed, sys
async def main():
    options = dict(host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Worker(sys.argv[1], local_directory=sys.argv[2], **options) as worker:
        print("ready", flush=True)
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture
def dask(tmp_path):
    with ExitStack() as stack:
        background = stack.enter_context(ThreadPoolExecutor(1))

        def start(*arguments):
            process = python_process("-c", *arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            return stack.enter_context(process)

        scheduler = start(SCHEDULER)
        address = scheduler.stdout.readline().strip()
        assert address.startswith("tcp://127.0.0.1:")
        workers = [start(WORKER, address, tmp_path) for _ in range(2)]
        assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * 2
        by_id = {worker.pid: worker for worker in workers}
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=by_id, background=background, start=start)


@pytest.mark.slow
def test_map_keeps_order_and_bounds_memory_while_processes_are_lost(dask, tmp_path):
    results = cluster.map_in_order(dask.address, scaled_unless_first_at_7, (3, tmp_path / "hung"), range(40))
    collected = dask.background.submit(list, results)
    dask.workers[marks(tmp_path / "hung")[0]].kill()
    assert collected.result(PATIENCE) == [3 * item for item in range(40)]

    (tmp_path / "own.py").write_text("class Triple:\n    def __mul__(self, item):\n        return 3 * item")
    own = load_reference("own.py:Triple", object, tmp_path)()
    (tmp_path / "own.py").unlink()
    assert list(cluster.map_in_order(dask.address, operator.mul, own, [1, 2])) == [3, 6]
    assert list(cluster.map_in_order(dask.address, operator.is_, None, [own])) == [False]

    with pytest.raises(ZeroDivisionError):
        list(cluster.map_in_order(dask.address, operator.truediv, 1, [1, 0]))

    items = itertools.count()
    with closing(cluster.map_in_order(dask.address, operator.add, 100, items)) as endless:
        assert list(itertools.islice(endless, 3)) == [100, 101, 102]
        assert next(items) < 10
        dask.scheduler.kill()
        with pytest.raises(cluster.ClusterError, match="lost the connection"):
            list(endless)


def test_evaluate_gives_the_same_result_as_on_one_machine(dask, tmp_path, capsys):
    plan = ColumnGeneration().plan(mmdp_gym.envs.make_problem("lottery"))
    here = mmdp_gym.evaluate(plan, episodes=100_000, seed=2)
    there = mmdp_gym.evaluate(plan, episodes=100_000, seed=2, scheduler=dask.address)
    for name, value in vars(here).items():
        assert np.array_equal(value, getattr(there, name)), name

    plan.save(path := str(tmp_path / "lottery.plan"))
    assert main(["evaluate", path, "--episodes=100000", "--seed=2", "--json", "--scheduler", dask.address]) == 0
    assert json.loads(capsys.readouterr().out)["results"][0]["mean_return"] == here.mean_return


@pytest.mark.slow
def test_a_sweep_enforces_timeouts_and_survives_the_loss_of_a_worker(dask, tmp_path):
    cells = [scripted_cell("hang once", tmp_path / "hung"), scripted_cell("hang", timeout=0.2), scripted_cell("crash")]
    cells += [scripted_cell(seed=seed) for seed in range(5)]
    running = dask.background.submit(Sweep(cells, tmp_path / "out.csv").run, scheduler=dask.address)
    (child,) = marks(tmp_path / "hung")
    dask.workers.pop(psutil.Process(child).ppid()).kill()
    running.result(PATIENCE)

    statuses = [row["status"] for row in read_csv(tmp_path / "out.csv")]
    assert statuses == ["converged", "timed out", "crashed", *["converged"] * 5]
    wait_until(lambda: is_gone(child))
    assert [psutil.Process(survivor).children() for survivor in dask.workers] == [[]]


def test_connecting_names_who_lacks_this_version(dask):
    def connect_after(*changes):
        with distributed.Client(dask.address, set_as_default=False) as client:
            workers = sorted(client.nthreads())
            scheduler_change, *worker_changes = (f"import sys\n{change}" for change in changes)
            client.run_on_scheduler(exec, scheduler_change, {})
            for worker, change in zip(workers, worker_changes, strict=True):
                client.run(exec, change, {}, workers=[worker])
        with pytest.raises(mmdp_gym.ClusterError) as raised, cluster.connect(dask.address):
            pass
        return str(raised.value).replace(workers[0], "A").replace(workers[1], "B")

    hide, stand_in = "sys.modules['mmdp_gym'] = None", "m = sys.modules['mmdp_gym'] = type(sys)('mmdp_gym')"
    current = f"{stand_in}; m.__version__ = {mmdp_gym.__version__!r}"
    start = f"the Dask scheduler and every worker need mmdp-gym {mmdp_gym.__version__}: "
    assert connect_after(hide, current, current) == start + "the scheduler does not have it"
    assert connect_after(current, hide, f"{stand_in}; m.__version__ = '9.1'") == (
        start + "worker A does not have it; worker B has 9.1"
    )
    assert connect_after(stand_in, current, current) == start + "the scheduler has a version before 0.2.0"


@pytest.mark.slow
def test_a_worker_of_another_version_that_joins_later_gives_no_result(dask, tmp_path):
    other = "import mmdp_gym\nmmdp_gym.__version__ = mmdp_gym.runtime.cluster.__version__ = '9.1'"
    names = itertools.repeat("mmdp_gym:__version__", 1000)
    versions = cluster.map_in_order(dask.address, operator.call, pkgutil.resolve_name, names)
    seen = [next(versions)]
    assert dask.start(other + WORKER, dask.address, tmp_path).stdout.readline() == "ready\n"
    for worker in dask.workers.values():
        worker.kill()
    with pytest.raises(mmdp_gym.ClusterError, match=r"worker .*has .*9\.1"):
        seen.extend(versions)
    assert set(seen) == {mmdp_gym.__version__}


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            list(cluster.map_in_order(address, operator.add, 1, [1]))


def test_without_the_extra_the_install_command_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[cluster\]"'):
        list(cluster.map_in_order("unused", operator.add, 1, [1]))
