"""`benchmark`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym.checks import number
from mmdp_gym.cli import options, sweeping, terminal
from mmdp_gym.experiments.result_table import chance, counted, figure, percent
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.trial import Row

if TYPE_CHECKING:
    from mmdp_gym.experiments.benchmark.suite import Instance, Reference

_MAX_SEEDS = 1000


def benchmark(
    planners: Annotated[
        str, typer.Option(metavar="a,b,c", help="Comma-separated: names, your own as FILE.py:NAME, and saved plans.")
    ] = "direct,dynamic,ldd-gaps",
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
    json: options.Json = False,
    only_list: Annotated[bool, typer.Option("--list", help="Only show the instances and their references.")] = False,
) -> None:
    """Score planners on a fixed suite of instances.

    A score of 100 is the best known value, and a result over alpha earns none. This is a sweep: run it again to
    resume, or to add a planner.
    """
    settings = Settings(time_limit=time_limit, steps=steps)
    options.check_count("--seeds", seeds, _MAX_SEEDS)
    options.check_episodes(episodes)
    sweeping.check_workers(jobs, scheduler)
    if timeout is not None:
        number("--timeout", timeout, 0, strict=True)

    from mmdp_gym.experiments.benchmark import runs, scoring, suite

    chosen = suite.select(None if instances is None else options.listed("--instances", instances))
    references = suite.read_references()
    if only_list:
        _show_instances(suite.NAME, chosen, references, json)
        return
    specs = options.listed("--planners", planners)
    options.check_outputs(output, inputs=specs)
    with terminal.working():
        cells = runs.benchmark_cells(chosen, specs, seeds, settings, episodes, timeout)
    rows = sweeping.run_cells(cells, output, jobs, scheduler, retry, partial(scoring.judge, references=references))
    results, summary = scoring.by_instance(rows, references), scoring.by_planner(rows)
    if json:
        terminal.print_json({"suite": suite.NAME, "results": results, "summary": summary})
        return
    part = f"{len(chosen)} of " * (len(chosen) < len(suite.INSTANCES))
    terminal.print_text(f"{suite.NAME}: {part}{counted(len(suite.INSTANCES), 'instance')}, {counted(seeds, 'seed')}")
    terminal.print_line()
    _print_results(results)
    _print_summary(summary)
    _print_key(results)
    sweeping.print_tally(rows, output)


def _show_instances(name: str, chosen: Sequence["Instance"], references: Mapping[str, "Reference"], json: bool) -> None:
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
            _alpha(row),
            figure(row["best_known"]),
            figure(row["bound"]),
        ]
        for row in rows
    ]
    terminal.print_table(["instance", "domain and parameters", "alpha", "best known", "bound"], cells, labels=2)
    terminal.print_text("With --json, also the command that gave each value.")


def _print_results(results: Sequence[Row]) -> None:
    header = ["instance", "planner", "verdict", "alpha", "risk", "value", "+-", "best\nknown", "score", "proven\ngap"]
    cells = [
        [
            row["instance"],
            _label(row),
            row["verdict"],
            _alpha(row),
            chance(row["risk"]),
            figure(row["value"]),
            figure(row["value_margin"], 2),
            figure(row["best_known"]),
            _decimal(row["score"]),
            percent(row["gap"]),
            _decimal(row["plan_seconds"]),
        ]
        for row in results
    ]
    terminal.print_table([*header, "plan\n(s)"], cells, labels=3, repeated=2)


def _print_summary(summary: Sequence[Row]) -> None:
    cells = [
        [_label(row), _decimal(row["score"]), _decimal(row["score_margin"]), f"{row['scored_runs']} of {row['runs']}"]
        for row in summary
    ]
    terminal.print_table(["planner", "mean score", "+-", "runs within alpha"], cells)


def _print_key(results: Sequence[Row]) -> None:
    lines = [
        "score: 100 is the best known value. A run that is not within alpha earns none, and counts as 0 in a mean.",
        "+-: half the 95% interval over the seeds. risk: the highest of any seed.",
        "proven gap: to the bound on all decentralised plans within alpha.",
    ]
    if any("unproven" in row["verdict"] for row in results):
        lines.append("unproven: the rollouts cannot tell on which side of alpha the risk is; raise --episodes.")
    if any(row["decentralised"] is False for row in results):
        lines.append("central: it may see all agents' states, so neither the best known value nor the bound caps it.")
    for line in lines:
        terminal.print_text(line, hanging=2)


def _label(row: Row) -> str:
    return f"{row['planner']} (central)" if row["decentralised"] is False else str(row["planner"])


def _alpha(row: Row) -> str:
    return figure(row["alpha"]) + " joint" * bool(row["joint"])


def _decimal(value: float | None) -> str:
    return figure(None) if value is None else f"{value:.1f}"
