"""`plan`, `evaluate` and `export`: making a plan file, and using it."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.checks import whole_number
from mmdp_gym.cli import limit_options, options, replanning, results, saving, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.experiments.specs import Settings, make_planner
from mmdp_gym.experiments.trial import Row, Trial, moved, reporting_as
from mmdp_gym.files.agent_names import AgentFinder
from mmdp_gym.files.export import is_one_table
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.model.agent import agent_label
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.status import Status

_LIMITS_SHOWN = 5


def plan(
    context: typer.Context,
    source: options.Source,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="Where to save the plan.")],
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: limit_options.Limits = None,
    columns: limit_options.Columns = None,
    start: limit_options.Start = None,
    end: limit_options.End = None,
    every: limit_options.Every = None,
    worksheet: limit_options.Worksheet = None,
    from_step: replanning.FromStep = None,
    states: replanning.States = None,
    used: replanning.Used = None,
    planner: Annotated[
        str, typer.Option(metavar="NAME", help="See `mmdp-gym list`. It may carry settings: dynamic:inner=cmdp.")
    ] = "direct",
    alpha: options.Alpha = Settings.alpha,
    joint: options.Joint = False,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    json: options.Json = False,
) -> None:
    """Make a plan, and save it with its problem.

    On Ctrl-C or at the time limit, the best valid plan so far is saved, and marked as such.

    With --from-step and --states it plans the rest of an episode, and alpha covers those steps alone. SOURCE and
    --limits still describe the whole episode. If SOURCE is a plan, its --alpha and --joint carry over.
    """
    from mmdp_gym.experiments.sources import built

    settings = Settings(alpha=alpha, joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    sheet = limit_options.LimitSheet(limits, columns, start, end, every, worksheet)
    replan = replanning.Replan(from_step, states, used)
    replan.check()
    options.check_outputs(output, inputs=[source, limits, states])
    trial = Trial(planner)
    with terminal.working(), reporting_as(planner):
        found = options.source_from(source, agents, horizon, assignments)
        if not isinstance(found, str):
            saving.check_domain_can_be_saved(found)
        earlier = files.load_plan(found) if states and isinstance(found, str) and holds_plan(found) else None
        if earlier and (first_step := replanning.first_step_of(earlier)):
            raise InputError(f"{source} covers only the steps from {first_step}; replan from the whole episode's plan")
        if earlier and not _is_given(context, "alpha"):
            settings = _with_tolerance_of(earlier, settings)
        chosen = make_planner(planner, settings)
        if not chosen.makes_plan:
            raise InputError(f"--planner {planner} gives no policy per agent to save; `mmdp-gym compare` measures it")
        problem = replan.apply(sheet.apply(earlier.problem if earlier else built(found)))
        saving.check_problem_can_be_saved(problem, is_domain=not isinstance(found, str))
        made = trial.make_plan(chosen, problem)
        if from_step:
            trial.note = "; ".join(filter(None, [made.note, replanning.NOTE.format(from_step)]))
            made = replace(made, note=trial.note)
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


def _is_given(context: typer.Context, parameter: str) -> bool:
    origin = context.get_parameter_source(parameter)
    return origin is not None and origin.name != "DEFAULT"


def _with_tolerance_of(plan: Plan, settings: Settings) -> Settings:
    if plan.alpha is None:
        return settings
    return replace(settings, alpha=float(np.min(plan.alpha)), joint=plan.joint or settings.joint)


def evaluate(
    file: options.PlanFile,
    on: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="Another domain or problem file, of the same shapes.")
    ] = None,
    assignments: options.Assignments = None,
    limits: limit_options.Limits = None,
    columns: limit_options.Columns = None,
    start: limit_options.Start = None,
    end: limit_options.End = None,
    every: limit_options.Every = None,
    worksheet: limit_options.Worksheet = None,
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
    options.check_episodes(episodes)
    whole_number("--seed", seed, least=0)
    options.check_outputs(csv, plot=plot, inputs=[file, on, limits])
    if assignments and on is None:
        raise InputError("--set changes the domain that --on names, so give --on too")
    with terminal.working():
        saved = files.load_plan(file)
        problem = saved.problem if on is None else _problem_like(saved.problem, on, assignments or [])
        problem = limit_options.LimitSheet(limits, columns, start, end, every, worksheet).apply(problem)
        measured = moved(saved, problem)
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
        _print_riskiest(limit_rows, "mean\nlimit" if problem.constraints.is_uncertain else "limit")
    if csv:
        team = {
            key: row[key] for key in ("episodes", "mean_return", "return_standard_error", "any_violation_frequency")
        }
        files.write_csv(csv, limit_rows[0] | team, ((limit | team).values() for limit in limit_rows))
    if plot:
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison([trial], title, plot)


def _problem_like(planned: Problem, source: str, assignments: list[str]) -> Problem:
    from mmdp_gym.experiments.sources import built, find_source

    shape = {"n_agents": planned.n_agents, "horizon": planned.horizon}
    return built(find_source(source, parse_assignments(assignments), defaults=shape))


def _print_riskiest(limit_rows: list[Row], limit_title: str) -> None:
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
    terminal.print_table(
        ["constraint", limit_title, "mean\nuse", "exact\nrisk", "measured\nrisk", "95% interval"], cells
    )
    if len(riskiest) > _LIMITS_SHOWN:
        terminal.print_text(f"These are the {_LIMITS_SHOWN} riskiest of {len(riskiest):,}; --csv and --json give all.")


def export(
    file: options.PlanFile,
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="FILE.csv", help="Where to write the table; with --all, or a folder."),
    ],
    agent: Annotated[
        str | None, typer.Option(metavar="I|NAME", help="Which agent: its number from 0, or its name.  [default: 0]")
    ] = None,
    everyone: Annotated[
        bool, typer.Option("--all", help="All agents: in one table, or in a folder with a file for each.")
    ] = False,
    from_step: Annotated[
        int | None, typer.Option(metavar="T", help="Number the steps from T.  [default: 0, or where a replan starts]")
    ] = None,
) -> None:
    """Write the policy of one agent, or of all, as a plain table.

    A device can run it without this package: before each episode it draws one table by weight, independently of all
    other devices. In each step it draws an action by probability among that table's rows for the step and its state.

    For reports as CSV, give --csv to evaluate, compare or frontier.
    """
    if everyone and agent is not None:
        raise InputError("give --agent or --all, not both")
    whole_number("--from-step", from_step or 0, least=0)
    if not everyone or is_one_table(output):
        options.check_outputs(output, inputs=[file])
    with terminal.working():
        saved = files.load_plan(file)
        problem, first_step = saved.problem, replanning.first_step_of(saved) if from_step is None else from_step
        if everyone:
            files.export_policies(saved, output, first_step=first_step)
            written = f"the policies of {results.counted(problem.n_agents, 'agent')}"
        else:
            number = 0 if agent is None else _agent_number(agent, problem)
            files.export_policy(saved, number, output, first_step=first_step)
            written = f"the policy of {agent_label(number, problem.roster.names[problem.type_of[number]])}"
            if agent is None and problem.n_agents > 1:
                written += " (--all writes every agent's)"
    terminal.tell(f"wrote {written} to {output}" + f", with steps from {first_step}" * bool(first_step))


def _agent_number(text: str, problem: Problem) -> int:
    """Digits are a number, unless only a name fits them, such as that of a meter."""
    if text.isdecimal() and int(text) < problem.n_agents:
        return int(text)
    finder = AgentFinder(problem)
    return int(text) if text.isdecimal() and text not in finder else finder.only(text)
