"""The README's first command with an empty kernel cache and with a full one, beside release 0.2.

    python benchmarks/first_run.py [--direct]

Times are wall times, so the machine should be idle. It takes two minutes on 2 cores, and leaves your cache alone.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
RELEASE = "8eddd9d"
COMPARE = ["-m", "mmdp_gym", "compare", "tcl", "--json"]
DIRECT = """
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Direct
print(Direct(time_limit=5).plan(make_problem("tcl")).expected_value)
"""


def empty_then_full(arguments, checkout):
    """For each state of the cache, the seconds that a fresh process takes and the JSON that it prints."""
    runs = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(Path(checkout, ".editable")), "NUMBA_CACHE_DIR": cache}
        for _ in range(2):
            start = time.monotonic()
            output = subprocess.check_output([sys.executable, *arguments], env=environment, cwd=cache)
            runs.append((time.monotonic() - start, json.loads(output)))
    return runs


def values_in(output):
    return {row["planner"]: row["expected_value"] for row in output["results"]}


def print_row(*cells):
    print("|", " | ".join(cells), "|")


def against_release():
    new = empty_then_full(COMPARE, CHECKOUT)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        old = empty_then_full(COMPARE, release)
    print_row("Cache", "Seconds", "Release 0.2", "Ratio", "Largest fall in value")
    print_row("---", "---:", "---:", "---:", "---")
    for state, (seconds, output), (old_seconds, old_output) in zip(("Empty", "Full"), new, old, strict=True):
        values, old_values = values_in(output), values_in(old_output)
        fall, planner = max(((value - values[name]) / (abs(value) or 1), name) for name, value in old_values.items())
        times = f"{seconds:.1f}", f"{old_seconds:.1f}", f"{seconds / old_seconds:.0%}"
        print_row(state, *times, f"{fall:.1%} ({planner})" if fall > 0 else "none")


def direct():
    print_row("Cache", "Seconds", "Value of `Direct(time_limit=5)` on TCL")
    print_row("---", "---:", "---:")
    for state, (seconds, value) in zip(("Empty", "Full"), empty_then_full(["-c", DIRECT], CHECKOUT), strict=True):
        print_row(state, f"{seconds:.1f}", f"{value:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--direct", action="store_true", help="instead, what Direct earns in 5 s with either cache")
    direct() if parser.parse_args().direct else against_release()
