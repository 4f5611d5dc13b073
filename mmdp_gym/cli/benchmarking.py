"""`benchmark`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym.checks import number
from mmdp_gym.cli import options, sweeping, terminal
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.trial import Row

if TYPE_CHECKING:
    from mmdp_gym.envs.instances import Instance
    from mmdp_gym.experiments.benchmark.suite import Reference


def benchmark(
    planners: Annotated[str, typer.Option(metavar="a,b,c", help=options.PLANNERS_HELP)] = "direct,dynamic,ldd-gaps",
    instances: Annotated[
        str | None,
        typer.Option(metavar="a,b,c", help="Names, domains or patterns such as 'tcl-100*'.  [default: all]"),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many runs on each instance.")] = 3,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="For each run.  [default: 10 for direct, milp and ldd-gaps]"),
    ] = None,
    steps: options.Steps = None,
    episodes: options.Episodes = None,
    timeout: Annotated[float | None, typer.Option(metavar="SECONDS", help="Kill a run that takes longer.")] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.csv", help="Where the row of each run goes.")
    ] = "benchmark.csv",
    jobs: sweeping.Jobs = None,
    scheduler: options.Scheduler = None,
    retry: sweeping.Retry = False,
    fresh: sweeping.Fresh = False,
    json: options.Json = False,
    plot: sweeping.Plot = None,
    curves: sweeping.Curves = None,
    only_list: Annotated[bool, typer.Option("--list", help="Only show the instances and their references.")] = False,
) -> None:
    """Score planners on a fixed suite of instances.

    A score of 100 is the best known value, and a result over alpha earns none. This is a sweep: run it again to
    resume, or to add a planner.
    """
    settings = Settings(time_limit=time_limit, steps=steps)
    options.check_episodes(episodes)
    sweeping.check_workers(jobs, scheduler)
    if timeout is not None:
        number("--timeout", timeout, 0, strict=True)

    from mmdp_gym.experiments.benchmark import results, runs, scoring, suite

    options.check_count("--seeds", seeds, runs.MAX_SEEDS)
    chosen = suite.select(None if instances is None else options.listed("--instances", instances))
    if only_list:
        _show_instances(suite.NAME, chosen, suite.read_references(), json)
        return
    specs = options.listed("--planners", planners)
    sweeping.check_outputs(output, plot, curves, specs)
    with terminal.working():
        cells = runs.benchmark_cells(chosen, {spec: spec for spec in specs}, seeds, settings, episodes, timeout)
    result = results.Benchmark(sweeping.run_cells(cells, output, jobs, scheduler, retry, fresh, scoring.judge))
    if json:
        terminal.print_json({"suite": suite.NAME, "results": result.results, "summary": result.summary})
    else:
        terminal.print_line(repr(result))
        sweeping.print_tally(result.rows, output, failures=False)
    sweeping.draw(result.rows, plot, curves)


def _show_instances(name: str, chosen: Sequence["Instance"], references: Mapping[str, "Reference"], json: bool) -> None:
    from mmdp_gym.experiments.benchmark.results import alpha_of

    rows: list[Row] = []
    for instance in chosen:
        known = references[instance.name]._asdict()
        del known["signature"]
        parameters = {"n_agents": instance.n_agents, **instance.parameters}
        row = {"instance": instance.name, "domain": instance.domain, "parameters": parameters}
        rows.append(row | {"alpha": instance.alpha, "joint": instance.joint, **known})
    if json:
        terminal.print_json({"suite": name, "instances": rows})
        return
    cells = [
        [
            row["instance"],
            " ".join([row["domain"], *(f"{key}={value}".replace(" ", "") for key, value in row["parameters"].items())]),
            alpha_of(row),
            figure(row["best_known"]),
            figure(row["bound"]),
        ]
        for row in rows
    ]
    terminal.print_table(["instance", "domain and parameters", "alpha", "best known", "bound"], cells, labels=2)
    terminal.print_text("With --json, also the command that gave each value.")
