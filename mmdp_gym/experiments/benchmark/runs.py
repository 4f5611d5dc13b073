"""The benchmark as the cells of a sweep, and the function that runs them."""

import copy
import itertools
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from mmdp_gym.checks import MAX_EPISODES, number, whole_number
from mmdp_gym.envs.instances import Instance
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.benchmark import scoring, suite
from mmdp_gym.experiments.benchmark.results import Benchmark
from mmdp_gym.experiments.entrants import Entrant, Given, Planning
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.specs import Settings, make_entrant
from mmdp_gym.experiments.sweep.cells import Cell, own_code_fingerprint
from mmdp_gym.experiments.sweep.execution import Sweep
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.files.source import FilePath, as_path
from mmdp_gym.planners.base import Planner
from mmdp_gym.runtime.plugins import source_digest

MAX_SEEDS = 1000
RATION_SECONDS = 10.0
"""What an anytime planner gets on each instance, unless it is given a time limit."""


def benchmark(
    entrants: Mapping[str, Any],
    instances: str | Sequence[str] | None = None,
    seeds: int = 3,
    *,
    episodes: int | None = None,
    time_limit: float | None = None,
    steps: int | None = None,
    timeout: float | None = None,
    output: FilePath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    fresh: bool = True,
) -> Benchmark:
    """Score entrants on the fixed suite of instances. `mmdp-gym benchmark` is this function.

    An entrant that fails costs only its own rows. Ctrl-C returns the runs so far.

    Example:
        ```python
        result = benchmark({"mine": model, "direct": Direct()}, ["tcl-10"])
        print(result)
        result.plot("benchmark.pdf")
        ```

    Args:
        entrants: by label, anything that `compare` takes, or a text as on the command line, such as "direct" or
            "model.zip". A planner object runs with the instance's `alpha` and `joint` and the run's `seed` in place
            of its own. Objects run in this process, and texts in child processes.
        instances: names, domains or patterns such as "tcl-100*"; None for all.
        seeds: how many runs on each instance. A seed goes to the planner and the rollouts.
        episodes: for each run; by default 100 to 20,000, by the size of the problem.
        time_limit: for each planner that has none of its own; by default 10 seconds for an anytime planner.
        steps: the training budget of every learner, in agent steps; by default each keeps its own.
        timeout: the seconds after which a child process is killed.
        output: a CSV file for the rows. With it, a second call reuses the runs of planners and saved files that were
            given as text. All other entrants always run again.
        jobs: how many child processes; by default one for each core.
        scheduler: the address of a Dask scheduler, on whose workers the child processes run instead.
        retry: whether to run again what failed or timed out.
        fresh: whether to run your own classes again, since the files that they read are not watched.

    Returns:
        The runs, and their means over the seeds.
    """
    if not isinstance(entrants, Mapping) or not entrants:
        raise InputError('entrants must be a dict with a label for each, such as {"direct": Direct()}')
    whole_number("seeds", seeds, most=MAX_SEEDS)
    if episodes is not None:
        whole_number("episodes", episodes, most=MAX_EPISODES)
    if jobs is not None:
        whole_number("jobs", jobs)
    if timeout is not None:
        number("timeout", timeout, 0, strict=True)
    settings = Settings(time_limit=time_limit, steps=steps)
    cells = benchmark_cells(suite.select(instances), entrants, seeds, settings, episodes, timeout)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.csv") if output is None else as_path(output)
        sweep = Sweep(cells, path, retry=retry, fresh=fresh, row_of=_scored_row)
        try:
            return Benchmark([_scored_row(run) for run in sweep.run(jobs, scheduler)])
        except KeyboardInterrupt:
            return Benchmark([_scored_row(run) for run in sweep.runs()], interrupted=True)


def _scored_row(run: Run) -> Row:
    return run.row() | scoring.judge(run.row())


def benchmark_cells(
    instances: Sequence[Instance],
    entrants: Mapping[str, Any],
    seeds: int,
    settings: Settings,
    episodes: int | None = None,
    timeout: float | None = None,
) -> list[Cell]:
    """A cell for each instance, planner and seed. A seed goes to the planner and the rollouts, never to the instance.

    The row of a cell has the instance's alpha, by which it is judged, even if the planner's settings name another.
    """
    cells, digest_of = [], cache(source_digest)
    for instance, (label, entrant), seed in itertools.product(instances, entrants.items(), range(seeds)):
        source = instance.source()
        tolerance = {"alpha": instance.alpha, "joint": instance.joint}
        shared = replace(settings, alpha=instance.alpha, joint=instance.joint, seed=seed)
        is_text = isinstance(entrant, str | Path)
        planner = make_entrant(str(entrant), shared, ration=RATION_SECONDS) if is_text else _dressed(entrant, shared)
        coordinates = {"instance": instance.name, "domain": instance.domain, "agents": source.n_agents}
        coordinates |= {"horizon": source.horizon, "planner": str(label), "seed": seed, **tolerance}
        fingerprint = repr(source) + (
            own_code_fingerprint(planner.planner or planner, digest_of) if is_text else repr(label)
        )
        cells.append(Cell(coordinates, source, fingerprint, planner, seed, episodes, timeout, stays_here=not is_text))
    return cells


def _dressed(entrant: Any, settings: Settings) -> Entrant:
    """An object of the caller's as the planner of one run."""
    if isinstance(entrant, type):
        raise InputError(f"{entrant.__name__} is a class; give an instance, as in {entrant.__name__}()")
    if not isinstance(entrant, Planner):
        return Given(entrant)
    limits = entrant.time_limit, settings.time_limit, RATION_SECONDS if entrant.anytime else None
    given = asdict(settings) | {"time_limit": next((limit for limit in limits if limit is not None), None)}
    planner = copy.copy(entrant)  # `replace` would need a user's planner to be a dataclass itself
    vars(planner).update({key: value for key, value in given.items() if key in vars(planner) and value is not None})
    return Planning(planner)
