"""Plan quality, time limits and Ctrl-C for MILP and LDDGAPS. Prints the tables of docs/preallocation.md.

python benchmarks/preallocation.py [PART ...]      # about 10 minutes for all parts
"""

import argparse
import os
import signal
import statistics
import threading
import time

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, MILP

PLANNERS = MILP, LDDGAPS
EPISODES = 20_000


def row(*cells):
    print("|", " | ".join(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def lottery():
    header("Planner", "Largest error of n times the value, n from 2 to 512", "Longest run (s)")
    for planner in PLANNERS:
        plans = [planner().plan(make_problem("lottery", n_agents=n)) for n in range(2, 513)]
        error = max(abs(plan.expected_value * plan.problem.n_agents - 1) for plan in plans)
        row(planner.name, f"{error:.1g}", f"{max(plan.seconds for plan in plans):.2f}")


def small():
    header("Maze with 8 agents, seed", "MILP", "Status", "Seconds", "LDD+GAPS", "Its bound", "Seconds")
    shares = []
    for seed in range(5):
        problem = make_problem("maze", n_agents=8, instance_seed=seed)
        exact, heuristic = (planner(time_limit=120).plan(problem) for planner in PLANNERS)
        shares.append(heuristic.expected_value / exact.bound)
        figures = heuristic.expected_value, heuristic.bound, f"{heuristic.seconds:.1f}"
        row(seed, exact.expected_value, exact.status, f"{exact.seconds:.1f}", *figures)
    print(f"\nLDD+GAPS earns a median of {statistics.median(shares):.2%} of MILP's bound.")


def large():
    header("Problem", "Limit (s)", "Planner", "Value", "Bound", "Status", "Seconds", "Episodes with a violation")
    for domain, n_agents in (("tcl", 10), ("tcl", 100), ("maze", 128), ("advertising", 1000)):
        problem = make_problem(domain, n_agents=n_agents)
        for limit in (3, 60):
            for planner in PLANNERS:
                plan = planner(time_limit=limit).plan(problem)
                violations = round(
                    mmdp_gym.evaluate(plan, problem, episodes=EPISODES).any_violation_frequency * EPISODES
                )
                figures = plan.expected_value, plan.bound, plan.status, f"{plan.seconds:.1f}", violations
                row(f"{domain}, {n_agents}", limit, plan.planner, *figures)


def interrupt():
    header("Problem", "Planner", "Status", "Seconds from Ctrl-C to the plan")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore Ctrl-C
    limit, delay = 24, 15  # by then MILP has handed the smaller problem to HiGHS
    for n_agents, horizon in ((10, 24), (100, 128)):
        problem = make_problem("tcl", n_agents=n_agents, horizon=horizon)
        for planner in PLANNERS:
            timer, start = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
            timer.start()
            plan = planner(time_limit=limit).plan(problem)
            timer.cancel()
            wait = time.monotonic() - start - delay
            row(f"tcl, {n_agents}, horizon {horizon}", plan.planner, plan.status, f"{wait:.2f}")


def main():
    parts = {part.__name__: part for part in (lottery, small, large, interrupt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(parts)}")
    LDDGAPS(gap=0.01).plan(make_problem("tcl", n_agents=3, horizon=16))  # compiles the kernels
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
