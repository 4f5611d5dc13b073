"""How often ppo-lagrangian stays within alpha at its default budget, and what it earns: the table of docs/rl.md.

    OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/rl.py

Values and risks are exact. Times are CPU seconds of this process, after a warm-up that loads and compiles everything.
To try other settings of the learner, use other seeds than the default ones, which are kept for reporting.
"""

import argparse
import time

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.planners import Dynamic
from mmdp_gym.rl import PPOLagrangian

REPORTED = "tcl-10", "maze-10", "charging-20", "advertising-1000", "lottery-8"
COLUMNS = "Instance", "Alpha", "`dynamic`", "`ppo-lagrangian`", "Risk", "Within alpha", "CPU s"


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def rounded(value):
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def measure(instance, seeds):
    problem, alpha, joint = make_problem(instance.name), instance.alpha, instance.joint
    start = time.process_time()
    plans = [PPOLagrangian(alpha=alpha, joint=joint, seed=seed).plan(problem) for seed in seeds]
    seconds = (time.process_time() - start) / len(plans)
    risks = [risk.any_violation_bound if joint else risk.probability.max() for risk in map(mmdp_gym.exact_risk, plans)]
    print_row(
        instance.name,
        f"{alpha:g}, joint" if joint else f"{alpha:g}",
        rounded(Dynamic(alpha, joint=joint).plan(problem).expected_value),
        ", ".join(rounded(plan.expected_value) for plan in plans),
        ", ".join(f"{risk:.3f}" for risk in risks),
        f"{sum(risk <= alpha for risk in risks)} of {len(risks)}",
        f"{seconds:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instances", nargs="+", choices=INSTANCES, default=REPORTED)
    parser.add_argument("--seeds", nargs="+", type=int, default=[101, 102, 103, 104, 105])
    options = parser.parse_args()
    PPOLagrangian(steps=1).plan(make_problem("tcl"))
    print_row(*COLUMNS)
    print_row(*["---"] * len(COLUMNS))
    for name in options.instances:
        measure(INSTANCES[name], options.seeds)


if __name__ == "__main__":
    main()
