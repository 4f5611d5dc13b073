"""What MILP and LDDGAPS earn and prove in the same time. It prints the table of docs/preallocation.md in a minute.

python benchmarks/preallocation.py [--time-limit 10]
"""

import argparse

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, MILP

PROBLEMS = ("maze", 8), ("maze", 128), ("tcl", 10), ("advertising", 1000)


def cells(planner, problem):
    plan = planner.plan(problem)
    assert mmdp_gym.evaluate(plan, problem, episodes=20_000).any_violation_frequency == 0
    return f"{plan.expected_value:.5g} | {plan.bound:.5g} | {plan.seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--time-limit", type=float, default=10.0)
    seconds = parser.parse_args().time_limit
    print("| Domain, agents | `MILP` | Bound | Seconds | `LDDGAPS` | Bound | Seconds |\n|---|" + "---:|" * 6)
    for domain, n_agents in PROBLEMS:
        problem = make_problem(domain, n_agents=n_agents)
        figures = " | ".join(cells(planner(time_limit=seconds), problem) for planner in (MILP, LDDGAPS))
        print(f"| {domain}, {n_agents} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
