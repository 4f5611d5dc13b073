"""The benchmark as the cells of a sweep, and the function that runs them."""

import itertools
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from mmdp_gym.checks import MAX_EPISODES, number, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.benchmark import tasks
from mmdp_gym.experiments.benchmark.entries import Absent, entrant_for, entry_for
from mmdp_gym.experiments.benchmark.results import Benchmark
from mmdp_gym.experiments.benchmark.scoring import ScoredRun, Terms
from mmdp_gym.experiments.benchmark.tasks import Task
from mmdp_gym.experiments.criterion import TOLERANCE, Criterion
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.sweep.cells import Cell, own_code_fingerprint
from mmdp_gym.experiments.sweep.execution import Sweep
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.files.source import FilePath, as_path
from mmdp_gym.runtime.plugins import source_digest

MAX_SEEDS = 1000


def benchmark(
    entrants: Mapping[str, object],
    instances: str | Sequence[str] | Mapping[str, object] | None = None,
    seeds: int | Iterable[int] = 3,
    *,
    suite: str | None = None,
    alpha: float | None = None,
    joint: bool = False,
    episodes: int | None = None,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    steps: int | None = None,
    timeout: float | None = None,
    output: FilePath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    fresh: bool = True,
) -> Benchmark:
    """Score entrants on a suite of instances, or on your own. `mmdp-gym benchmark` is this function.

    An entrant that fails costs only its own rows. Ctrl-C returns the runs so far.

    Example:
        ```python
        result = benchmark({"mine": model, "calibrated": "calibrate"}, ["tcl-weather"], seeds=[101, 102])
        print(result.to_latex())
        result.plot_profiles("profiles.pdf")
        ```

    Args:
        entrants: by label, anything that `compare` takes, or a text as on the command line, such as "direct",
            "calibrate:planner=dynamic" or "models/{instance}-{seed}.zip". A dict by instance, by seed or by
            `(instance, seed)` gives each run its own. A planner object runs with the instance's `alpha`, `joint` and
            training `days` and the run's `seed` in place of its own. Objects run in this process, and texts in child
            processes.
        instances: names, domains or patterns such as "tcl-100*"; None for the whole suite. Or your own: by name, a
            `Problem`, a `Domain`, an `Instance`, the path of a problem file, or the name of one of ours.
        seeds: a list of seeds, or how many, from 0 on. A seed goes to the planner and the rollouts.
        suite: "mmdp-15" or "mmdp-days". Without it, a name is looked up in both, and None stands for mmdp-15.
        alpha: for your own problems and domains; by default 0.05.
        joint: whether that alpha is for any violation in an episode.
        episodes: for each run. By default it starts with 100 to 20,000, by the size of the problem, and doubles them
            until the verdict is decided, up to six times.
        tolerance: a risk that is only sampled is within alpha once shown to be at most `(1 + tolerance) * alpha`.
            Half the tolerance takes four times the episodes.
        time_limit: for each planner that has none of its own; by default 10 seconds for an anytime planner.
        steps: the training budget of every learner, in agent steps. By default each keeps its own, and on mmdp-days
            one that takes more than 10,000,000 is marked.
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
    listed_seeds = _checked_seeds(seeds)
    number("tolerance", tolerance, 0, 1)
    if episodes is not None:
        whole_number("episodes", episodes, most=MAX_EPISODES)
    if jobs is not None:
        whole_number("jobs", jobs)
    if timeout is not None:
        number("timeout", timeout, 0, strict=True)
    settings = Settings(time_limit=time_limit, steps=steps)
    chosen = _tasks(instances, suite, alpha, joint)
    cells = benchmark_cells(chosen, entrants, listed_seeds, settings, episodes, timeout, tolerance)
    terms = _terms_of(cells, chosen, steps)

    def row_of(run: Run) -> Row:
        return ScoredRun(run, terms[run.place["instance"], run.result.planner, run.seed]).row()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.csv") if output is None else as_path(output)
        sweep = Sweep(cells, path, retry=retry, fresh=fresh, row_of=row_of)
        try:
            return Benchmark([row_of(run) for run in sweep.run(jobs, scheduler)])
        except KeyboardInterrupt:
            return Benchmark([row_of(run) for run in sweep.runs()], interrupted=True)


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(whole_number("seeds", seeds, most=MAX_SEEDS)))
    listed = [whole_number("each seed", seed, least=0) for seed in itertools.islice(seeds, MAX_SEEDS + 1)]
    if not 0 < len(listed) <= MAX_SEEDS:
        raise InputError(f"seeds must list 1 to {MAX_SEEDS:,} seeds")
    if repeated := [seed for seed in listed if listed.count(seed) > 1]:
        raise InputError(f"seeds lists {repeated[0]} twice, which would count one run as two")
    return listed


def _tasks(
    instances: str | Sequence[str] | Mapping[str, object] | None, suite: str | None, alpha: float | None, joint: bool
) -> list[Task]:
    if isinstance(instances, Mapping):
        if suite is not None:
            raise InputError('give a suite or a dict of instances, not both; a dict may name ours: {"a": "tcl-10"}')
        return tasks.own_tasks(instances, alpha, joint)
    if alpha is not None or joint:
        raise InputError("alpha and joint are for problems of your own; an instance of a suite brings its own")
    return tasks.select(instances, suite)


def benchmark_cells(
    chosen: Sequence[Task],
    entrants: Mapping[str, object],
    seeds: Sequence[int],
    settings: Settings,
    episodes: int | None = None,
    timeout: float | None = None,
    tolerance: float = TOLERANCE,
) -> list[Cell]:
    """A cell for each instance, entrant and seed. A seed goes to the planner and the rollouts, never to the instance.

    The row of a cell has the instance's alpha, by which it is judged, even if the planner's settings name another.
    """
    _check_dicts_apply(chosen, entrants, seeds)
    cells = []
    digest_of = cache(source_digest)
    for task, (label, given), seed in itertools.product(chosen, entrants.items(), seeds):
        entry = entry_for(given, task.name, seed)
        shared = replace(settings, alpha=task.alpha, joint=task.joint, seed=seed)
        entrant = entrant_for(entry, shared)
        is_text = isinstance(entry, str)
        identity = own_code_fingerprint(entrant.planner or entrant, digest_of) if is_text else repr((label, task.name))
        coordinates = {
            "instance": task.name,
            "domain": task.domain,
            "agents": task.source.n_agents,
            "horizon": task.source.horizon,
            "planner": str(label),
            "seed": seed,
            "alpha": task.alpha,
            "joint": task.joint,
        }
        cell = Cell(
            coordinates=coordinates,
            source=task.source,
            fingerprint=task.fingerprint + identity,
            entrant=entrant,
            seed=seed,
            episodes=episodes,
            timeout=timeout,
            stays_here=not is_text,
            days=task.days,
            criterion=Criterion(task.alpha, task.joint, tolerance),
        )
        cells.append(cell)
    return cells


def _check_dicts_apply(chosen: Sequence[Task], entrants: Mapping[str, object], seeds: Sequence[int]) -> None:
    for label, given in entrants.items():
        if all(isinstance(entry_for(given, task.name, seed), Absent) for task in chosen for seed in seeds):
            example = (chosen[0].name, seeds[0])
            raise InputError(f"the dict of {label!r} has nothing for any run; its keys must be such as {example!r}")


def _terms_of(cells: Sequence[Cell], chosen: Sequence[Task], steps: int | None) -> dict[tuple[str, str, int], Terms]:
    """By instance, label and seed."""
    task_named = {task.name: task for task in chosen}
    terms = {}
    for cell in cells:
        task = task_named[cell.coordinates["instance"]]
        time_limit = cell.entrant.planner.time_limit if cell.entrant.planner else None
        key = task.name, cell.coordinates["planner"], cell.seed
        terms[key] = Terms(task.suite, task.reference, task.bound, time_limit, steps or task.steps)
    return terms
