"""`evaluate`: measuring a saved plan."""

from typing import Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.checks import whole_number
from mmdp_gym.cli import loading, options, session_tables, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.assignments import parse_assignments
from mmdp_gym.experiments.evaluation import Rollouts, default_episodes
from mmdp_gym.experiments.result import Row, finite
from mmdp_gym.experiments.result_table import chance, figure, headline
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.trial import Trial, moved
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days

_LIMITS_SHOWN = 5


def evaluate(
    file: options.PlanFile,
    *,
    on: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="Another domain, problem file or table of sessions, of the same shapes."),
    ] = None,
    assignments: options.Assignments = None,
    sheet: LimitSheet,
    days: options.DayFiles = None,
    episodes: options.Episodes = None,
    seed: options.Seed = Settings.seed,
    scheduler: options.Scheduler = None,
    details: options.Details = False,
    json: options.Json = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Also write the report: a row per limit.")] = None,
    plot: options.Plot = None,
) -> None:
    """Measure a saved plan in rollouts.

    With --days, --limits or --on, the same policies run under other limits or dynamics. A domain given to --on
    takes the plan's number of agents and steps. A table of sessions takes its limit, and gives its recorded days.
    """
    whole_number("--seed", seed, least=0)
    options.check_outputs(csv, plot=plot, inputs=[file, on, sheet.path, *options.day_files(days)])
    if days and (on or sheet.path):
        raise InputError("--days bring their own limits and dynamics, so give neither --on nor --limits with them")
    if assignments and on is None:
        raise InputError("--set changes the domain that --on names, so give --on too")
    with terminal.working():
        saved = files.load_plan(file)
        loaded = loading.Loaded(saved.problem) if on is None else _like(saved.problem, on, assignments or [], sheet)
        problem = sheet.apply(loaded.problem)
        measured = moved(saved, problem)
        given = options.days_from(days) or loaded.days_under(problem)
        trial = Trial.of(measured, None if given is None else Days.of(given, problem))
        rollouts = Rollouts.of(measured, trial.days, seed, scheduler=scheduler)
        trial.roll_out(rollouts, episodes or default_episodes(problem))
        trial.compute_risk()

    result = trial.result()
    row = result.row()
    limit_rows = _limit_rows(trial)
    where = "".join(f" {word} {name}" for word, name in (("on", on), ("with", sheet.path)) if name)
    title = headline(file + where, problem, [result], trial.days)
    if json:
        terminal.print_json({"results": [row | {"constraints": limit_rows}]})
    else:
        terminal.print_results(title, [result], details)
        _print_riskiest(limit_rows, "mean\nlimit" if days or problem.constraints.is_uncertain else "limit")
    if csv:
        team = {
            key: row[key] for key in ("episodes", "mean_return", "return_standard_error", "any_violation_frequency")
        }
        files.write_csv(csv, limit_rows[0] | team, ((limit | team).values() for limit in limit_rows))
    if plot:
        from mmdp_gym.experiments.plots import charts

        charts.plot_comparison([trial], title, plot)


def _like(planned: Problem, source: str, assignments: list[str], sheet: LimitSheet) -> loading.Loaded:
    from mmdp_gym.experiments.sources import find_source

    shape = {"n_agents": planned.n_agents, "horizon": planned.horizon}
    found = find_source(source, parse_assignments(assignments), defaults=shape)
    loaded = loading.load(found, sheet, limit=planned.resources[0])
    if loaded.account:
        session_tables.check_same_states(planned, loaded.problem, source)
    return loaded


def _limit_rows(trial: Trial) -> list[Row]:
    """A row for each constraint."""
    assert trial.risk is not None
    assert trial.report is not None
    columns = {
        "constraint": trial.risk.problem.constraint_names,
        "limit": trial.expectations.limits,
        "expected_use": trial.expectations.use,
        "mean_use": trial.report.mean_use,
        "use_standard_error": trial.report.use_standard_error,
        "violation_probability": trial.risk.probability,
        "probability_is_exact": trial.risk.exact,
        "expected_excess": trial.risk.expected_excess,
        "violation_frequency": trial.report.violation_frequency,
        "violation_low": trial.report.violation_interval[:, 0],
        "violation_high": trial.report.violation_interval[:, 1],
    }
    values = zip(*(np.asarray(column, dtype=object) for column in columns.values()), strict=True)
    return [finite(dict(zip(columns, row, strict=True))) for row in values]


def _print_riskiest(limit_rows: list[Row], limit_title: str) -> None:
    riskiest = sorted(limit_rows, key=lambda row: (-row["violation_probability"], -row["violation_frequency"]))
    cells = [
        [
            row["constraint"],
            "inf" if row["limit"] is None else figure(row["limit"]),
            figure(row["mean_use"], 5),
            chance(row["violation_probability"], row["probability_is_exact"]),
            chance(row["violation_frequency"]),
            f"{chance(row['violation_low'])} to {chance(row['violation_high'])}",
        ]
        for row in riskiest[:_LIMITS_SHOWN]
    ]
    terminal.print_line()
    terminal.print_table(
        ["constraint", limit_title, "mean\nuse", "exact\nrisk", "measured\nrisk", "95% interval"], cells
    )
    if len(riskiest) > _LIMITS_SHOWN:
        terminal.print_text(f"These are the {_LIMITS_SHOWN} riskiest of {len(riskiest):,}; --csv and --json give all.")
