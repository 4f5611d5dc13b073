"""The problems on which `ablation.py` and `time_limits.py` measure Direct, each with its alpha."""

import fnmatch
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from user_problems import clinic, patients, servers, stores, street

from mmdp_gym import Problem
from mmdp_gym.envs import make_problem
from mmdp_gym.experiments.benchmark.suite import INSTANCES

OUTSIDE_PROBLEMS = Path(__file__).resolve().parents[2] / "shared" / "cases" / "problems.py"


class Case(NamedTuple):
    build: Callable[[], Problem]
    alpha: float
    joint: bool = False


def all_cases():
    """By name: the suite, some problems like those of users, and those of `OUTSIDE_PROBLEMS` if that file exists."""
    cases = {one.name: Case(one.source().build, one.alpha, one.joint) for one in INSTANCES}
    cases |= {
        "charging-2000": Case(lambda: make_problem("charging", n_agents=2000, horizon=64), 0.05, joint=True),
        "stores-10": Case(lambda: stores(10), 0.05, joint=True),
        "stores-300": Case(lambda: stores(300), 0.01),
        "street-200": Case(lambda: street(200, 30), 0.01, joint=True),
        "servers-60": Case(lambda: servers(60), 0.001, joint=True),
        "servers-20000": Case(lambda: servers(20_000), 0.01, joint=True),
        "clinic-2000": Case(lambda: clinic(*patients(2000)), 0.01, joint=True),
        "clinic-100000": Case(lambda: clinic(*patients(100_000)), 0.05),
    }
    if OUTSIDE_PROBLEMS.exists():
        outside = runpy.run_path(str(OUTSIDE_PROBLEMS))
        cases["machines"] = Case(outside["machines"], 0.01, joint=True)
        cases["fields"] = Case(outside["fields"], 0.01, joint=True)
        cases["feeders"] = Case(outside["feeders"], 0.05)
    return cases


def chosen_cases(patterns):
    """Those whose names match any of the patterns, such as `tcl-*`."""
    cases = {name: case for name, case in all_cases().items() if any(fnmatch.fnmatch(name, one) for one in patterns)}
    if not cases:
        raise SystemExit(f"no instance matches; there are {', '.join(all_cases())}")
    return cases
