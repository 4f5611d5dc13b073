"""Rewrite the best known values and the bounds of `mmdp-gym benchmark`. About six minutes on one core.

    python benchmarks/suite_references.py
    python benchmarks/suite_references.py --instances maze --planners direct:seed=1:restarts=50 --time-limit 600

A best known value is replaced only by a better one. A bound is always that of this run's Direct, so that a bound
that was mended does not live on.
"""

import argparse
import json
import math
import shlex
import sys

import numpy as np

from mmdp_gym import benchmark
from mmdp_gym.cli import terminal
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.experiments.benchmark import suite, tasks
from mmdp_gym.files import atomic
from mmdp_gym.planners import Random, Unconstrained
from mmdp_gym.runtime.status import relative_gap

PROVER = "direct"
RIVALS = "direct:seed=1:restarts=24:time_limit=30,dynamic:time_limit=10,ldd-gaps:time_limit=4"
# A plan that meets its bound may pass it by the solver's tolerance.
BOUND_TOLERANCE = 1e-6
# Relative. Processors round differently, but far less than this.
SIGNATURE_TOLERANCE = 1e-7


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--instances", help="as for mmdp-gym benchmark (default: all)")
    parser.add_argument("--planners", default=RIVALS, help=f"who runs beside {PROVER} (default: {RIVALS})")
    parser.add_argument("--time-limit", type=float, default=math.inf, help="seconds for a run without its own limit")
    parser.add_argument("--jobs", type=int, help="local processes (default: one per core)")
    arguments = parser.parse_args()

    chosen = tasks.select(arguments.instances.split(",") if arguments.instances else None, suite.NAME)
    instances = [INSTANCES[task.name] for task in chosen]
    references = dict(suite.read_references())
    signatures = {instance.name: checked_signature(instance, references) for instance in instances}
    specs = list(dict.fromkeys([PROVER, *filter(None, arguments.planners.split(","))]))
    # One episode will do, since only plans whose computed risk is within alpha count.
    settings = {"episodes": 1, "time_limit": arguments.time_limit, "jobs": arguments.jobs}
    with terminal.working():
        result = benchmark({spec: spec for spec in specs}, list(signatures), seeds=1, **settings)
    if result.interrupted:
        sys.exit("interrupted, so the references stay as they are")

    for name, signature in signatures.items():
        runs = [run for run in result.rows if run["instance"] == name]
        references[name] = new = improved(references.get(name), runs, signature, arguments.time_limit)
        gap = relative_gap(new.best_known, new.bound)
        print(f"{name:26}{new.best_known:14.7g}{new.bound:14.7g}{gap:8.2%}")
        for run in runs:
            value = math.nan if run["expected_value"] is None else run["expected_value"]
            print(f"{value:40.7g}  {run['planner']}: {run['status']}, {run['plan_seconds'] or 0:.1f} s")
    entries = {one.name: references[one.name]._asdict() for one in suite.INSTANCES if one.name in references}
    atomic.write_text(suite.REFERENCES, json.dumps(entries, indent=2, allow_nan=False) + "\n")


def signature_of(problem):
    """A few figures that move with a problem's dynamics, rewards, use and limits. A hash would move with rounding."""
    constraints, random = problem.constraints, Random().plan(problem)
    places = np.linspace(1, 2, len(constraints))  # so that swapping two constraints shows
    limits = np.where(np.isfinite(constraints.scenarios), constraints.scenarios, 0)
    return [
        random.expected_value,
        Unconstrained().plan(problem).expected_value,
        float(random.expected_use @ places),
        float(constraints.weights @ limits @ places),
        float(constraints.weights @ limits**2 @ places),
    ]


def checked_signature(instance, references):
    signature = signature_of(instance.source().build())
    if old := references.get(instance.name):
        if not np.allclose(signature, old.signature, rtol=SIGNATURE_TOLERANCE):
            sys.exit(f"{instance.name} is no longer the problem that its reference holds for")
        return old.signature
    return signature


def improved(old, runs, signature, time_limit):
    def command(run):
        chosen = f"--instances {run['instance']} --planners {shlex.quote(run['planner'])}"
        return f"mmdp-gym benchmark {chosen} --seeds 1 --time-limit {time_limit:g}"

    proof = runs[0]
    if proof["bound"] is None:
        sys.exit(f"{proof['instance']}: {PROVER} gave no bound ({proof['status']}: {proof['note']})")
    candidates = [(old.best_known, old.best_command)] if old else []
    candidates += [(run["expected_value"], command(run)) for run in runs if is_verified(run)]
    best_known, best_command = max(candidates, key=lambda candidate: candidate[0])
    if relative_gap(proof["bound"], best_known) > BOUND_TOLERANCE:
        sys.exit(f"{proof['instance']}: the bound {proof['bound']} is below the {best_known} of: {best_command}")
    return suite.Reference(best_known, max(proof["bound"], best_known), best_command, command(proof), signature)


def is_verified(run):
    return run["expected_value"] is not None and run["score"] is not None


if __name__ == "__main__":
    main()
