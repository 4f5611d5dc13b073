"""`next-day` and `backtest`, from a sheet of limits with a row for each half of a day."""

import csv
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Instantaneous, Problem, Uncertain
from mmdp_gym.planners import Hoeffding

LAMP = AgentModel(np.ones((1, 2, 1)), rewards=[[0, 1]], consumption=[[0, 1]])
TEAM = Problem([LAMP] * 60, 2, [Instantaneous("power", 60)])
LIMITS = np.random.default_rng(0).normal(40, 3, (12, 2)).round(2)
DATES = [date(2026, 3, 2) + timedelta(days=day) for day in range(12)]
SOURCE = "lamps.json --limits load.csv --every day --planner hoeffding"
TONIGHT = f"next-day {SOURCE} --violations record.csv -o out.csv"
DATED = f"{TONIGHT} --date 2026-03-14"


def write_load(dates=DATES, order=range(12)):
    rows = [f"{dates[day]} {12 * half:02}:00,{LIMITS[day, half]}" for day in order for half in (0, 1)]
    Path("load.csv").write_text("\n".join(["time,power", *rows]))


def write_record(*rows, header="date,violated"):
    Path("record.csv").write_text("\n".join([header, *rows]))


@pytest.fixture(autouse=True)
def inputs(cli):
    TEAM.save("lamps.json")
    write_load()
    write_record("2026-03-11,no", "2026-03-12,yes", "2026-03-13,no")


def in_python(days, violations):
    problem = TEAM.with_resources([Uncertain("power", LIMITS[:days])])
    return mmdp_gym.plan_next_day(problem, violations=violations, planner=Hoeffding())


def test_it_exports_the_plan_of_python_and_twice_the_same_files(cli):
    written = []
    for _ in range(2):
        assert "at most 5% of days, plus 5" in cli(f"{DATED} --save tonight.plan").out
        written.append((Path("out.csv").read_bytes(), Path("tonight.plan").read_bytes()))
    assert written[0] == written[1]
    mmdp_gym.files.export_policies(in_python(12, [False, True, False]), "python.csv")
    assert written[0][0] == Path("python.csv").read_bytes()
    assert "4.1 of that risk budget of 5 is left" in cli("inspect tonight.plan").out
    assert cli("inspect tonight.plan --json").json["plan"]["guarantee"]["budget_left"] == 4.1


def test_the_first_night_needs_only_the_header_and_plans_for_today(cli):
    today = date.today()
    write_load([today - timedelta(days=11 - day) for day in range(12)])
    write_record()
    summary = cli(f"{TONIGHT} --json").json
    assert summary["date"] == str(today + timedelta(days=1))
    assert summary["guarantee"]["budget_left"] == 5


def test_an_earlier_date_sees_no_later_day(cli):
    outcome = cli(f"{TONIGHT} --date 2026-03-12 --json")
    assert "left out 2 days from 2026-03-12 on" in outcome.err
    assert outcome.json["expected_value"] == in_python(10, [False]).expected_value


@pytest.mark.parametrize(
    "rows",
    [
        ["Date;Violated", "11.03.2026;0", "12.03.2026;1", "13.03.2026;0"],
        ["violated,date,remark", "FALSE,3/11/2026,", "TRUE,3/12/2026,fuse", "FALSE,3/13/2026,"],
        ["date,violated", "2026-03-11 16:00,n", "2026-03-12 16:00,Y", "2026-03-13 16:00,0.0"],
    ],
)
def test_a_record_reads_as_people_write_it(cli, rows):
    write_record(*rows[1:], header=rows[0])
    assert cli(f"{DATED} --json").json["record"] == {"days": 3, "charged": 1, "counted_apart": 0}


def test_the_fallback_is_a_warning(cli):
    write_record(*(f"{each},yes" for each in DATES[-5:]))
    assert "warning: this is the fallback" in cli(DATED).err


def empty_cell(day, half):
    row = f"{DATES[day]} {12 * half:02}:00,"
    Path("load.csv").write_text(Path("load.csv").read_text().replace(f"{row}{LIMITS[day, half]}", row))


@pytest.mark.parametrize("day", [10, 11])
def test_a_day_with_a_hole_is_left_out_but_its_record_counts(cli, day):
    empty_cell(day, 1)
    summary = cli(f"{DATED} --skip-incomplete --json").json
    assert summary["record"] == {"days": 3, "charged": 1, "counted_apart": 0}
    assert "fitted to the latest 11 days" in summary["note"]


def test_a_day_with_a_hole_still_needs_its_record(cli):
    empty_cell(10, 1)
    write_record("2026-03-11,no", "2026-03-13,no")
    assert "no row for 2026-03-12" in last_error(cli(f"{DATED} --skip-incomplete"))


def test_times_without_figures_are_no_growth(cli):
    empty_cell(11, 0)
    empty_cell(11, 1)
    assert "stopped growing" in last_error(cli(f"{DATED} --skip-incomplete"))


def test_a_site_that_closes_at_weekends_may_skip_only_those(cli):
    workdays = [each for each in (date(2026, 2, 26) + timedelta(days=day) for day in range(20)) if each.weekday() < 5]
    write_record()
    write_load(workdays[2:])
    assert "the last whole one is 2026-03-17" in last_error(cli(f"{TONIGHT} --date 2026-03-19"))
    write_load(workdays[:12])
    assert cli(f"{TONIGHT} --date 2026-03-16").code == 0


def test_days_may_be_files_that_are_named_by_their_dates(cli):
    Path("days").mkdir()
    for each, limits in zip(DATES, LIMITS, strict=True):
        TEAM.with_resources([Instantaneous("power", limits)]).save(f"days/{each}.json")
    command = "next-day lamps.json --days days --planner hoeffding --violations record.csv -o out --date 2026-03-14"
    assert cli(f"{command} --json").json["expected_value"] == in_python(12, [False, True, False]).expected_value


def last_error(outcome):
    assert (outcome.code, outcome.out) == (2, "")
    assert not Path("out.csv").exists()
    return outcome.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["2026-03-11,no", "2026-03-13,no"], "does not match the days: it has no row for 2026-03-12"),
        (["2026-03-11,no"], "no row for 2026-03-12 and 1 more"),
        (["2026-03-13,no", "2026-03-14,no"], "it has 2026-03-14, but they end with 2026-03-13"),
        (["2026-02-01,no"], "it has 2026-02-01, which is not among them"),
        (["2026-03-13,no", "2026-03-12,no"], "line 3: the days are out of order"),
        (["2026-03-13,no", "2026-03-13,yes"], "line 3: 2026-03-13 has two rows"),
        (["2026-03-13,"], "line 2: violated is empty"),
        (["2026-03-13,2"], "line 2: violated is '2'"),
        (["last night,yes"], "line 2: 'last night' is no date"),
    ],
)
def test_a_record_that_does_not_fit_is_named(cli, rows, cause):
    write_record(*rows)
    error = last_error(cli(DATED))
    assert "record.csv" in error
    assert cause in error


@pytest.mark.parametrize("option", ["", "--date 2026-03-15"])
def test_a_sheet_that_has_stopped_growing_is_named(cli, option):
    assert "stopped growing: the last whole one is 2026-03-13" in last_error(cli(f"{TONIGHT} {option}"))


@pytest.mark.parametrize("command", [DATED, f"backtest {SOURCE} --warm-up 3"])
def test_days_out_of_order_are_named(cli, command):
    write_load(order=[0, 1, 2, 3, 5, 4, *range(6, 12)])
    assert "order" in last_error(cli(command))


def test_days_without_dates_cannot_have_a_record(cli):
    TEAM.with_resources([Uncertain("power", LIMITS)]).save("year.json")
    assert "have no dates" in last_error(cli("next-day year.json --violations record.csv -o out.csv"))


def test_a_backtest_goes_from_a_sheet_to_a_table_a_figure_and_a_row_for_each_day(cli):
    outcome = cli(f"backtest {SOURCE} --warm-up 8 --plot year.png --csv year.csv")
    assert "4 days in order, after 8 to warm up: 2026-03-10 to 2026-03-13" in outcome.out
    assert Path("year.png").stat().st_size > 1000
    problem = TEAM.with_resources([Uncertain("power", LIMITS)])
    year = mmdp_gym.backtest(problem, warm_up=8, planner=Hoeffding(), show_progress=False)
    rows = list(csv.DictReader(Path("year.csv").read_text().splitlines()))
    assert [row["date"] for row in rows] == [str(each) for each in DATES[8:]]
    assert [float(row["value"]) for row in rows] == year.values.tolist()
    assert cli(f"backtest {SOURCE} --warm-up 8 --json").json["results"] == year.rows
