"""The problems on which `ablation.py`, `cores.py` and `time_limits.py` measure Direct, each with its alpha."""

import argparse
import fnmatch
import runpy
from collections.abc import Callable
from typing import NamedTuple

from user_problems import clinic, mills, patients, servers, stores, street, tanks

from mmdp_gym import Problem
from mmdp_gym.envs import make_problem
from mmdp_gym.experiments.benchmark.suite import INSTANCES


class Case(NamedTuple):
    build: Callable[[], Problem]
    alpha: float
    joint: bool = False


CASES = {one.name: Case(one.source().build, one.alpha, one.joint) for one in INSTANCES} | {
    "charging-2000": Case(lambda: make_problem("charging", n_agents=2000, horizon=64), 0.05, joint=True),
    "stores-10": Case(lambda: stores(10), 0.05, joint=True),
    "stores-300": Case(lambda: stores(300), 0.01),
    "tanks-60": Case(lambda: tanks(60), 0.001, joint=True),
    "tanks-1500": Case(lambda: tanks(1500), 0.01, joint=True),
    "mills-500": Case(lambda: mills(500), 0.001, joint=True),
    "mills-3000": Case(lambda: mills(3000), 0.01, joint=True),
    "street-200": Case(lambda: street(200, 30), 0.01, joint=True),
    "street-960": Case(lambda: street(200, days=10), 0.01, joint=True),
    "servers-60": Case(lambda: servers(60), 0.001, joint=True),
    "servers-20000": Case(lambda: servers(20_000), 0.01, joint=True),
    "clinic-2000": Case(lambda: clinic(*patients(2000)), 0.01, joint=True),
    "clinic-100000": Case(lambda: clinic(*patients(100_000)), 0.05),
}


def case_parser(description, default=("*",)):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--instances", nargs="+", default=default, help="names, or patterns such as 'tcl-*'")
    parser.add_argument("--problems", help="a Python file with more of them, as CASES = {name: (build, alpha, joint)}")
    return parser


def chosen_cases(options):
    more = runpy.run_path(options.problems)["CASES"] if options.problems else {}
    cases = CASES | {name: Case(*case) for name, case in more.items()}
    chosen = {name: cases[name] for pattern in options.instances for name in fnmatch.filter(cases, pattern)}
    if not chosen:
        raise SystemExit(f"no instance matches; there are {', '.join(cases)}")
    return chosen
