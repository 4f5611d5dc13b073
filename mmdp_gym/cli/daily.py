"""`next-day` and `backtest`: planning day after day, for real and in a replay."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mmdp_gym import files
from mmdp_gym.checks import number, whole_number
from mmdp_gym.cli import loading, options, saving, terminal
from mmdp_gym.cli.limit_options import LimitSheet, PastDays
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.result_table import figure
from mmdp_gym.experiments.specs import Settings, make_planner
from mmdp_gym.files.export import is_one_table
from mmdp_gym.files.sheets.violations import read_violations
from mmdp_gym.files.source import within
from mmdp_gym.labels import counted
from mmdp_gym.plans.days import Days
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners import Planner

_ShareOfDays = Annotated[
    float, typer.Option("--alpha", metavar="A", help="The accepted share of days with any violation.")
]
_PlannerName = Annotated[
    str | None,
    typer.Option("--planner", metavar="NAME", help="direct, dynamic or hoeffding.  [default: direct:restarts=0]"),
]
_Seed = Annotated[int, typer.Option("--seed", metavar="S", help="Seeds the planner, and a backtest's episodes.")]


def next_day(
    source: options.Source,
    violations: Annotated[
        str, typer.Option(metavar="SHEET", help="The record: columns date, violated; a row for each day so far.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where to export the policies; or a FILE.csv.")
    ],
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    days: options.DayFiles = None,
    day: Annotated[
        str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="The day to plan for.  [default: today]")
    ] = None,
    alpha: _ShareOfDays = Settings.alpha,
    planner: _PlannerName = None,
    seed: _Seed = Settings.seed,
    save: Annotated[str | None, typer.Option(metavar="FILE", help="Also save the plan, for `inspect`.")] = None,
    json: options.Json = False,
) -> None:
    """Plan the next day from the past ones and their violations, and export its policies.

    Run every day, it keeps the days with a violation to at most --alpha of all days, plus 5. The past days come from
    --limits with --every day, from a table of sessions, or from --days whose names hold their dates. On the first day,
    the record holds only its header. The same inputs give the same files.
    """
    from mmdp_gym.planners.calibration import dated_record
    from mmdp_gym.planners.calibration.next_day import NextDay, alarms, daily_planner

    number("--alpha", alpha, 0, 1, strict=True)
    wanted = _date(day)
    inputs = [source, sheet.path, violations, *options.day_files(days)]
    options.check_outputs(save, output if is_one_table(output) else None, inputs=inputs)
    with terminal.working():
        inner = daily_planner(_planner(planner, seed), seed, "next-day")
        loaded = loading.load_in_order(parameters.find(source), sheet)
        problem, past, incomplete = _past_days(loaded, sheet, days)
        if past.dates is None:
            raise InputError(
                "the past days have no dates, so the record cannot be matched to them; give --limits a sheet with "
                "dates and --every day, or name each file of --days by its date, as in 2026-01-20.json"
            )
        record = read_violations(violations, {*dated_record.dates_of(past), *incomplete})
        with within(sheet.path or source):
            before, planned = dated_record.days_before(past, incomplete, wanted, date.today())
        later = {each for each in incomplete if each >= planned}
        if left_out := len(past) - len(before) + len(later):
            terminal.tell(f"left out {counted(left_out, 'day')} from {planned} on, and their record")
            record = {each: violated for each, violated in record.items() if each < planned}
        with within(violations):
            # A table of sessions has no day for a date without cars.
            allows_gaps = sheet.skip_incomplete or loaded.account is not None
            budget = dated_record.budget_after(record, before, incomplete - later, alpha, allows_gaps=allows_gaps)
        if save:
            saving.check_problem_can_be_saved(problem, is_domain=not Path(source).is_file())
        plan = NextDay(before, budget, inner).plan(problem)
        if plan.status is Status.INTERRUPTED:  # yesterday's files stay whole
            raise KeyboardInterrupt
        files.export_policies(plan, output)
        if save:
            replace(plan, seconds=0.0).save(save)  # so that the same inputs give the same file
    for alarm in alarms(plan, budget):
        terminal.tell(f"warning: {alarm}")
    if json:
        record_summary = {"days": budget.days, "charged": budget.charged, "counted_apart": budget.counted_apart}
        summary = {"date": str(planned), "expected_value": plan.expected_value, "note": plan.note}
        terminal.print_json(summary | {"guarantee": vars(plan.guarantee), "record": record_summary})
        return
    terminal.print_text(f"The plan for {planned} has an expected value of {figure(plan.expected_value)}.")
    terminal.print_text(f"Record: {budget.charged + budget.counted_apart} of {counted(budget.days, 'day')} violated.")
    terminal.print_text(f"Guarantee: {plan.note}.", hanging=2)
    terminal.print_text(f"Wrote the policies of {counted(problem.n_agents, 'agent')} to {output}")


def backtest(
    source: options.Source,
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    days: options.DayFiles = None,
    alpha: _ShareOfDays = Settings.alpha,
    warm_up: Annotated[int, typer.Option(metavar="DAYS", help="How many days only serve to plan on.")] = 28,
    replan_every: Annotated[
        int, typer.Option(metavar="DAYS", help="How long a plan runs, unless a violation ends it sooner.")
    ] = 7,
    planner: _PlannerName = None,
    seed: _Seed = Settings.seed,
    json: options.Json = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Also write a row for each day.")] = None,
    plot: options.Plot = None,
) -> None:
    """Replay past days in order, each under the plan that `next-day` would have made.

    The days come from --limits with --every day, from a table of sessions, from --days, or from the problem's own
    scenarios. No decision sees a later day. Ctrl-C gives the days so far.
    """
    from mmdp_gym.experiments import backtesting

    number("--alpha", alpha, 0, 1, strict=True)
    whole_number("--warm-up", warm_up, least=0)
    whole_number("--replan-every", replan_every)
    options.check_outputs(csv, plot=plot, inputs=[source, sheet.path, *options.day_files(days)])
    with terminal.working(), warnings.catch_warnings():
        warnings.simplefilter("ignore", backtesting.BacktestWarning)  # the table says the same
        inner = _planner(planner, seed)
        loaded = loading.load_in_order(parameters.find(source), sheet)
        problem, past, _ = _past_days(loaded, sheet, days)
        year = backtesting.backtest(
            problem, past, alpha=alpha, warm_up=warm_up, replan_every=replan_every, seed=seed, planner=inner
        )
    if json:
        terminal.print_json({"status": str(year.status), "results": year.rows, "days": year.daily_rows})
        for alarm in year.alarms:
            terminal.tell(f"warning: {alarm}")
    else:
        terminal.print_line(repr(year))
    if csv and year.daily_rows:
        files.write_csv(csv, year.daily_rows[0], (row.values() for row in year.daily_rows))
    if plot and year.daily_rows:
        year.plot(plot)
    if year.status is Status.INTERRUPTED:
        raise typer.Exit(terminal.INTERRUPTED)


def _planner(spec: str | None, seed: int) -> "Planner | None":
    return None if spec is None else make_planner(spec, Settings(seed=seed))


def _past_days(loaded: loading.Loaded, sheet: LimitSheet, day_paths: list[str] | None) -> PastDays:
    from mmdp_gym.planners.calibration.next_day import days_in_order

    problem = loaded.problem
    incomplete = frozenset[date]()
    days = options.days_from(day_paths)
    if days is not None:
        problem = sheet.apply(problem)
        dates = _dates_in_names(options.day_files(day_paths))
        days = Days(days, dates=dates if dates and len(dates) == len(days) else None)
    else:
        problem, days, incomplete = sheet.days(problem)
        if loaded.account:
            days = loaded.days_by_date(days) if sheet.every and days.dates else loaded.days_under(problem)
            incomplete &= set(Days(loaded.recorded).dates or ())
    return PastDays(problem, days_in_order(problem, days), incomplete)


def _dates_in_names(paths: list[str]) -> list[date] | None:
    found = [re.search(r"\d{4}-\d\d-\d\d", Path(path).name) for path in paths]
    with suppress(ValueError):
        dates = [date.fromisoformat(match[0]) for match in found if match]
        if len(dates) == len(paths):
            return dates
    return None


def _date(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--date must be written as 2026-01-20, not {text!r}") from None
