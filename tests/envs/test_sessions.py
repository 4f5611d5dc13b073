"""A car park from a table of sessions: recorded days replay the table, and the model counts it."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import mmdp_gym
from mmdp_gym import InputError, files
from mmdp_gym.envs import fit_sessions
from mmdp_gym.planners import ColumnGeneration, Dynamic

COLUMNS = ["station", "arrival", "departure", "kwh", "stated_departure"]
HOURS = {"charger_kw": 5, "step_minutes": 60}


def table(*rows):
    """Times are hours from a midnight."""

    def moment(hours):
        return None if hours is None else datetime(2026, 3, 2) + timedelta(hours=hours)

    rows = [(station, moment(came), moment(left), kwh, moment(said)) for station, came, left, kwh, said in rows]
    return pd.DataFrame(rows, columns=COLUMNS)


def workdays(days, stations=6, seed=0):
    """Stations are busy on the same days."""
    rng, rows = np.random.default_rng(seed), []
    for day, busy in enumerate(rng.uniform(0.3, 1, days)):
        for station in np.flatnonzero(rng.random(stations) < busy):
            came, stay = 24 * day + rng.integers(7, 10), rng.integers(4, 8)
            rows.append((f"S{station}", int(came), int(came + stay), 5 * int(rng.integers(1, 4)), int(came + stay)))
    return table(*rows)


def use_at_full_power(problem, day):
    """With a reward that falls over time, each car charges as early as it can."""
    hasty = mmdp_gym.Problem(day.agents, day.horizon, problem.resources, discount=0.9)
    return ColumnGeneration().plan(hasty).expected_use.tolist()


def test_a_recorded_day_replays_its_sessions_over_midnight():
    night = [("A", 21.5, 27, 12, None), ("B", 19, 22.5, 40, 23), ("B", 23, 40, 5, 31), ("A", 12, 14, 9, None)]
    later = [(name, came + 48, left + 48, kwh, said and said + 48) for name, came, left, kwh, said in night]
    problem, (day,) = fit_sessions(table(*night, *later), limit=100, start="20:00", end="04:00", **HOURS)
    assert (problem.horizon, problem.step_length) == (8, timedelta(hours=1))
    assert [agent.name for agent in problem.agents] == ["A", "B"]
    # A charges at 22:00, 23:00 and 00:00. B's first car does at 20:00, 21:00 and 22:00, and its second at 23:00.
    assert use_at_full_power(problem, day) == [5, 5, 10, 10, 5, 0, 0, 0]


def test_the_model_delivers_the_mean_energy_of_its_days():
    sessions = workdays(300)
    problem, days = fit_sessions(sessions, limit=100, start="06:00", end="18:00", held_out=0, **HOURS)
    assert days == []
    # The model forgets how a car's stay depends on its arrival, so a few leave early.
    mean = sessions["kwh"].sum() / sessions["arrival"].dt.date.nunique()
    assert ColumnGeneration().plan(problem).expected_value == pytest.approx(mean, rel=0.05)


def test_held_out_days_play_no_part_in_the_fit():
    def fit(last_kwh):
        sessions = table(("A", 8, 12, 10, 12), ("A", 32, 36, last_kwh, 35))
        return [fit_sessions(sessions, limit=5, seed=seed, **HOURS)[0] for seed in range(6)]

    assert {one == other for one, other in zip(fit(5), fit(20), strict=True)} == {True, False}


def test_from_a_file_to_a_calibrated_policy_that_names_its_states(tmp_path):
    workdays(60).to_csv(tmp_path / "sessions.csv", index=False)
    problem, days = fit_sessions(tmp_path / "sessions.csv", limit=15, start="07:00", end="17:00", **HOURS)
    plan = mmdp_gym.calibrate(problem, days, alpha=0.2, planner=Dynamic())
    assert plan.expected_value > 20
    files.export_policies(plan, tmp_path / "policies")
    exported = "".join(path.read_text() for path in (tmp_path / "policies").iterdir())
    assert "needs up to 10 kWh, leaves before 13:00" in exported
    assert "empty" in exported


def test_cars_that_stay_into_the_next_episode_get_a_warning():
    nights = table(("A", 20, 31, 30, None), ("A", 44, 47, 10, None))
    fit_sessions(nights, limit=5, start="16:00", end="08:00", **HOURS)
    with pytest.warns(UserWarning, match="50% of the cars are still plugged in .* at 00:00"):
        fit_sessions(nights, limit=5, **HOURS)


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        ([("A", 8, 12, 5, None), ("A", 11, 14, 5, None)], {}, "overlap"),
        ([("A", 12, 8, 5, None)], {}, "before"),
        ([("A", 8, 12, 5, None)], {"start": "13:00", "end": "15:00"}, "no car is plugged in .* 13:00 to 15:00"),
        ([("A", 8, 12, 5, None)], {"start": "dawn"}, "start is 'dawn'"),
        ([("A", 8, 12, 5, None)], {"end": "10:30"}, "no multiple of 60"),
    ],
)
def test_bad_input_is_named(rows, arguments, message):
    with pytest.raises(InputError, match=message):
        fit_sessions(table(*rows), limit=5, **HOURS, **arguments)
