"""`compare` and `frontier`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.cli import loading, options, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError
from mmdp_gym.experiments import line_up
from mmdp_gym.experiments.line_up import Entry
from mmdp_gym.experiments.result import Failure
from mmdp_gym.experiments.result_table import headline
from mmdp_gym.experiments.trial import Trial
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
    row. With --days, the planners plan for SOURCE and all rows are judged on the days. A table of charging
    sessions brings such days.
    """
    settings = shared.on(source, alpha)
    specs = None if planners is None else options.listed("--planners", planners)
    outputs.check(source, sheet.path, *options.day_files(days), *(specs or ()))
    with terminal.working():
        entries = line_up.line_up(specs, settings)
        loaded = loading.load(parameters.find(source), sheet)
        problem = sheet.apply(loaded.problem)
        judged_on = options.days_from(days) or loaded.days_under(problem)
        trials = _run(problem, _saved_plan_first(source, loaded, entries), episodes, shared.seed, judged_on)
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
        entries = line_up.frontier_line_up(specs, _numbers(alphas), settings)
        loaded = loading.load(parameters.find(source), sheet)
        problem = sheet.apply(loaded.problem)
        judged_on = options.days_from(days) or loaded.days_under(problem)
        trials = _run(problem, _saved_plan_first(source, loaded, entries), episodes, shared.seed, judged_on)
    title = _show(source, problem, trials, outputs)
    if outputs.plot and any(map(_has_value, trials)):
        from mmdp_gym.experiments.plots import charts

        charts.plot_frontier(trials, title, outputs.plot)
    _exit_by(trials)


def _saved_plan_first(source: str, loaded: loading.Loaded, entries: list[Entry]) -> list[Entry]:
    """The entries, with the plan that SOURCE may hold in front."""
    if loaded.account is None and holds_plan(source) and all(entry.label != source for entry in entries):
        return [line_up.saved_plan(source), *entries]
    return entries


def _run(problem: Problem, entries: list[Entry], episodes: int | None, seed: int, days: Days | None) -> list[Trial]:
    """A trial for each entry.

    Raises:
        InfeasibleError: if that is why nothing that keeps to the limits has a result.
    """
    from mmdp_gym.experiments.comparison import run_trials

    trials = run_trials(problem, entries, episodes, seed, days=days)
    infeasible = [trial for trial in trials if trial.status is Failure.INFEASIBLE]
    with_result = [entry for entry, trial in zip(entries, trials, strict=False) if _has_value(trial)]
    is_open = trials[-1].interrupted or any(trial.status is Failure.NO_PLAN for trial in trials)
    if infeasible and not is_open and not any(map(_is_worth_a_table, with_result)):
        raise InfeasibleError(infeasible[0].note)
    return trials


def _has_value(trial: Trial) -> bool:
    return trial.result().value is not None


def _is_worth_a_table(entry: Entry) -> bool:
    """All but the built-in planners that ignore the limits, which have a result on any problem."""
    planner = entry.entrant.planner
    return planner is None or planner.keeps_limits or not type(planner).__module__.startswith("mmdp_gym.")


def _numbers(alphas: str) -> list[float]:
    items = options.listed("--alphas", alphas)
    try:
        return [float(item) for item in items]
    except ValueError:
        raise InputError(f"--alphas must be numbers such as 0.01,0.05, not {alphas!r}") from None


def _show(source: str, problem: Problem, trials: Sequence[Trial], outputs: Outputs) -> str:
    """Print and write the rows, and return their title."""
    results = [trial.result() for trial in trials]
    rows = [result.row() for result in results]
    title = headline(source, problem, results, trials[0].days)
    if outputs.json:
        terminal.print_json({"results": rows})
    else:
        terminal.print_results(title, results, outputs.details)
    if outputs.csv:
        files.write_csv(outputs.csv, rows[0], (row.values() for row in rows))
    return title


def _exit_by(trials: Sequence[Trial]) -> None:
    if trials[-1].interrupted:
        raise typer.Exit(terminal.INTERRUPTED)
    fatal = [Failure.FAILED]
    if not any(map(_has_value, trials)):
        fatal.append(Failure.NO_PLAN)
    for trial in trials:
        if trial.status in fatal:
            raise NoPlanError(f"{trial.label}: {trial.note}")
