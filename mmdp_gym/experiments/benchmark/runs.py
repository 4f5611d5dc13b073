"""The benchmark as the cells of a sweep."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from mmdp_gym.experiments.benchmark.suite import Instance
from mmdp_gym.experiments.specs import Settings, make_planner
from mmdp_gym.experiments.sweep.cells import Cell, own_code_fingerprint
from mmdp_gym.runtime.plugins import source_digest

RATION_SECONDS = 10.0
"""What an anytime planner gets on each instance, unless it is given a time limit."""


def benchmark_cells(
    instances: Sequence[Instance],
    specs: Sequence[str],
    seeds: int,
    settings: Settings,
    episodes: int | None = None,
    timeout: float | None = None,
) -> list[Cell]:
    """A cell for each instance, planner and seed. A seed goes to the planner and the rollouts, never to the instance.

    The row of a cell has the instance's alpha, by which it is judged, even if the planner's settings name another.
    """
    cells, digest_of = [], cache(source_digest)
    for instance, spec, seed in itertools.product(instances, specs, range(seeds)):
        source = instance.source()
        tolerance = {"alpha": instance.alpha, "joint": instance.joint}
        shared = replace(settings, alpha=instance.alpha, joint=instance.joint, seed=seed)
        planner = make_planner(spec, shared, ration=RATION_SECONDS)
        coordinates = {"instance": instance.name, "domain": instance.domain, "agents": source.n_agents}
        coordinates |= {"horizon": source.horizon, "planner": spec, "seed": seed, **tolerance}
        fingerprint = repr(source) + own_code_fingerprint(planner, digest_of)
        cells.append(Cell(coordinates, source, fingerprint, planner, seed, episodes, timeout))
    return cells
