"""`compare` and `frontier`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.cli import options, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError
from mmdp_gym.experiments import line_up
from mmdp_gym.experiments.line_up import Entrant
from mmdp_gym.experiments.result_table import headline
from mmdp_gym.experiments.trial import Failure, Trial
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days


@dataclass(frozen=True)
class Outputs:
    details: options.Details = False
    json: options.Json = False
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the results as CSV.")] = None
    plot: options.Plot = None

    def check(self, *inputs: str | None) -> None:
        options.check_outputs(self.csv, plot=self.plot, inputs=inputs)


def compare(
    source: options.Source,
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    days: options.DayFiles = None,
    planners: Annotated[str | None, typer.Option(metavar="a,b,c", help=options.PLANNERS_HELP)] = None,
    alpha: options.Alpha = None,
    shared: options.PlannerSettings,
    episodes: options.Episodes = None,
    outputs: Outputs,
) -> None:
    """Compare planners by value and by risk.

    All rows are rolled out on the same episodes. By default the planners that give decentralised plans run, except
    cmdp and the learners; direct, milp and ldd-gaps get 1.5 seconds each. If SOURCE is a saved plan, it is the first
    row. With --days, the planners plan for SOURCE and all rows are judged on the days.
    """
    settings = shared.on(source, alpha)
    specs = None if planners is None else options.listed("--planners", planners)
    outputs.check(source, sheet.path, *options.day_files(days), *(specs or ()))
    with terminal.working():
        entrants = line_up.line_up(specs, settings)
        problem = sheet.apply(parameters.problem(source))
        trials = _run(source, problem, entrants, episodes, shared.seed, options.days_from(days))
    title = _show(source, problem, trials, outputs)
    if outputs.plot and any(trial.report for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison(trials, title, outputs.plot)
    _exit_by(trials)


def frontier(
    source: options.Source,
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    days: options.DayFiles = None,
    planners: Annotated[str, typer.Option(metavar="a,b,c", help=options.PLANNERS_HELP)] = "cg,direct,dynamic,hoeffding",
    alphas: Annotated[
        str, typer.Option(metavar="A,B,C", help="The accepted probabilities of violation, comma-separated.")
    ] = "0.001,0.005,0.01,0.05,0.1,0.2",
    shared: options.PlannerSettings,
    episodes: options.Episodes = None,
    outputs: Outputs,
) -> None:
    """Tabulate and plot value against alpha.

    A planner that takes no alpha runs once, for reference.
    """
    settings = shared.on(source, alpha=None)
    specs = options.listed("--planners", planners)
    outputs.check(source, sheet.path, *options.day_files(days), *specs)
    with terminal.working():
        entrants = line_up.frontier_line_up(specs, _numbers(alphas), settings)
        problem = sheet.apply(parameters.problem(source))
        trials = _run(source, problem, entrants, episodes, shared.seed, options.days_from(days))
    title = _show(source, problem, trials, outputs)
    if outputs.plot and any(trial.value is not None for trial in trials):
        from mmdp_gym.experiments.plots import charts

        charts.plot_frontier(trials, title, outputs.plot)
    _exit_by(trials)


def _run(
    source: str, problem: Problem, entrants: list[Entrant], episodes: int | None, seed: int, days: Days | None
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


def _show(source: str, problem: Problem, trials: Sequence[Trial], outputs: Outputs) -> str:
    """Print and write the rows, and return their title."""
    rows = [trial.row() for trial in trials]
    title = headline(source, problem, rows, trials[0].days)
    if outputs.json:
        terminal.print_json({"results": rows})
    else:
        terminal.print_results(title, rows, outputs.details)
    if outputs.csv:
        files.write_csv(outputs.csv, rows[0], (row.values() for row in rows))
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
