"""`compare` and `frontier`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.cli import limit_options, options, results, terminal
from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError
from mmdp_gym.experiments import line_up
from mmdp_gym.experiments.line_up import Entrant
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.trial import Failure, Trial
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.model.problem import Problem


def compare(
    context: typer.Context,
    source: options.Source,
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: limit_options.Limits = None,
    columns: limit_options.Columns = None,
    start: limit_options.Start = None,
    end: limit_options.End = None,
    every: limit_options.Every = None,
    worksheet: limit_options.Worksheet = None,
    skip_incomplete: limit_options.SkipIncomplete = False,
    days: options.Days = None,
    planners: Annotated[str | None, typer.Option(metavar="a,b,c", help=options.PLANNERS_HELP)] = None,
    alpha: options.Alpha = Settings.alpha,
    joint: options.Joint = False,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    details: options.Details = False,
    json: options.Json = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Compare planners by value and by risk.

    All rows are rolled out on the same episodes. By default the planners that give decentralised plans run, except
    cmdp and the learners; direct, milp and ldd-gaps get 1.5 seconds each. If SOURCE is a saved plan, it is the first
    row. With --days, the planners plan for SOURCE and all rows are judged on the days.
    """
    settings = Settings(alpha=alpha, joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    settings = options.settings_for(context, source, settings)
    specs = None if planners is None else options.listed("--planners", planners)
    sheet = limit_options.LimitSheet(limits, columns, start, end, every, worksheet, skip_incomplete)
    options.check_episodes(episodes)
    options.check_outputs(csv, plot=plot, inputs=[source, limits, *options.day_files(days), *(specs or ())])
    with terminal.working():
        entrants = line_up.line_up(specs, settings)
        problem = sheet.apply(options.problem_from(source, agents, horizon, assignments))
        trials = _run(source, problem, entrants, episodes, seed, options.days_from(days))
    title = _show(source, problem, trials, details, json, csv)
    if plot and any(trial.report for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison(trials, title, plot)
    _exit_by(trials)


def frontier(
    source: options.Source,
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: limit_options.Limits = None,
    columns: limit_options.Columns = None,
    start: limit_options.Start = None,
    end: limit_options.End = None,
    every: limit_options.Every = None,
    worksheet: limit_options.Worksheet = None,
    skip_incomplete: limit_options.SkipIncomplete = False,
    days: options.Days = None,
    planners: Annotated[str, typer.Option(metavar="a,b,c", help=options.PLANNERS_HELP)] = "cg,direct,dynamic,hoeffding",
    alphas: Annotated[
        str, typer.Option(metavar="A,B,C", help="The accepted probabilities of violation, comma-separated.")
    ] = "0.001,0.005,0.01,0.05,0.1,0.2",
    joint: options.Joint = False,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    details: options.Details = False,
    json: options.Json = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Tabulate and plot value against alpha.

    A planner that takes no alpha runs once, for reference.
    """
    from mmdp_gym.envs.instances import INSTANCES

    joint = joint or (source in INSTANCES and INSTANCES[source].joint)
    settings = Settings(joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    specs = options.listed("--planners", planners)
    sheet = limit_options.LimitSheet(limits, columns, start, end, every, worksheet, skip_incomplete)
    options.check_episodes(episodes)
    options.check_outputs(csv, plot=plot, inputs=[source, limits, *options.day_files(days), *specs])
    with terminal.working():
        entrants = line_up.frontier_line_up(specs, _numbers(alphas), settings)
        problem = sheet.apply(options.problem_from(source, agents, horizon, assignments))
        trials = _run(source, problem, entrants, episodes, seed, options.days_from(days))
    title = _show(source, problem, trials, details, json, csv)
    if plot and any(trial.value is not None for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_frontier(trials, title, plot)
    _exit_by(trials)


def _run(
    source: str, problem: Problem, entrants: list[Entrant], episodes: int | None, seed: int, days: list[Problem] | None
) -> list[Trial]:
    """The trials, with the plan that SOURCE may hold in front.

    Raises:
        InfeasibleError: if that is why nothing that keeps to the limits has a result.
    """
    from mmdp_gym.experiments.comparison import run_trials

    if holds_plan(source) and all(entrant.label != source for entrant in entrants):
        entrants = [Entrant(source, files.load_plan(source)), *entrants]
    trials = run_trials(problem, entrants, episodes, seed, days=days)
    infeasible = [trial for trial in trials if trial.status is Failure.INFEASIBLE]
    with_result = [entrant for entrant, trial in zip(entrants, trials, strict=False) if trial.value is not None]
    is_open = trials[-1].interrupted or any(trial.status is Failure.NO_PLAN for trial in trials)
    if infeasible and not is_open and not any(map(_is_worth_a_table, with_result)):
        raise InfeasibleError(infeasible[0].note)
    return trials


def _is_worth_a_table(entrant: Entrant) -> bool:
    """All but the built-in planners that ignore the limits, which have a result on any problem."""
    from mmdp_gym.planners import registry

    return getattr(entrant.method, "keeps_limits", True) or entrant.method.name not in registry.NAMES


def _numbers(alphas: str) -> list[float]:
    items = options.listed("--alphas", alphas)
    try:
        return [float(item) for item in items]
    except ValueError:
        raise InputError(f"--alphas must be numbers such as 0.01,0.05, not {alphas!r}") from None


def _show(source: str, problem: Problem, trials: Sequence[Trial], details: bool, json: bool, csv: str | None) -> str:
    """Print and write the rows, and return their title."""
    rows = [trial.row() for trial in trials]
    title = results.headline(source, problem, rows, trials[0].days)
    if json:
        terminal.print_json({"results": rows})
    else:
        results.print_results(title, rows, details)
    if csv:
        files.write_csv(csv, rows[0], (row.values() for row in rows))
    return title


def _exit_by(trials: Sequence[Trial]) -> None:
    if trials[-1].interrupted:
        raise typer.Exit(terminal.INTERRUPTED)
    fatal = [Failure.FAILED]
    if all(trial.value is None for trial in trials):
        fatal.append(Failure.NO_PLAN)
    for trial in trials:
        if trial.status in fatal:
            raise NoPlanError(f"{trial.label}: {trial.note}")
