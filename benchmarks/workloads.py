"""Work that speed.py times in a process of its own, on this checkout or on release 0.1. Prints a `Timing` as JSON.

python benchmarks/workloads.py NAME [FOLDER]
"""

import json
import resource
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from numba.core.event import install_recorder
from user_problems import clinic, patients, street

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import ColumnGeneration, Direct, Dynamic

ROLLOUT_EPISODES = 200_000


class Timing(NamedTuple):
    seconds: float
    value: float
    building_seconds: float
    peak_megabytes: float
    compiled: bool
    """Whether a kernel was compiled on the clock."""
    package: str


def timed(work, repeats=1):
    """The shortest time, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def reference(name, folder):
    return timed(lambda: mmdp_gym.load_problem(folder / f"{name}.xml.gz"))


def new_street(n_cars, days, _):
    return timed(lambda: street(n_cars, days=days))


def new_clinic(count, horizon, _):
    arrays = patients(count)
    return timed(lambda: clinic(*arrays, horizon))


def planning(planner, build, repeats=1):
    def work(folder):
        building, problem = build(folder)
        seconds, plan = timed(lambda: planner.plan(problem), repeats)
        return seconds, plan.expected_value, building

    return work


def building(folder):
    seconds, problem = new_clinic(100_000, 40, folder)
    return seconds, len(problem.types), seconds


def rollouts(folder):
    building, problem = reference("maze-100-15", folder)
    plan = ColumnGeneration().plan(problem)
    seconds, _ = timed(lambda: mmdp_gym.evaluate(plan, episodes=ROLLOUT_EPISODES), 3)
    return seconds, plan.expected_value, building


WORKLOADS = {
    "cg-maze": planning(ColumnGeneration(), partial(reference, "maze-100-15"), repeats=10),
    "cg-tcl": planning(ColumnGeneration(), partial(reference, "tcl-100-24"), repeats=10),
    "direct-maze": planning(Direct(), partial(reference, "maze-100-15"), repeats=3),
    "direct-tcl": planning(Direct(), partial(reference, "tcl-100-24"), repeats=3),
    "street": planning(Dynamic(0.01, joint=True), partial(new_street, 200, 1)),
    "street-960-steps": planning(Dynamic(0.01, joint=True, time_limit=300), partial(new_street, 200, 10)),
    "direct-street": planning(Direct(0.01, joint=True), partial(new_street, 200, 1)),
    "direct-street-960-steps": planning(Direct(0.01, joint=True), partial(new_street, 200, 10)),
    "clinic": planning(Dynamic(), partial(new_clinic, 100_000, 40)),
    "clinic-300000": planning(Dynamic(), partial(new_clinic, 300_000, 40)),
    "clinic-1000000": planning(Dynamic(), partial(new_clinic, 1_000_000, 40)),
    "clinic-96-steps": planning(Dynamic(), partial(new_clinic, 20_000, 96)),
    "clinic-960-steps": planning(Dynamic(), partial(new_clinic, 20_000, 960)),
    "building": building,
    "rollouts-maze": rollouts,
}


def warm_up():
    """Import the solvers, and load most kernels."""
    for domain in ("tcl", "advertising"):
        mmdp_gym.evaluate(Dynamic().plan(make_problem(domain, n_agents=4)), episodes=10)


if __name__ == "__main__":
    name, *folders = sys.argv[1:]
    warm_up()
    with install_recorder("numba:compile") as compilations:
        figures = WORKLOADS[name](Path(*folders))
    print(json.dumps(Timing(*figures, peak_megabytes(), bool(compilations.buffer), mmdp_gym.__file__)))
