"""Planners against reinforcement learning on the four domains: the table and the learning curves of docs/rl.md.

    OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 python benchmarks/rl.py [--planners ppo-lagrangian --plot FILE]

Times are CPU seconds of this process, after a warm-up that loads and compiles everything.
"""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure

import mmdp_gym
from mmdp_gym.envs import DOMAINS, make_problem
from mmdp_gym.experiments.specs import Settings, make_planner

LEARNERS = ("ppo", "ppo-lagrangian")
NO_USE = "no use"
ROWS = ("random", NO_USE, "unconstrained", "cg", "dynamic", "direct", *LEARNERS)
COLUMNS = ("Domain", "Planner", "Return", "Standard error", "Risk, measured", "Risk, exact", "CPU seconds")
EPISODES = 10_000


def plan_for(name, problem, settings):
    if name != NO_USE:
        return make_planner(name, settings).plan(problem)
    nothing = [type(resource)(resource.name, 0) for resource in problem.resources]
    return make_planner("cg", settings).plan(problem.with_resources(nothing))


def measure(name, problem, settings):
    """The plan, and its figures in the order of COLUMNS. Risk is that of the worst constraint."""
    start = time.process_time()
    plan = plan_for(name, problem, settings)
    seconds = time.process_time() - start
    report = mmdp_gym.evaluate(plan, problem, episodes=EPISODES, seed=0)
    risk = mmdp_gym.exact_risk(plan).probability.max()
    return plan, (report.mean_return, report.return_standard_error, report.max_violation_frequency, risk, seconds)


def summary(values, form):
    spread = f" ({min(values):{form}} to {max(values):{form}})" if len(values) > 1 else ""
    return f"{np.mean(values):{form}}{spread}"


def print_row(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def plot_curves(plans, steps, path):
    domains = list(dict.fromkeys(domain for domain, _ in plans))
    figure = Figure(figsize=(3 * len(domains), 4.5), layout="constrained")
    panels = figure.subplots(2, len(domains), sharex=True, squeeze=False)
    for (domain, name), runs in plans.items():
        returns, risks = panels[:, domains.index(domain)]
        for seed, plan in enumerate(runs):
            _, value, _, risk = np.transpose(plan.history)
            trained = np.linspace(0, steps / 1e6, len(value))
            style = {"color": f"C{LEARNERS.index(name)}", "linewidth": 0.7, "alpha": 0.7}
            returns.plot(trained, value, label=None if seed else name, **style)
            risks.plot(trained, risk, **style)
        returns.set_title(domain)
        risks.set(xlabel="million agent steps", ylim=(-0.03, 1.03))
    panels[0, 0].set_ylabel("return in training")
    panels[1, 0].set_ylabel("estimated risk, worst limit")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--domains", nargs="+", choices=list(DOMAINS), default=list(DOMAINS))
    parser.add_argument("--planners", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--plot", help="where to save the learning curves")
    options = parser.parse_args()

    learned = {}
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))
    for domain in options.domains:
        problem = make_problem(domain)
        for name in options.planners:
            plan_for(name, make_problem(domain, n_agents=4, horizon=4), Settings(steps=1))
            seeds = range(options.seeds if name in LEARNERS else 1)
            runs = [measure(name, problem, Settings(seed=seed, steps=options.steps)) for seed in seeds]
            if name in LEARNERS:
                learned[domain, name] = [plan for plan, _ in runs]
            returns, errors, frequencies, probabilities, seconds = np.transpose([figures for _, figures in runs])
            form = "z.0f" if abs(returns[0]) > 100 else "z.2f"
            value, risk = [summary(returns, form), f"{errors.max():{form}}"], summary(probabilities, ".3f")
            print_row([domain, name, *value, f"{frequencies.mean():.3f}", risk, f"{seconds.mean():.2f}"])
    if options.plot and learned:
        plot_curves(learned, options.steps, options.plot)


if __name__ == "__main__":
    main()
