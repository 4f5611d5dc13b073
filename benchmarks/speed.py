"""Speed and scale. Each ratio comes from one run, as timings on a shared machine drift.

    python benchmarks/speed.py [--instances FOLDER] [NAME ...]

FOLDER holds the ConstrainedPlanningToolbox instances, as tcl-100-24.xml.gz and so on. Without it, this package's own
domain of the same size stands in, but a ratio to release 0.1 is skipped. That release is taken from git, and timed in
the same run. Every measurement runs in a fresh process, after compilation.
"""

import argparse
import multiprocessing
import subprocess
import sys
from pathlib import Path

import against_release
import gymnasium as gym
import highspy
import numpy as np
from scipy import sparse
from workloads import peak_megabytes, timed

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import ColumnGeneration, Direct, Dynamic, Hoeffding
from mmdp_gym.planners.lp.highs import load_model


def instance(folder, name):
    if folder:
        return mmdp_gym.load_problem(folder / f"{name}.xml.gz")
    domain, agents, horizon = name.split("-")
    sizes = {"n_agents": int(agents), "horizon": int(horizon)}
    return make_problem("tcl", power_levels=3, **sizes) if domain == "mtcl" else make_problem(domain, **sizes)


def flat_lp_seconds(problem):
    """The textbook LP for one per-step resource: every state at every step, and HiGHS's default settings."""
    h, flows, uses, gains, supplies = problem.horizon, [], [], [], []
    for agent in problem.agents:
        leaving = sparse.kron(sparse.eye_array(agent.n_states), np.ones((1, agent.n_actions)))
        arriving = agent.transitions.reshape((-1, agent.n_states)).T
        flows.append(sparse.kron(sparse.eye_array(h), leaving) - sparse.kron(sparse.eye_array(h, k=-1), arriving))
        uses.append(sparse.kron(sparse.eye_array(h), agent.consumption.reshape(1, -1)))
        gains.append(np.tile(agent.rewards.ravel(), h))
        supplies += [agent.initial_distribution, np.zeros((h - 1) * agent.n_states)]
    matrix = sparse.vstack([sparse.hstack(uses), sparse.block_diag(flows)], format="csc")
    matrix.eliminate_zeros()
    bounds = np.concatenate([np.full(h, -np.inf), *supplies]), np.concatenate([problem.limits, *supplies])
    solver = highspy.Highs()
    solver.silent()
    load_model(solver, np.concatenate(gains), matrix, bounds)
    return timed(solver.run)[0], solver.getObjectiveValue()


def flat_lp(folder):
    problem = instance(folder, "tcl-100-24")
    seconds, plan = timed(lambda: ColumnGeneration(gap=1e-6).plan(problem), 5)
    flat, optimum = flat_lp_seconds(problem)
    yield f"ColumnGeneration, tcl-100-24: {seconds:.3f} s, value {plan.expected_value:.4f}"
    yield f"flat LP: {flat:.1f} s, value {optimum:.4f}; ratio {flat / seconds:.0f}"


def pruning(folder):
    problem = instance(folder, "tcl-100-128")
    for gap in (1e-4, 1e-7):
        planners = ColumnGeneration(gap=gap), ColumnGeneration(gap=gap, prune_after=None)
        pruned, kept = (timed(lambda planner=planner: planner.plan(problem), 2)[0] for planner in planners)
        yield f"tcl-100-128, gap {gap:g}: {pruned:.2f} s, without pruning {kept:.2f} s; ratio {kept / pruned:.2f}"


def paper_sizes(folder):
    tcl, advertising = make_problem("tcl", n_agents=256), make_problem("advertising", n_agents=1000)
    yield f"Dynamic, TCL, 256 agents, alpha 0.005: {timed(lambda: Dynamic(0.005).plan(tcl), 3)[0]:.3f} s"
    for planner in (ColumnGeneration(), Dynamic()):
        seconds, _ = timed(lambda planner=planner: planner.plan(advertising), 3)
        yield f"{type(planner).__name__}, Advertising, 1000 agents: {seconds:.3f} s"


def dynamic_at_scale(domain, n_agents):
    def measure(folder):
        before = peak_megabytes()
        building, problem = timed(lambda: make_problem(domain, n_agents=n_agents))
        seconds, plan = timed(lambda: Dynamic().plan(problem))
        yield (
            f"Dynamic, {domain}, {n_agents:,} agents: {seconds:.2f} s after {building:.2f} s to build; "
            f"gap {plan.gap:.2%}; "
            f"peak {peak_megabytes():.0f} MB, of which {peak_megabytes() - before:.0f} MB for this problem"
        )

    return measure


def estimators(folder):
    problem = instance(folder, "tcl-200-24")
    planners = Dynamic(), Dynamic(estimator="monte-carlo", episodes=100_000)
    (exact, a), (sampled, b) = (timed(lambda planner=planner: planner.plan(problem)) for planner in planners)
    yield f"Dynamic, tcl-200-24: exact {exact:.2f} s, value {a.expected_value:.1f}"
    yield f"Monte Carlo {sampled:.1f} s, value {b.expected_value:.1f}; ratio {sampled / exact:.1f}"


def values(folder):
    names = ("tcl-10-24", "tcl-100-24", "tcl-200-24", "mtcl-6-12", "maze-10-15", "maze-100-15")
    cases = [(name, instance(folder, name), 0.05) for name in names]
    cases += [("advertising", make_problem("advertising"), 0.05)]
    cases += [(f"lottery-{n}", make_problem("lottery", n_agents=n), 0.005) for n in (8, 512)]
    for name, problem, alpha in cases:
        plans = [p.plan(problem) for p in (ColumnGeneration(), Hoeffding(alpha), Dynamic(alpha), Direct(alpha))]
        cells = " | ".join(f"{plan.expected_value:.6g}" for plan in plans)
        yield f"| {name} | {alpha} | {cells} | {plans[2].seconds:.2f} | {plans[3].seconds:.1f} |"


def step_rate(env, steps=30_000):
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def play():
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return steps / timed(play, 5)[0]


def rollouts(folder):
    plan = ColumnGeneration().plan(make_problem("tcl", n_agents=100))
    taxi = step_rate(gym.make(next(name for name in gym.registry if name.startswith("Taxi"))))
    single = step_rate(gym.make("mmdp_gym/TCL-v0", n_agents=10))
    rate = 500_000 * 100 * 24 / timed(lambda: mmdp_gym.evaluate(plan, episodes=500_000), 2)[0]
    yield f"rollouts, TCL, 100 agents, 500,000 episodes: {rate:.3g} agent-steps/s, peak {peak_megabytes():.0f} MB"
    yield f"Taxi: {taxi:.3g} steps/s; rollouts {rate / taxi:.0f} times that"
    yield f"one TCL env, 10 agents: {single:.3g} steps/s, {single / taxi:.2f} times Taxi's"


def command_line(folder):
    for arguments in (["--help"], ["compare", "lottery"]):
        command = [sys.executable, "-m", "mmdp_gym", *arguments]
        seconds, _ = timed(lambda command=command: subprocess.run(command, check=True, capture_output=True), 4)
        yield f"mmdp-gym {' '.join(arguments)}: {seconds:.2f} s"


MEASUREMENTS = {
    "flat-lp": flat_lp,
    "pruning": pruning,
    "paper-sizes": paper_sizes,
    **{f"tcl-{n}": dynamic_at_scale("tcl", n) for n in (1000, 3000, 10_000)},
    "advertising": dynamic_at_scale("advertising", 1_000_000),
    "estimators": estimators,
    "values": values,
    "rollouts": rollouts,
    "command-line": command_line,
}


def run(name, folder):
    for domain in ("tcl", "advertising"):
        mmdp_gym.evaluate(Direct(restarts=0).plan(make_problem(domain, n_agents=4)), episodes=10)
    for line in MEASUREMENTS[name](folder):
        print(line, flush=True)


def run_apart(name, folder):
    process = multiprocessing.get_context("spawn").Process(target=run, args=(name, folder))
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(f"{name} failed")


if __name__ == "__main__":
    known = [*against_release.PARTS, *MEASUREMENTS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--instances", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown measurement {unknown.pop()!r}")
    for name in options.names or known:
        if name in MEASUREMENTS:
            run_apart(name, options.instances)
        else:
            for line in against_release.PARTS[name](options.instances):
                print(line, flush=True)
