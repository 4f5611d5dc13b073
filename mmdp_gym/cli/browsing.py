"""`inspect` and `list`: what a file holds, and what there is to choose from."""

import os
from typing import Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.cli import options, results, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.specs import PLANNERS
from mmdp_gym.experiments.trial import Row, Trial, finite
from mmdp_gym.files.archive import SIGNATURE, Archive
from mmdp_gym.files.source import reading
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget
from mmdp_gym.plans.plan import Plan

_ROWS_SHOWN = 10


def inspect(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A saved plan, a problem file or a domain.")],
    json: options.Json = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw a plan's history; for a learner, its learning curve.")
    ] = None,
) -> None:
    """Show what a plan or problem file holds."""
    options.check_outputs(plot=plot, inputs=[file])
    with terminal.working():
        plan = files.load_plan(file) if _holds_plan(file) else None
        if plot and not (plan and plan.history):
            raise InputError(f"--plot draws the iterations of a plan, and {file} has none")
        problem = plan.problem if plan else options.problem_from(file, None, None, None, None)
        summary = _plan_summary(plan) if plan else None
    if json:
        terminal.print_json({"problem": _problem_summary(problem), "plan": summary})
    else:
        _print_problem(file, problem)
        if summary:
            _print_plan(summary)
    if plot and plan:
        from mmdp_gym.experiments.plots import charts

        charts.plot_history(plan, plot)


def _holds_plan(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with reading(path) as file:
        return file.peek().startswith(SIGNATURE) and "plan" in Archive(file).header


def _problem_summary(problem: Problem) -> Row:
    types = [
        {"name": agent.name, "count": int(count), "states": agent.n_states, "actions": agent.n_actions}
        for agent, count in zip(problem.types, problem.type_counts, strict=True)
    ]
    resources = [
        {
            "name": resource.name,
            "kind": "budget" if isinstance(resource, Budget) else "instantaneous",
            "limits": [float(x) if np.isfinite(x) else None for x in problem.limits[np.unique(constraints)]],
        }
        for resource, constraints in zip(problem.resources, problem.constraint_of.T, strict=True)
    ]
    return {"agents": problem.n_agents, "horizon": problem.horizon, "agent_types": types, "resources": resources}


def _plan_summary(plan: Plan) -> Row:
    trial = Trial.of(plan)
    trial.compute_risk(plan)
    return trial.row() | finite({"gap": plan.gap})


def _print_problem(name: str, problem: Problem) -> None:
    summary = _problem_summary(problem)
    terminal.print_text(results.headline(name, problem), hanging=2)
    terminal.print_line()
    types = [
        [row["name"] or f"type {index}", f"{row['count']:,}", str(row["states"]), str(row["actions"])]
        for index, row in enumerate(summary["agent_types"])
    ]
    terminal.print_table(["agent type", "agents", "states", "actions"], _first_of(types))
    resources = []
    for row in summary["resources"]:
        limits = [np.inf if limit is None else limit for limit in row["limits"]]
        resources.append([row["name"], row["kind"], results.figure(min(limits)), results.figure(max(limits))])
    terminal.print_table(["resource", "kind", "lowest limit", "highest limit"], _first_of(resources), labels=2)


def _first_of(rows: list[list[str]]) -> list[list[str]]:
    if len(rows) <= _ROWS_SHOWN:
        return rows
    return [*rows[:_ROWS_SHOWN], [f"and {len(rows) - _ROWS_SHOWN:,} more", *[""] * (len(rows[0]) - 1)]]


def _print_plan(summary: Row) -> None:
    alpha, bound = summary["alpha"], summary["bound"]
    gap = "" if alpha or bound is None else f" (gap {summary['gap']:.2%})"  # under an alpha, bounds are far from tight
    facts = {
        "planner": summary["planner"],
        "status": summary["status"],
        "expected value": results.figure(summary["expected_value"], 8),
        "upper bound": bound is not None and results.figure(bound, 8) + gap,
        "alpha": alpha and f"{alpha:g} {'jointly' if summary['joint'] else 'per limit'}",
        "exact risk": results.chance(summary["max_violation_probability"], summary["probability_is_exact"]),
        "planning": f"{summary['plan_seconds']:.2f} s, {results.counted(summary['iterations'], 'iteration')}",
        "note": summary["note"],
    }
    _print_pairs({name: fact for name, fact in facts.items() if fact})


def list_choices() -> None:
    """List the domains, their parameters, and the planners."""
    from mmdp_gym.envs import DOMAINS

    terminal.print_line("Domains, each with its parameters for --set")
    described = {}
    for name, domain in DOMAINS.items():
        defaults = " ".join(f"{key}={_as_typed(value)}" for key, value in domain.defaults().items())
        described[name] = f"{domain.description}\n{defaults}"
    _print_pairs(described)
    terminal.print_line("\nPlanners")
    _print_pairs({name: entry.description for name, entry in PLANNERS.items()})


def _as_typed(value: object) -> str:
    return ",".join(map(_as_typed, value)) if isinstance(value, tuple) else str(value).lower().removesuffix(".0")


def _print_pairs(pairs: dict[str, str]) -> None:
    indent = max(map(len, pairs)) + 2
    for name, text in pairs.items():
        for index, line in enumerate(text.split("\n")):
            terminal.print_text(f"{'' if index else name:{indent}}{line}", hanging=indent)
