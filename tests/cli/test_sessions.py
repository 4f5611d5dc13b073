"""A table of charging sessions where a command takes a problem."""

import pandas as pd
import pytest

import mmdp_gym
from mmdp_gym.envs import fit_sessions
from mmdp_gym.planners import Hoeffding
from session_support import daily, workdays

OPTIONS = "--set charger_kw=5 --set step_minutes=60 --set start=07:00 --set end=5pm"


@pytest.fixture
def fit(tmp_path):
    workdays(30, stations=3).to_excel(tmp_path / "park.xlsx", index=False)
    return fit_sessions(tmp_path / "park.xlsx", limit=10, charger_kw=5, step_minutes=60, start="07:00", end="17:00")


def test_a_plan_is_calibrated_and_evaluated_on_the_recorded_days(cli, fit):
    assert (
        cli(f"plan park.xlsx {OPTIONS} --set limit=10 --calibrate --alpha 0.2 --planner hoeffding -o p.plan").code == 0
    )
    plan, expected = mmdp_gym.load_plan("p.plan"), mmdp_gym.calibrate(*fit, alpha=0.2, planner=Hoeffding())
    assert (plan.problem, plan.calibration) == (fit[0], expected.calibration)

    (row,) = cli(f"evaluate p.plan --on park.xlsx {OPTIONS} --episodes 100 --json").json["results"]
    assert row["any_violation_bound"] == pytest.approx(mmdp_gym.exact_risk(plan, fit[1]).any_violation_bound)
    other_power = OPTIONS.replace("charger_kw=5", "charger_kw=6")
    assert "other stations or states than the plan" in cli(f"evaluate p.plan --on park.xlsx {other_power}").error


def test_planners_are_compared_on_the_recorded_days_under_a_sheets_limits(cli, fit, tmp_path):
    (tmp_path / "limits.csv").write_text("power\n" + "5\n" * 10)
    row = cli(f"compare park.xlsx {OPTIONS} --limits limits.csv --planners unconstrained --json").rows["unconstrained"]
    lower = [mmdp_gym.Instantaneous("power", 5)]
    plan = mmdp_gym.planners.Unconstrained().plan(fit[0].with_resources(lower))
    risk = mmdp_gym.exact_risk(plan, [day.with_resources(lower) for day in fit[1]]).any_violation_bound
    assert row["any_violation_bound"] == pytest.approx(risk)
    assert 0 < risk != mmdp_gym.exact_risk(plan).any_violation_bound


def test_a_backtest_follows_the_first_days_each_under_its_own_limits(cli, tmp_path):
    sessions = workdays(12, stations=3)
    sessions.to_csv(tmp_path / "park.csv", index=False)
    dates = sorted(set(sessions["arrival"].dt.date))
    hours = pd.date_range(dates[0], dates[-1], freq="h")  # without the last day
    power = [0 if hour.date() == dates[-2] else 100 for hour in hours]
    pd.DataFrame({"time": hours, "power": power}).to_csv(tmp_path / "limits.csv", index=False)

    line = f"backtest park.csv {OPTIONS} --set first_days=4 --warm-up 2 --planner hoeffding --json"
    days = cli(f"{line} --set limit=100").json["days"]
    kwh = sessions.groupby(sessions["arrival"].dt.date)["kwh"].sum()
    assert [day["date"] for day in days] == list(map(str, dates[6:]))
    assert [day["value"] for day in days] == pytest.approx(kwh[dates[6:]].tolist())

    line += " --limits limits.csv --every day"
    assert "with --start 07:00" in cli(line).error
    limited = cli(f"{line} --start 07:00")
    assert [day["date"] for day in limited.json["days"] if day["violated"]] == [str(dates[-2])]
    assert "left out 1 day of sessions" in limited.err


def test_the_next_day_is_planned_from_a_table_with_a_day_without_cars(cli, tmp_path):
    sessions = workdays(10)
    sessions[sessions["arrival"].dt.day != 9].to_csv(tmp_path / "park.csv", index=False)
    (tmp_path / "record.csv").write_text("date,violated\n2026-03-09,no\n2026-03-10,yes\n2026-03-11,no")
    line = f"next-day park.csv {OPTIONS} --set limit=15 --violations record.csv --date 2026-03-12 -o policies"
    assert "first_days is 28, but only 8 days" in cli(line).error
    record = cli(f"{line} --set first_days=4 --planner hoeffding --json").json["record"]
    assert (record["days"], record["charged"], len(list((tmp_path / "policies").iterdir()))) == (3, 1, 6)


def test_a_sweep_takes_a_table(cli, fit, tmp_path):
    settings = "charger_kw = 5\nstep_minutes = 60\nstart = '07:00'\nend = '17:00'\nlimit = [0, 10]"
    (tmp_path / "grid.toml").write_text(f"domains = ['park.xlsx']\nplanners = ['cg']\n[set]\n{settings}")
    assert cli("sweep grid.toml -o results.csv").code == 0
    expected = mmdp_gym.planners.ColumnGeneration().plan(fit[0]).expected_value
    assert pd.read_csv("results.csv")["expected_value"].tolist() == pytest.approx([0, expected], abs=1e-3)


def test_inspect_shows_the_account(cli, tmp_path):
    rows = "51,1,{d},08:00,12:00,7", "9,1,{d},09:00,10:00,40", "9,1,{d},11:00,,1"
    (tmp_path / "park.csv").write_text(daily("Post,Socket,Day of use,From,To,kWh", *rows))
    line = "inspect park.csv --set charger_kw=7 --set charger_kw.9=50"
    assert "'Post', 'Socket', 'Day of use', 'From', 'To', 'kWh'" in cli(line).error
    assert "--set columns.station=TITLE" in cli(line).error

    columns = ["station=Post,Socket", "arrival=Day of use,From", "departure=Day of use,To"]
    columns = [word for column in columns for word in ("--set", f"columns.{column}")]
    assert "Give --set skip_invalid=True" in cli(line, *columns).error
    line += " --set skip_invalid=True"
    assert "4           4.0  left out: sessions with no departure yet" in cli(line, *columns).out
    account = cli(line, *columns, "--json").json["sessions"]
    assert account["columns"]["station"] == ["Post", "Socket"]
    assert (account["total"], account["kept"]) == ({"rows": 12, "kwh": 192}, {"rows": 8, "kwh": 188})
    assert account["left_out"] == [{"cause": "sessions with no departure yet", "rows": 4, "kwh": 4}]
    late = cli(f"{line} --set start=10:00 --set end=18:00", *columns)
    assert "warning: park.csv: 85% of the table's energy is left out" in late.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("inspect park.xlsx", "needs --set charger_kw=KW --set limit=KW"),
        ("compare tcl --days park.xlsx", "brings its own days, as SOURCE"),
        (f"backtest park.xlsx {OPTIONS} --set limit=5 --set held_out=0.5", "give --set first_days=N"),
        ("compare park.xlsx", "needs --set charger_kw=KW --set limit=KW"),
        ("plan park.xlsx --set charger_kw=5 -o p.plan", "needs --set charger_kw=KW --set limit=KW"),
        ("plan park.xlsx --set limit=5 -o p.plan", "needs --set charger_kw=KW --set limit=KW"),
        ("inspect park.xlsx --set charger_kw=5 --set zonee=UTC", "did you mean 'zone'"),
        ("inspect park.xlsx --set charger_kw=5 --set start.a=1", "unknown parameter with entries 'start'"),
        (f"plan park.xlsx {OPTIONS} --set limit=5 --set held_out=0 --calibrate -o p.plan", "hold some out"),
    ],
)
def test_a_bad_command_says_what_a_table_needs(line, message, cli, fit):
    assert message in cli(line).error
