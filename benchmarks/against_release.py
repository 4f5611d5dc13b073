"""The parts of speed.py that set this checkout beside release 0.1, and small problems beside large ones."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from workloads import Timing

RELEASE = "360f314"
CHECKOUT = Path(__file__).resolve().parent.parent


@cache
def _release_folder():
    """It is deleted when this process ends."""
    folder = tempfile.TemporaryDirectory(prefix="mmdp-gym-release-")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder.name)
    return folder


def measure(workload, folder, checkout=CHECKOUT):
    """In a fresh process, and in a second one if the first had to compile."""
    command = [sys.executable, CHECKOUT / "benchmarks" / "workloads.py", workload, *([folder] if folder else [])]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    for _ in range(2):
        timing = Timing(
            *json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
        )
        if not Path(timing.package).resolve().is_relative_to(checkout):
            sys.exit(f"{workload} imported {timing.package}, which is not in {checkout}")
        if not timing.compiled:
            return timing
    sys.exit(f"{workload} compiles its kernels in every run; is their cache writable?")


def ratio(workload, title, target, instance=None, result="value"):
    """A part that times a workload on both versions. It is skipped if it needs an `instance` that is not there."""

    def part(folder):
        if instance and not (folder and (folder / f"{instance}.xml.gz").exists()):
            yield f"{title}: skipped, for want of {instance}.xml.gz in --instances"
            return
        old, new = measure(workload, folder, Path(_release_folder().name).resolve()), measure(workload, folder)
        yield (
            f"{title}: {new.seconds:.3g} s, release {old.seconds:.3g} s; {old.seconds / new.seconds:.1f} times as fast "
            f"(target {target}); {result} {new.value:.8g}, release {old.value:.8g}"
        )

    return part


def growth(titles):
    """A part that times some workloads, given with their titles, each as a multiple of the first."""

    def part(folder):
        first = None
        for workload, title in titles.items():
            timing = measure(workload, folder)
            seconds, megabytes = timing.building_seconds + timing.seconds, timing.peak_megabytes
            first = first or (seconds, megabytes)
            yield (
                f"{title}: {seconds:.1f} s ({seconds / first[0]:.1f} times), of which {timing.building_seconds:.1f} s "
                f"to build; peak {megabytes:.0f} MB ({megabytes / first[1]:.1f} times); value {timing.value:.8g}"
            )

    return part


PARTS = {
    "cg-maze": ratio("cg-maze", "ColumnGeneration, maze-100-15", 5, "maze-100-15"),
    "cg-tcl": ratio("cg-tcl", "ColumnGeneration, tcl-100-24", 2, "tcl-100-24"),
    "street": ratio("street", "Dynamic, street of 200 cars, joint alpha 0.01", 6),
    "clinic": ratio("clinic", "Dynamic, clinic of 100,000", 6),
    "building": ratio("building", "Building a clinic of 100,000", 30, result="types"),
    "direct-tcl": ratio("direct-tcl", "Direct, tcl-100-24", 3, "tcl-100-24"),
    "direct-maze": ratio("direct-maze", "Direct, maze-100-15", 3, "maze-100-15"),
    "rollouts-maze": ratio("rollouts-maze", "200,000 episodes of maze-100-15 (3e8 agent steps)", 2, "maze-100-15"),
    "more-agents": growth(
        {
            "clinic": "Dynamic, clinic of 100,000",
            "clinic-300000": "Dynamic, clinic of 300,000",
            "clinic-1000000": "Dynamic, clinic of 1,000,000 (target 90 s and 4 GB)",
        }
    ),
    "more-steps-clinic": growth(
        {"clinic-96-steps": "Dynamic, clinic of 20,000, 96 steps", "clinic-960-steps": "The same, 960 steps"}
    ),
    "more-steps-direct": growth(
        {"direct-street": "Direct, street of 200 cars, 96 steps", "direct-street-960-steps": "The same, 960 steps"}
    ),
    "more-steps-street": growth(
        {"street": "Dynamic, street of 200 cars, 96 steps", "street-960-steps": "The same, 960 steps, stopped at 300 s"}
    ),
}
