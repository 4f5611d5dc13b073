"""`plan`, `evaluate` and `export`: making a plan file, and using it."""

from contextlib import suppress
from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.checks import whole_number
from mmdp_gym.cli import options, results, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.experiments.specs import Settings, make_planner
from mmdp_gym.experiments.trial import Row, Trial, reporting_as
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.status import Status

_LIMITS_SHOWN = 5


def plan(
    source: options.Source,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="Where to save the plan.")],
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: options.Limits = None,
    planner: Annotated[
        str, typer.Option(metavar="NAME", help="See `mmdp-gym list`. It may carry settings: dynamic:inner=cmdp.")
    ] = "dynamic",
    alpha: options.Alpha = Settings.alpha,
    joint: options.Joint = False,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    json: options.Json = False,
) -> None:
    """Make a plan, and save it with its problem.

    On Ctrl-C or at the time limit, the best valid plan so far is saved, and marked as such.
    """
    settings = Settings(alpha=alpha, joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    options.check_outputs(output, inputs=[source, limits])
    trial = Trial(planner)
    with terminal.working(), reporting_as(planner):
        chosen = make_planner(planner, settings)
        problem = options.problem_from(source, agents, horizon, assignments, limits)
        made = trial.make_plan(chosen, problem)
        made.save(output)
        with suppress(KeyboardInterrupt):  # the plan is safe, and the user should hear that
            trial.compute_risk(made)
    if json:
        terminal.print_json({"results": [trial.row()]})
    else:
        results.print_results(results.headline(source, problem, [trial.row()]), [trial.row()])
        terminal.print_text(f"Saved the plan to {output}")
    if made.status is Status.INTERRUPTED:
        raise typer.Exit(terminal.INTERRUPTED)


def evaluate(
    file: options.PlanFile,
    on: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="Another domain or problem file, of the same shapes.")
    ] = None,
    assignments: options.Assignments = None,
    limits: options.Limits = None,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the report: a row per limit.")] = None,
    plot: options.Plot = None,
) -> None:
    """Measure a saved plan in rollouts.

    With --limits or --on, the same policies run under other limits or dynamics. A domain given to --on takes the
    plan's number of agents and steps.
    """
    options.check_count("--episodes", episodes)
    whole_number("--seed", seed, least=0)
    options.check_outputs(csv, plot=plot, inputs=[file, on, limits])
    if assignments and on is None:
        raise InputError("--set changes the domain that --on names, so give --on too")
    with terminal.working():
        saved = files.load_plan(file)
        problem = saved.problem if on is None else _problem_like(saved.problem, on, assignments or [])
        problem = options.with_limits(problem, limits)
        measured = saved if problem == saved.problem else _moved(saved, problem)
        trial = Trial.of(measured)
        trial.roll_out(measured, episodes, seed, scheduler)
        trial.compute_risk(measured)

    row, limit_rows = trial.row(), trial.limit_rows()
    where = "".join(f" {word} {name}" for word, name in (("on", on), ("with", limits)) if name)
    title = results.headline(file + where, problem, [row])
    if json:
        terminal.print_json({"results": [row | {"constraints": limit_rows}]})
    else:
        results.print_results(title, [row])
        _print_riskiest(limit_rows)
    if csv:
        team = {
            key: row[key] for key in ("episodes", "mean_return", "return_standard_error", "any_violation_frequency")
        }
        files.write_csv(csv, limit_rows[0] | team, ((limit | team).values() for limit in limit_rows))
    if plot:
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison([trial], title, plot)


def _problem_like(planned: Problem, source: str, assignments: list[str]) -> Problem:
    from mmdp_gym.envs import DOMAINS
    from mmdp_gym.experiments.sources import open_source

    shape = {"n_agents": planned.n_agents, "horizon": planned.horizon} if source in DOMAINS else {}
    return open_source(source, shape | parse_assignments(assignments))


def _moved(plan: Plan, problem: Problem) -> Plan:
    """The same policies on another problem, where the plan's bound and guarantee no longer hold."""
    note = "planned for another problem, so its guarantee does not apply here"
    return Plan(plan.policies.on(problem), plan.planner, plan.status, seconds=plan.seconds, note=note)


def _print_riskiest(limit_rows: list[Row]) -> None:
    riskiest = sorted(limit_rows, key=lambda row: (-row["violation_probability"], -row["violation_frequency"]))
    cells = [
        [
            row["constraint"],
            "inf" if row["limit"] is None else results.figure(row["limit"]),
            results.figure(row["mean_use"], 5),
            results.chance(row["violation_probability"], row["probability_is_exact"]),
            results.chance(row["violation_frequency"]),
            f"{results.chance(row['violation_low'])} to {results.chance(row['violation_high'])}",
        ]
        for row in riskiest[:_LIMITS_SHOWN]
    ]
    terminal.print_line()
    terminal.print_table(["constraint", "limit", "mean\nuse", "exact\nrisk", "measured\nrisk", "95% interval"], cells)
    if len(riskiest) > _LIMITS_SHOWN:
        terminal.print_text(f"These are the {_LIMITS_SHOWN} riskiest of {len(riskiest):,}; --csv and --json give all.")


def export(
    file: options.PlanFile,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE.csv", help="Where to write the table.")],
    agent: Annotated[int, typer.Option(metavar="I", help="Which agent, counted from 0.")] = 0,
) -> None:
    """Write one agent's policy as a plain table.

    A device can run it without this package: before each episode it draws one table by weight, and in each step it
    draws an action by probability among that table's rows for the step and its state.

    For reports as CSV, give --csv to evaluate, compare or frontier.
    """
    options.check_outputs(output, inputs=[file])
    files.export_policy(files.load_plan(file), agent, output)
    terminal.tell(f"wrote the policy of agent {agent} to {output}")
