"""`benchmark`."""

import json
import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym.checks import number, whole_number
from mmdp_gym.cli import options, sweeping, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.criterion import TOLERANCE
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.files import atomic

if TYPE_CHECKING:
    from mmdp_gym.experiments.benchmark.results import Benchmark
    from mmdp_gym.experiments.benchmark.tasks import Task


@dataclass(frozen=True)
class OwnTerms:
    """The terms for the user's own problems among `--instances`."""

    alpha: Annotated[
        float | None, typer.Option("--alpha", metavar="A", help="For your own problems.  [default: 0.05]")
    ] = None
    joint: Annotated[bool, typer.Option("--joint", help="Let that alpha bound the chance of any violation.")] = False
    days: Annotated[
        list[str] | None, typer.Option("--days", metavar="PATH", help="Their training days: files, or a folder.")
    ] = None
    test_days: Annotated[
        list[str] | None, typer.Option("--test-days", metavar="PATH", help="The days that they are judged on.")
    ] = None

    def instances(self, names: list[str] | None, suite: str | None) -> list[str] | dict[str, object] | None:
        """The argument of `benchmark` for these names. Whatever no suite has is the user's own."""
        from mmdp_gym.experiments.benchmark import tasks
        from mmdp_gym.experiments.benchmark.instance import Instance
        from mmdp_gym.experiments.sources import built, find_source

        own = [name for name in names or () if _is_own(name) and not tasks.matching(name, suite)]
        if not own and self != OwnTerms():
            raise InputError("--alpha, --joint, --days and --test-days are for problems of your own in --instances")
        if names is None or not own:
            return names
        ours = [name for name in names if name not in own]
        chosen: dict[str, object] = {task.name: task.name for task in tasks.select(ours, suite)} if ours else {}
        for name in own:
            chosen[name] = Instance(
                built(find_source(name, {})),
                alpha=Settings.alpha if self.alpha is None else self.alpha,
                joint=self.joint,
                days=options.days_from(self.days),
                test_days=options.days_from(self.test_days),
            )
        return chosen


def _is_own(name: str) -> bool:
    """A file or a class, rather than a name of ours that may be misspelt."""
    return os.path.exists(name) or any(character in name for character in ".:/\\")


@dataclass(frozen=True)
class Publications:
    """The files for a paper."""

    markdown: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the scores as Markdown.")] = None
    latex: Annotated[str | None, typer.Option(metavar="FILE", help="Also write them as a LaTeX table.")] = None
    matrices: Annotated[
        str | None, typer.Option(metavar="FILE.json", help="Also write them as rliable takes them.")
    ] = None
    profiles: Annotated[str | None, typer.Option(metavar="FILE", help="Also draw the performance profiles.")] = None

    def write(self, result: "Benchmark") -> None:
        if self.markdown:
            result.to_markdown(self.markdown)
        if self.latex:
            result.to_latex(self.latex)
        if self.matrices:
            scores = {label: matrix.tolist() for label, matrix in result.score_matrices().items()}
            content = {"instances": result.instances, "seeds": result.seeds, "scores": scores}
            atomic.write_text(self.matrices, json.dumps(content, indent=2, allow_nan=False) + "\n")
        if self.profiles:
            result.plot_profiles(self.profiles)


def benchmark(
    *,
    planners: Annotated[
        str | None,
        typer.Option(
            metavar="a,b,c",
            help=f"{options.PLANNERS_HELP} Also calibrate, or a file for each run: {{instance}}-{{seed}}.zip.  "
            "[default: direct,dynamic,ldd-gaps, and calibrate on mmdp-days]",
        ),
    ] = None,
    suite: Annotated[str | None, typer.Option(metavar="NAME", help="mmdp-15 or mmdp-days.  [default: mmdp-15]")] = None,
    instances: Annotated[
        str | None,
        typer.Option(
            metavar="a,b,c",
            help="Names, domains, patterns such as 'tcl-100*', or your own files and domains.  [default: all]",
        ),
    ] = None,
    own: OwnTerms,
    seeds: Annotated[
        str, typer.Option(metavar="N", help="How many runs on each instance; with a comma, the seeds: 101,102.")
    ] = "3",
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="For each run.  [default: 10 for direct, milp and ldd-gaps]"),
    ] = None,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="How far above alpha a risk that is only sampled may turn out to be.")
    ] = TOLERANCE,
    timeout: Annotated[float | None, typer.Option(metavar="SECONDS", help="Kill a run that takes longer.")] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.csv", help="Where the row of each run goes.")
    ] = "benchmark.csv",
    workers: sweeping.Workers,
    fresh: sweeping.Fresh = False,
    json: options.Json = False,
    figures: sweeping.Figures,
    publications: Publications,
    only_list: Annotated[bool, typer.Option("--list", help="Only show the instances and their references.")] = False,
) -> None:
    """Score planners on a suite of instances, or on your own.

    A score of 100 is the instance's reference value, and a result over alpha earns none. This is a sweep: run it again
    to resume, or to add a planner.
    """
    if timeout is not None:
        number("--timeout", timeout, 0, strict=True)

    from mmdp_gym.experiments.benchmark import day_suite, runs, tasks

    chosen_seeds = _seeds(seeds, runs.MAX_SEEDS)
    names = None if instances is None else options.listed("--instances", instances)
    if only_list:
        _show_instances(tasks.select(names, suite), json)
        return
    if planners is None:
        planners = "calibrate,direct,dynamic,ldd-gaps" if suite == day_suite.NAME else "direct,dynamic,ldd-gaps"
    specs = options.listed("--planners", planners)
    inputs = [*specs, *(names or ()), *options.day_files(own.days), *options.day_files(own.test_days)]
    options.check_outputs(plot=publications.profiles)
    sweeping.check_outputs(output, figures, inputs, others=list(asdict(publications).values()))
    with terminal.working():
        chosen = own.instances(names, suite)
        result = runs.benchmark(
            {spec: spec for spec in specs},
            chosen,
            chosen_seeds,
            suite=None if isinstance(chosen, dict) else suite,
            episodes=episodes,
            tolerance=tolerance,
            time_limit=time_limit,
            steps=steps,
            timeout=timeout,
            output=output,
            fresh=fresh,
            **asdict(workers),
        )
    if result.interrupted:
        raise KeyboardInterrupt
    finished = [Run.from_row(row) for row in result.rows]
    if json:
        suite_name = _only({row["suite"] for row in result.rows})
        terminal.print_json({"suite": suite_name, "results": result.results, "summary": result.summary})
    else:
        terminal.print_line(repr(result))
        sweeping.print_tally(finished, output, failures=False)
    publications.write(result)
    figures.draw(finished)


def _seeds(text: str, most: int) -> int | list[int]:
    try:
        numbers = [int(item) for item in text.split(",") if item.strip()]
    except ValueError:
        numbers = []
    if not numbers:
        raise InputError(f"--seeds takes a count such as 3, or a list such as 101,102, not {text!r}")
    return numbers if "," in text else whole_number("--seeds", numbers[0], most=most)


def _only(suites: set[str | None]) -> str | None:
    """The suite of all the instances, if they share one."""
    return suites.pop() if len(suites) == 1 else None


def _show_instances(chosen: "list[Task]", as_json: bool) -> None:
    from mmdp_gym.experiments.benchmark.report import alpha_text

    rows = [_described(task) for task in chosen]
    if as_json:
        terminal.print_json({"suite": _only({task.suite for task in chosen}), "instances": rows})
        return
    cells = [
        [task.name, _about(row), alpha_text(task.alpha, task.joint), figure(task.reference), figure(task.bound)]
        for task, row in zip(chosen, rows, strict=True)
    ]
    terminal.print_table(["instance", "what it is", "alpha", "reference", "bound"], cells, labels=2)
    if any("best_command" in row for row in rows):
        terminal.print_text("With --json, also the command that gave each value.")


def _described(task: "Task") -> Row:
    from mmdp_gym.envs.instances import INSTANCES
    from mmdp_gym.experiments.benchmark import day_suite, suite

    row: Row = {"instance": task.name, "domain": task.domain}
    terms = {"alpha": task.alpha, "joint": task.joint, "best_known": task.reference, "bound": task.bound}
    if task.suite == day_suite.NAME:
        days = {"training_days": day_suite.TRAINING_DAYS, "test_days": day_suite.TEST_DAYS, "steps": task.steps}
        return row | {"description": day_suite.INSTANCES[task.name].description} | terms | days
    reference = suite.read_references()[task.name]
    parameters = {"n_agents": task.source.n_agents, **INSTANCES[task.name].parameters}
    commands = {"best_command": reference.best_command, "bound_command": reference.bound_command}
    return row | {"parameters": parameters} | terms | commands


def _about(row: Row) -> str:
    if "description" in row:
        return str(row["description"])
    return " ".join([row["domain"], *(f"{key}={value}".replace(" ", "") for key, value in row["parameters"].items())])
