"""A table of charging sessions where a command takes a problem."""

import pandas as pd
import pytest

import mmdp_gym
from mmdp_gym.envs import fit_sessions
from mmdp_gym.planners import Dynamic
from session_support import daily, workdays

OPTIONS = "--set charger_kw=5 --set step_minutes=60 --set start=07:00 --set end=5pm"


@pytest.fixture
def fit(tmp_path):
    workdays(30, stations=3).to_excel(tmp_path / "park.xlsx", index=False)
    return fit_sessions(tmp_path / "park.xlsx", limit=10, charger_kw=5, step_minutes=60, start="07:00", end="17:00")


def test_a_plan_is_calibrated_and_evaluated_on_the_recorded_days(cli, fit):
    assert cli(f"plan park.xlsx {OPTIONS} --set limit=10 --calibrate --alpha 0.2 --planner dynamic -o p.plan").code == 0
    plan, expected = mmdp_gym.load_plan("p.plan"), mmdp_gym.calibrate(*fit, alpha=0.2, planner=Dynamic())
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
