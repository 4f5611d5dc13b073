"""`inspect` and `list`: what a file holds, and what there is to choose from."""

import math
from dataclasses import asdict
from typing import Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.arrays import Floats
from mmdp_gym.cli import loading, options, session_tables, sheet_report, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.result import Row
from mmdp_gym.experiments.result_table import chance, figure, headline, percent
from mmdp_gym.experiments.trial import Trial, moved
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.labels import counted
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Resource
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.plan import Plan

_ROWS_SHOWN = 10


def inspect(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A saved plan, a problem file, a table of sessions or a domain.")
    ],
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    json: options.Json = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw a plan's history; for a learner, its learning curve.")
    ] = None,
) -> None:
    """Show what a plan, a problem file or a table of charging sessions holds.

    For a table of sessions, it shows the columns that were read, and the rows and kWh that were kept or left out. With
    --limits, it also shows how that sheet is read.
    """
    from mmdp_gym.experiments.session_source import opening_as_problem

    options.check_outputs(plot=plot, inputs=[file, sheet.path])
    with terminal.working():
        with opening_as_problem(file):
            is_plan = parameters == options.DomainParameters() and holds_plan(file)
        plan = files.load_plan(file) if is_plan else None
        if plot and not (plan and plan.history):
            raise InputError(f"--plot draws the iterations of a plan, and {file} has none")
        loaded = loading.Loaded(plan.problem) if plan else loading.load(parameters.find(file), sheet, limit=math.inf)
        problem = loaded.problem
        if reading := sheet.read(problem):
            problem = reading.problem
        judged = moved(plan, problem) if plan else None
        summary = _plan_summary(judged) if judged else None
    as_read = sheet_report.sheet_summary(reading) if reading else None
    if json:
        parts: dict[str, object] = {"problem": _problem_summary(problem), "plan": summary}
        if as_read:
            parts["sheet"] = as_read
        if loaded.account:
            parts["sessions"] = session_tables.account_summary(loaded.account)
        terminal.print_json(parts)
    else:
        _print_problem(file, problem)
        if loaded.account:
            session_tables.print_account(loaded.account)
        if sheet.path and reading and as_read:
            _print_pairs(sheet_report.sheet_facts(sheet.path, as_read))
            terminal.print_line()
            sheet_report.print_sheet_tables(reading)
        if judged and summary:
            _print_plan(summary, judged.guarantee)
    if plot and plan:
        from mmdp_gym.experiments.plots import charts

        charts.plot_history(plan, plot)


def _problem_summary(problem: Problem) -> Row:
    constraints = problem.constraints
    resources = []
    for resource, part in zip(problem.resources, constraints.of_resource, strict=True):
        row: Row = {"name": resource.name, "kind": _kind(resource), "limits": _listed(constraints.mean[part])}
        if (scenarios := len(resource.limit_table)) > 1:
            row["scenarios"] = scenarios
            row |= {"lowest": _listed(constraints.lowest[part]), "highest": _listed(constraints.highest[part])}
        resources.append(row)
    types = _agent_types(problem, len(problem.types))
    return {"agents": problem.n_agents, "horizon": problem.horizon, "agent_types": types, "resources": resources}


def _kind(resource: Resource) -> str:
    return type(resource).__name__.lower()


def _listed(limits: Floats) -> list[float | None]:
    """None for no limit, since JSON has no infinity."""
    return [limit if limit < np.inf else None for limit in limits.tolist()]


def _agent_types(problem: Problem, most: int) -> list[Row]:
    columns = problem.roster.names[:most], problem.type_counts[:most].tolist(), problem.type_shapes[:most].tolist()
    return [
        {"name": name, "count": count, "states": states, "actions": actions}
        for name, count, (states, actions) in zip(*columns, strict=True)
    ]


def _plan_summary(plan: Plan) -> Row:
    trial = Trial.of(plan)
    trial.compute_risk()
    summary = trial.result().row()
    if plan.calibration:
        summary["calibration"] = asdict(plan.calibration)
    if plan.guarantee and plan.guarantee.promise == Promise.OVER_TIME:
        summary["guarantee"] = asdict(plan.guarantee)
    return summary


def _print_problem(name: str, problem: Problem) -> None:
    terminal.print_text(headline(name, problem), hanging=2)
    terminal.print_line()
    types = [
        [row["name"] or f"type {index}", f"{row['count']:,}", str(row["states"]), str(row["actions"])]
        for index, row in enumerate(_agent_types(problem, _ROWS_SHOWN))
    ]
    terminal.print_table(["agent type", "agents", "states", "actions"], _with_the_rest(types, len(problem.types)))
    constraints = problem.constraints
    resources = []
    for resource, part in zip(problem.resources[:_ROWS_SHOWN], constraints.of_resource, strict=False):
        extremes = constraints.lowest[part].min(), constraints.highest[part].max()
        resources.append([resource.name, _kind(resource), *map(figure, extremes)])
    header = ["resource", "kind", "lowest limit", "highest limit"]
    terminal.print_table(header, _with_the_rest(resources, len(problem.resources)), labels=2)


def _with_the_rest(rows: list[list[str]], total: int) -> list[list[str]]:
    """The rows, and one that counts those which are not shown."""
    if total == len(rows):
        return rows
    return [*rows, [f"and {total - len(rows):,} more", *[""] * (len(rows[0]) - 1)]]


def _print_plan(summary: Row, guarantee: Guarantee | None) -> None:
    alpha = summary["alpha"]
    bound = summary["bound"]
    gap = summary["gap"]
    facts = {
        "planner": summary["planner"],
        "status": summary["status"],
        "expected value": figure(summary["expected_value"], 8),
        "upper bound": "" if bound is None else figure(bound, 8),
        "proven gap": "" if gap is None else percent(gap),
        "guarantee": str(guarantee or ""),
        "alpha": f"{alpha:g} {'jointly' if summary['joint'] else 'per limit'}" if alpha else "",
        "exact risk": chance(summary["max_violation_probability"], summary["probability_is_exact"]),
        "joint bound": chance(summary["any_violation_bound"]) if summary["joint"] else "",
        "planning": f"{summary['plan_seconds']:.2f} s, {counted(summary['iterations'], 'iteration')}",
        "note": summary["note"],
    }
    _print_pairs({name: fact for name, fact in facts.items() if fact})


def list_choices() -> None:
    """List the domains, their parameters, and the planners."""
    from mmdp_gym.envs import DOMAINS
    from mmdp_gym.envs.instances import INSTANCES
    from mmdp_gym.planners import registry

    terminal.print_line("Domains, each with its parameters for --set")
    described = {}
    for name, domain in DOMAINS.items():
        defaults = " ".join(f"{key}={_as_typed(value)}" for key, value in domain.defaults().items())
        described[name] = f"{domain.description}\n{defaults}"
    _print_pairs(described)
    terminal.print_line("\nInstances of the benchmark, which go wherever a domain does")
    terminal.print_text(", ".join(INSTANCES))
    terminal.print_line("\nA table of charging sessions goes there too, with these parameters")
    terminal.print_text(session_tables.PARAMETERS_HELP)
    terminal.print_line("\nPlanners")
    _print_pairs({name: registry.built_in(name).description for name in registry.NAMES})
    terminal.print_line("\nYour own planner or domain: my_file.py:Class or package.module:Class")


def _as_typed(value: object) -> str:
    return ",".join(map(_as_typed, value)) if isinstance(value, tuple) else str(value).lower().removesuffix(".0")


def _print_pairs(pairs: dict[str, str]) -> None:
    indent = max(map(len, pairs)) + 2
    for name, text in pairs.items():
        for index, line in enumerate(text.split("\n")):
            terminal.print_text(f"{'' if index else name:{indent}}{line}", hanging=indent)
