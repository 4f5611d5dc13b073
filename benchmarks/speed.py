"""Speed and scale, as Markdown. Each ratio comes from one run, as timings on a shared machine drift.

    python benchmarks/speed.py [--instances FOLDER] [NAME ...]

FOLDER holds the ConstrainedPlanningToolbox instances, as tcl-100-24.xml.gz and so on. Without it, this package's own
domain of the same size stands in. Every measurement runs in a fresh process, after compilation.
"""

import argparse
import multiprocessing
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import highspy
import numpy as np
from scipy import sparse
from timing import best_rates, peak_megabytes, timed
from user_problems import clinic, patients, street

import mmdp_gym
from mmdp_gym.envs import TeamParallelEnv, make_problem
from mmdp_gym.planners import ColumnGeneration, Direct, Dynamic, Hoeffding
from mmdp_gym.planners.lp.highs import load_model

TCL = "mmdp_gym/TCL-v0"


def row(*cells):
    return f"| {' | '.join(cells)} |"


def header(*columns):
    return f"{row(*columns)}\n{row(*['---'] * len(columns))}"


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
    yield f"- ColumnGeneration, tcl-100-24: {seconds:.3f} s, value {plan.expected_value:.4f}"
    yield f"- flat LP: {flat:.1f} s, value {optimum:.4f}; ratio {flat / seconds:.0f}"


def pruning(folder):
    problem = instance(folder, "tcl-100-128")
    for gap in (1e-4, 1e-7):
        planners = ColumnGeneration(gap=gap), ColumnGeneration(gap=gap, prune_after=None)
        pruned, kept = (timed(lambda planner=planner: planner.plan(problem), 2)[0] for planner in planners)
        yield f"- tcl-100-128, gap {gap:g}: {pruned:.2f} s, without pruning {kept:.2f} s; ratio {kept / pruned:.2f}"


def paper_sizes(folder):
    tcl, advertising = make_problem("tcl", n_agents=256), make_problem("advertising", n_agents=1000)
    yield f"- Dynamic, TCL, 256 agents, alpha 0.005: {timed(lambda: Dynamic(0.005).plan(tcl), 3)[0]:.3f} s"
    for planner in (ColumnGeneration(), Dynamic()):
        seconds, _ = timed(lambda planner=planner: planner.plan(advertising), 3)
        yield f"- {type(planner).__name__}, Advertising, 1000 agents: {seconds:.3f} s"


def estimators(folder):
    problem = instance(folder, "tcl-200-24")
    planners = Dynamic(), Dynamic(estimator="monte-carlo", episodes=100_000)
    (exact, a), (sampled, b) = (timed(lambda planner=planner: planner.plan(problem)) for planner in planners)
    yield f"- Dynamic, tcl-200-24: exact {exact:.2f} s, value {a.expected_value:.1f}"
    yield f"- Monte Carlo {sampled:.1f} s, value {b.expected_value:.1f}; ratio {sampled / exact:.1f}"


def values(folder):
    names = ("tcl-10-24", "tcl-100-24", "tcl-200-24", "mtcl-6-12", "maze-10-15", "maze-100-15")
    cases = [(name, instance(folder, name), 0.05) for name in names]
    cases += [("advertising", make_problem("advertising"), 0.05)]
    cases += [(f"lottery-{n}", make_problem("lottery", n_agents=n), 0.005) for n in (8, 512)]
    yield header("Instance", "Alpha", "ColumnGeneration", "Hoeffding", "Dynamic", "Direct", "Dynamic (s)", "Direct (s)")
    for name, problem, alpha in cases:
        plans = [p.plan(problem) for p in (ColumnGeneration(), Hoeffding(alpha), Dynamic(alpha), Direct(alpha))]
        cells = " | ".join(f"{plan.expected_value:.6g}" for plan in plans)
        yield f"| {name} | {alpha} | {cells} | {plans[2].seconds:.2f} | {plans[3].seconds:.1f} |"


def sampled_actions(env, steps):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(steps)]


def single_steps(env, steps=3000):
    actions = sampled_actions(env, steps)
    env.reset(seed=0)

    def play():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return play


def vector_steps(envs, steps=100):
    actions = sampled_actions(envs, steps)
    envs.reset(seed=0)

    def play():
        for action in actions:
            envs.step(action)
        return steps * envs.num_envs

    return play


def parallel_steps(env, steps=1000):
    chosen = np.random.default_rng(0).integers(2, size=(steps, len(env.possible_agents)))
    actions = [dict(zip(env.possible_agents, action, strict=True)) for action in chosen]
    env.reset(seed=0)

    def play():
        for action in actions:
            env.step(action)
            if not env.agents:
                env.reset()
        return steps

    return play


def frames(env):
    actions = sampled_actions(env, 12)

    def play():
        env.reset()
        for action in actions:
            env.step(action)
            env.render()
        return len(actions)

    return play


def empty_figure():
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.6, 4.8), dpi=100)
    figure.subplots(1, 2)
    FigureCanvasAgg(figure).draw()
    return 1


def environments(folder):
    """All on TCL with 10 agents, with random actions and with the resets."""
    cart_pole = "`CartPole-v1`", single_steps(gym.make("CartPole-v1"))
    flat = "Steps in 256 flat vector envs", vector_steps(gym.make_vec(TCL, 256, observation="flat"))
    wrapped = gym.wrappers.vector.FlattenObservation(gym.make_vec(TCL, 256))
    pairs = (
        ("Steps of one `gym.make` env", single_steps(gym.make(TCL)), *cart_pole),
        (*flat, "The same with `Dict` observations", vector_steps(gym.make_vec(TCL, 256))),
        (*flat, "The same under `FlattenObservation`", vector_steps(wrapped, 5)),
        ("Steps of the PettingZoo env", parallel_steps(TeamParallelEnv("tcl")), *cart_pole),
        ("Frames", frames(gym.make(TCL, render_mode="rgb_array")), "Two empty matplotlib axes", empty_figure),
    )
    yield header("Work", "A second", "Baseline", "A second", "Ratio")
    for title, work, baseline_title, baseline in pairs:
        ours, theirs = best_rates(work, baseline)
        yield row(title, f"{ours:,.0f}", baseline_title, f"{theirs:,.0f}", f"{ours / theirs:.2f}")


def days(folder):
    """Vector envs of TCL with 10 agents that draw one of 365 days, against the same without days."""
    problem = make_problem("tcl")
    rng = np.random.default_rng(0)
    limits = [problem.limits * rng.uniform(0.7, 1, 24) for _ in range(365)]
    weather = [rng.normal(0, 3) + rng.normal(0, 1, 24) for _ in range(365)]
    kinds = {
        "limits": [problem.with_resources([mmdp_gym.Instantaneous("power", each)]) for each in limits],
        "houses and limits": [make_problem("tcl", instance_seed=seed) for seed in range(365)],
        "weather, step by step": [make_problem("tcl", outside_temperature=t, design_temperature=0) for t in weather],
    }
    yield header("Days differ in", "Copies", "Steps a second", "Without days", "Ratio")
    for kind, problems in kinds.items():
        for copies in (16, 256, 10_000):
            envs = gym.make_vec(TCL, copies, days=problems), gym.make_vec(TCL, copies)
            ours, plain = best_rates(*map(vector_steps, envs))
            yield row(kind, f"{copies:,}", f"{ours:,.0f}", f"{plain:,.0f}", f"{ours / plain:.2f}")


def rollouts(folder):
    plan = ColumnGeneration().plan(make_problem("tcl", n_agents=100))
    (cart_pole,) = best_rates(single_steps(gym.make("CartPole-v1")))
    rate = 500_000 * 100 * 24 / timed(lambda: mmdp_gym.evaluate(plan, episodes=500_000), 2)[0]
    yield f"- rollouts, TCL, 100 agents, 500,000 episodes: {rate:.3g} agent-steps/s, peak {peak_megabytes():.0f} MB"
    yield f"- CartPole: {cart_pole:.3g} steps/s; ratio {rate / cart_pole:.0f}"


def command_line(folder):
    for arguments in (["--help"], ["compare", "lottery"]):
        command = [sys.executable, "-m", "mmdp_gym", *arguments]
        seconds, _ = timed(lambda command=command: subprocess.run(command, check=True, capture_output=True), 4)
        yield f"- mmdp-gym {' '.join(arguments)}: {seconds:.2f} s"


def at_scale(planner, title, build, folder):
    building, problem = timed(build)
    seconds, plan = timed(lambda: planner.plan(problem))
    yield (
        f"- {type(planner).__name__}, {title}: {building + seconds:.1f} s, of which {building:.1f} s to build; "
        f"peak {peak_megabytes():.0f} MB; value {plan.expected_value:.8g}, gap {plan.gap:.2%}, {plan.status}"
    )


def domain_at_scale(domain, n_agents):
    return partial(at_scale, Dynamic(), f"{domain} of {n_agents:,}", lambda: make_problem(domain, n_agents=n_agents))


def clinic_at_scale(count, horizon):
    title = f"clinic of {count:,}, {horizon} steps"
    return partial(at_scale, Dynamic(), title, lambda: clinic(*patients(count), horizon))


def street_at_scale(planner, days):
    return partial(at_scale, planner, f"street of 200 cars, {96 * days} steps", lambda: street(200, days=days))


MEASUREMENTS = {
    "envs": environments,
    "days": days,
    "values": values,
    "rollouts": rollouts,
    "flat-lp": flat_lp,
    "pruning": pruning,
    "paper-sizes": paper_sizes,
    "estimators": estimators,
    "command-line": command_line,
    "tcl": domain_at_scale("tcl", 10_000),
    "advertising": domain_at_scale("advertising", 1_000_000),
    "clinic": clinic_at_scale(100_000, 40),
    "clinic-million": clinic_at_scale(1_000_000, 40),
    "clinic-day": clinic_at_scale(20_000, 96),
    "clinic-long": clinic_at_scale(20_000, 960),
    "street": street_at_scale(Direct(0.01, joint=True), 1),
    "street-long": street_at_scale(Direct(0.01, joint=True), 10),
}
ONLY_BY_NAME = {"street-long-dynamic": street_at_scale(Dynamic(0.01, joint=True, time_limit=300), 10)}


def run(name, folder):
    if name not in ("envs", "days"):  # whose first round does the compiling
        for domain in ("tcl", "advertising"):
            mmdp_gym.evaluate(Direct(restarts=0).plan(make_problem(domain, n_agents=4)), episodes=10)
    for line in (MEASUREMENTS | ONLY_BY_NAME)[name](folder):
        print(line, flush=True)
    print()


def run_apart(name, folder):
    process = multiprocessing.get_context("spawn").Process(target=run, args=(name, folder))
    process.start()
    process.join()
    if process.exitcode:
        sys.exit(f"{name} failed")


if __name__ == "__main__":
    known = [*MEASUREMENTS, *ONLY_BY_NAME]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--instances", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown measurement {unknown.pop()!r}")
    for name in options.names or MEASUREMENTS:
        run_apart(name, options.instances)
