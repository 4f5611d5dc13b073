"""The tables of docs/baselines.md.

    OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/baselines.py [arbiter | model-based] [--problems FILE ...]

Times are CPU seconds of this process, after a warm-up that loads and compiles everything.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from user_problems import clinic, patients, street

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Arbiter, ColumnGeneration, Direct, Dynamic
from mmdp_gym.rl import ModelBased

ALPHA, TOLERATED_RISK = 0.05, 0.06
ROLLOUT_STEPS, MAX_EPISODES = 50_000_000, 100_000
# The learner's settings were chosen on instance seed 101 and on a budget of 3000, with training seeds from 100 on.
HELD_OUT = {
    "tcl": [{"instance_seed": seed} for seed in range(3)],
    "maze": [{"instance_seed": seed} for seed in range(3)],
    "advertising": [{"budget": budget} for budget in (4000, 2000, 6000)],
}
# Ten runs for each domain. No two share a training seed, or all of Advertising's would begin on the same data.
TRAINING_SEEDS = range(4), range(4, 7), range(7, 10)


def timed(planner, problem):
    start = time.process_time()
    return planner.plan(problem), time.process_time() - start


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*columns):
    print()
    print_row(*columns)
    print_row("---", *["---:"] * (len(columns) - 1))


def span(values, form):
    return f"{min(values):{form}} to {max(values):{form}}"


def arbiter(files):
    problems = {name: make_problem(name) for name in (*HELD_OUT, "charging")}
    problems["charging, discharging=0.3"] = make_problem("charging", discharging=0.3)
    problems |= {"street-200": street(200), "clinic-5000": clinic(*patients(5000))}
    problems |= {path.name.split(".")[0]: mmdp_gym.load_problem(path) for path in files}
    Arbiter().plan(make_problem("tcl", n_agents=4, horizon=4))
    print_header("Problem", "In expectation", "Arbiter", "Standard error", "Episodes", "With a violation", "Seconds")
    for name, problem in problems.items():
        controller, seconds = timed(Arbiter(), problem)
        episodes = min(MAX_EPISODES, max(2, ROLLOUT_STEPS // (problem.n_agents * problem.horizon)))
        report = mmdp_gym.evaluate(controller, episodes=episodes)
        bound = ColumnGeneration(gap=1e-5).plan(problem).expected_value
        returns = f"{bound:.5g}", f"{report.mean_return:.5g}", f"{report.return_standard_error:.2g}"
        print_row(name, *returns, f"{episodes:,}", round(report.any_violation_frequency * episodes), f"{seconds:.2f}")


def model_based():
    ModelBased(steps=1000).plan(make_problem("tcl", n_agents=4, horizon=4))
    within = f"Runs within {TOLERATED_RISK}"
    print_header("Instance", "Dynamic", "Direct", "Model-based", "True risk", within, "Seconds")
    for domain, instances in HELD_OUT.items():
        for parameters, seeds in zip(instances, TRAINING_SEEDS, strict=True):
            problem = make_problem(domain, **parameters)
            plans, seconds = zip(*(timed(ModelBased(alpha=ALPHA, seed=seed), problem) for seed in seeds), strict=True)
            risks = np.array([mmdp_gym.exact_risk(plan).probability.max() for plan in plans])
            print_row(
                ", ".join([domain, *(f"{key}={value}" for key, value in parameters.items())]),
                *(f"{planner(ALPHA).plan(problem).expected_value:.5g}" for planner in (Dynamic, Direct)),
                span([plan.expected_value for plan in plans], ".5g"),
                span(risks, ".3f"),
                f"{(risks <= TOLERATED_RISK).sum()} of {len(risks)}",
                f"{np.mean(seconds):.1f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["arbiter", "model-based"], help="both by default")
    parser.add_argument("--problems", nargs="+", type=Path, default=[], help="further problem files for the arbiter")
    options = parser.parse_args()
    if options.part != "model-based":
        arbiter(options.problems)
    if options.part != "arbiter":
        model_based()


if __name__ == "__main__":
    main()
