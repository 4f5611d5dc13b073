"""`benchmark`."""

from typing import Annotated

import typer

from mmdp_gym.checks import number
from mmdp_gym.cli import options, sweeping, terminal
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.experiments.sweep.runs import Run


def benchmark(
    *,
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
    workers: sweeping.Workers,
    fresh: sweeping.Fresh = False,
    json: options.Json = False,
    figures: sweeping.Figures,
    only_list: Annotated[bool, typer.Option("--list", help="Only show the instances and their references.")] = False,
) -> None:
    """Score planners on a fixed suite of instances.

    A score of 100 is the best known value, and a result over alpha earns none. This is a sweep: run it again to
    resume, or to add a planner.
    """
    if timeout is not None:
        number("--timeout", timeout, 0, strict=True)

    from mmdp_gym.experiments.benchmark import runs, suite

    options.check_count("--seeds", seeds, runs.MAX_SEEDS)
    patterns = None if instances is None else options.listed("--instances", instances)
    if only_list:
        _show_instances(patterns, json)
        return
    specs = options.listed("--planners", planners)
    sweeping.check_outputs(output, figures, specs)
    budgets: Row = {"episodes": episodes, "time_limit": time_limit, "steps": steps, "timeout": timeout}
    with terminal.working():
        entrants = {spec: spec for spec in specs}
        result = runs.benchmark(entrants, patterns, seeds, output=output, fresh=fresh, **budgets, **vars(workers))
    if result.interrupted:
        raise KeyboardInterrupt
    finished = [Run.from_row(row) for row in result.rows]
    if json:
        terminal.print_json({"suite": suite.NAME, "results": result.results, "summary": result.summary})
    else:
        terminal.print_line(repr(result))
        sweeping.print_tally(finished, output, failures=False)
    figures.draw(finished)


def _show_instances(patterns: list[str] | None, json: bool) -> None:
    from mmdp_gym.experiments.benchmark import results, suite

    rows: list[Row] = []
    for instance in suite.select(patterns):
        known = suite.read_references()[instance.name]._asdict()
        del known["signature"]
        parameters = {"n_agents": instance.n_agents, **instance.parameters}
        row = {"instance": instance.name, "domain": instance.domain, "parameters": parameters}
        rows.append(row | {"alpha": instance.alpha, "joint": instance.joint, **known})
    if json:
        terminal.print_json({"suite": suite.NAME, "instances": rows})
        return
    cells = [
        [
            row["instance"],
            " ".join([row["domain"], *(f"{key}={value}".replace(" ", "") for key, value in row["parameters"].items())]),
            results.alpha_of(row),
            figure(row["best_known"]),
            figure(row["bound"]),
        ]
        for row in rows
    ]
    terminal.print_table(["instance", "domain and parameters", "alpha", "best known", "bound"], cells, labels=2)
    terminal.print_text("With --json, also the command that gave each value.")
