"""What ppo-lagrangian earns at its default budget, between random actions and Dynamic: the table of docs/rl.md.

    OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/rl.py

Values and risks are exact. Times are CPU seconds of this process, after a warm-up that loads and compiles everything.
The learner's settings were chosen on instance seeds from 100 on. Keep to those when you try others.
"""

import argparse
import time

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Dynamic, Random
from mmdp_gym.rl import PPOLagrangian

ALPHA = 0.05
COLUMNS = "Instance seed", "Random", "`dynamic`", "`ppo-lagrangian`", "Share of the way", "Risk", "CPU s"


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def measure(houses, seed):
    problem = make_problem("tcl", n_agents=houses, instance_seed=seed)
    floor, dynamic = (planner.plan(problem).expected_value for planner in (Random(), Dynamic(ALPHA)))
    start = time.process_time()
    plan = PPOLagrangian(alpha=ALPHA, seed=seed).plan(problem)
    seconds = time.process_time() - start
    print_row(
        str(seed),
        *(f"{value:.0f}" for value in (floor, dynamic, plan.expected_value)),
        f"{(plan.expected_value - floor) / (dynamic - floor):.0%}",
        f"{mmdp_gym.exact_risk(plan).probability.max():.3f}",
        f"{seconds:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--houses", type=int, default=14)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5], help="of the instance and of training")
    options = parser.parse_args()
    PPOLagrangian(steps=1).plan(make_problem("tcl"))
    print_row(*COLUMNS)
    print_row(*["---:"] * len(COLUMNS))
    for seed in options.seeds:
        measure(options.houses, seed)


if __name__ == "__main__":
    main()
