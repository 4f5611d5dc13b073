"""`compare` and `frontier`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.cli import options, results, terminal
from mmdp_gym.errors import InputError, NoPlanError
from mmdp_gym.experiments import comparison
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.trial import Failure, Trial
from mmdp_gym.model.problem import Problem

_PLANNERS_HELP = "Comma-separated; see `mmdp-gym list`. A name may carry settings: dynamic:inner=cmdp."


def compare(
    source: options.Source,
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: options.Limits = None,
    planners: Annotated[str | None, typer.Option(metavar="a,b,c", help=_PLANNERS_HELP)] = None,
    alpha: options.Alpha = Settings.alpha,
    joint: options.Joint = False,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    json: options.Json = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Compare planners by value and by risk.

    Each planner's policies are rolled out on the same episodes. By default every planner runs except cmdp and the
    learners, and direct, milp and ldd-gaps get 4 seconds each.
    """
    settings = Settings(alpha=alpha, joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    options.check_count("--episodes", episodes)
    options.check_outputs(csv, plot=plot, inputs=[source, limits])
    with terminal.working():
        entrants = comparison.line_up(None if planners is None else options.listed("--planners", planners), settings)
        problem = options.problem_from(source, agents, horizon, assignments, limits)
        trials = comparison.compare(problem, entrants, episodes, seed)
    title = _show(source, problem, trials, json, csv)
    if plot and any(trial.report for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison(trials, title, plot)
    _exit_by(trials)


def frontier(
    source: options.Source,
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: options.Limits = None,
    planners: Annotated[str, typer.Option(metavar="a,b,c", help=_PLANNERS_HELP)] = "cg,direct,dynamic,hoeffding",
    alphas: Annotated[
        str, typer.Option(metavar="A,B,C", help="The accepted probabilities of violation, comma-separated.")
    ] = "0.001,0.005,0.01,0.05,0.1,0.2",
    joint: options.Joint = False,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    json: options.Json = False,
    csv: options.Csv = None,
    plot: options.Plot = None,
) -> None:
    """Tabulate and plot value against alpha.

    A planner that takes no alpha runs once, for reference.
    """
    settings = Settings(joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    options.check_count("--episodes", episodes)
    options.check_outputs(csv, plot=plot, inputs=[source, limits])
    with terminal.working():
        entrants = comparison.frontier_line_up(options.listed("--planners", planners), _numbers(alphas), settings)
        problem = options.problem_from(source, agents, horizon, assignments, limits)
        trials = comparison.compare(problem, entrants, episodes, seed)
    title = _show(source, problem, trials, json, csv)
    if plot and any(trial.plan for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_frontier(trials, title, plot)
    _exit_by(trials)


def _numbers(alphas: str) -> list[float]:
    items = options.listed("--alphas", alphas)
    try:
        return [float(item) for item in items]
    except ValueError:
        raise InputError(f"--alphas must be numbers such as 0.01,0.05, not {alphas!r}") from None


def _show(source: str, problem: Problem, trials: Sequence[Trial], json: bool, csv: str | None) -> str:
    """Print and write the rows, and return their title."""
    rows = [trial.row() for trial in trials]
    title = results.headline(source, problem, rows)
    if json:
        terminal.print_json({"results": rows})
    else:
        results.print_results(title, rows)
    if csv:
        files.write_csv(csv, rows[0], (row.values() for row in rows))
    return title


def _exit_by(trials: Sequence[Trial]) -> None:
    if trials[-1].interrupted:
        raise typer.Exit(terminal.INTERRUPTED)
    fatal = [Failure.FAILED] if any(trial.plan for trial in trials) else [Failure.FAILED, Failure.NO_PLAN]
    for trial in trials:
        if trial.status in fatal:
            raise NoPlanError(f"{trial.label}: {trial.note}")
