"""How far the learners get from a random plan to a planner's: the tables and the learning curves of docs/rl.md.

    OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/rl.py --plot docs/images/learning-curves.png

Values and risks are exact. Times are CPU seconds of this process, after a warm-up that loads and compiles everything.
To try other settings, use instance seeds from 101 up, and keep those below for reporting.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure

import mmdp_gym
from mmdp_gym.envs import DOMAINS, make_problem
from mmdp_gym.planners import Dynamic, Random, Unconstrained
from mmdp_gym.rl import PPO, PPOLagrangian

LEARNERS_AND_GOALS = {"ppo-lagrangian": (PPOLagrangian, Dynamic), "ppo": (PPO, Unconstrained)}


def instances(domain, seeds):
    """By seed, the problems that differ. Some domains draw nothing."""
    problems = {}
    for seed in seeds:
        if (problem := make_problem(domain, instance_seed=seed)) not in problems.values():
            problems[seed] = problem
    return problems


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def listed(numbers, form):
    return ", ".join(f"{number:{form}}" for number in numbers)


def plot_curves(curves, steps, path):
    figure = Figure(figsize=(2.4 * len(curves), 4.2), layout="constrained")
    panels = figure.subplots(2, len(curves), squeeze=False, sharex=True)
    for (top, bottom), (domain, (plans, goal)) in zip(panels.T, curves.items(), strict=True):
        for plan in plans:
            spent = np.linspace(0, steps / 1e6, len(plan.history))
            top.plot(spent, [update.value for update in plan.history], linewidth=0.7, alpha=0.8)
            bottom.plot(spent, [update.risk for update in plan.history], linewidth=0.7, alpha=0.8)
        top.axhline(goal.expected_value, color="black", linestyle="--", linewidth=1, label=goal.planner)
        top.set_title(domain)
        bottom.set(xlabel="million agent steps", ylim=(0, 1))
    panels[0, 0].legend()
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("risk of one batch")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--learner", choices=list(LEARNERS_AND_GOALS), default="ppo-lagrangian")
    parser.add_argument("--domains", nargs="+", choices=list(DOMAINS), default=["tcl", "maze", "advertising"])
    parser.add_argument("--instance-seeds", nargs="+", type=int, default=[0, 1, 2, 3])
    parser.add_argument("--training-seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--plot", help="where to save the learning curves of each domain's first instance")
    options = parser.parse_args()
    learner, planner = LEARNERS_AND_GOALS[options.learner]

    learner(steps=1).plan(make_problem("tcl"))
    columns = "Domain", "Instance", "`random`", f"`{planner.name}`", f"`{learner.name}`", "Of the way", "Risk", "CPU s"
    print_row(*columns)
    print_row(*["---"] * len(columns))
    curves = {}
    for domain in options.domains:
        for instance, problem in instances(domain, options.instance_seeds).items():
            floor, goal = Random().plan(problem).expected_value, planner().plan(problem)
            start = time.process_time()
            plans = [learner(steps=options.steps, seed=seed).plan(problem) for seed in options.training_seeds]
            seconds = (time.process_time() - start) / len(plans)
            values = np.array([plan.expected_value for plan in plans])
            form = "z.0f" if abs(floor) >= 100 else "z.2f"
            print_row(
                domain,
                str(instance),
                f"{floor:{form}}",
                f"{goal.expected_value:{form}}",
                listed(values, form),
                # A random plan that breaks the limits can earn more than a safe one.
                listed((values - floor) / (goal.expected_value - floor), ".0%") if goal.expected_value > floor else "",
                listed([mmdp_gym.exact_risk(plan).probability.max() for plan in plans], ".3f"),
                f"{seconds:.0f}",
            )
            curves.setdefault(domain, (plans, goal))
    if options.plot:
        plot_curves(curves, options.steps, options.plot)


if __name__ == "__main__":
    main()
