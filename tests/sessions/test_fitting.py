"""A car park from a table of sessions: recorded days replay the table, and the model counts it."""

import copy
import pickle
import tracemalloc
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import mmdp_gym
from mmdp_gym import Days, InputError, Instantaneous, Problem, Uncertain, files
from mmdp_gym.envs import fit_sessions
from mmdp_gym.model.roster_checks import checked_roster
from mmdp_gym.planners import ColumnGeneration, Direct, Hoeffding
from mmdp_gym.planners.calibration.past_days import past_days
from session_support import HEAD, HOURS, at_once, charging_when, delivered, plan_of, table, workdays

MORNING = {"charger_kw": 7, "start": "08:00", "end": "12:00", "step_minutes": 60}


def test_a_recorded_day_replays_its_sessions_over_midnight():
    night = [("A", 21.5, 27, 12), ("B", 19, 22.5, 12.5), ("B", 23, 40, 5), ("A", 12, 14, 0)]
    later = [(name, came + 48, left + 48, kwh) for name, came, left, kwh in night]
    problem, (day,) = fit_sessions(table(*night, *later), limit=100, start="20:00", end="04:00", **HOURS)
    assert (problem.horizon, problem.step_length) == (8, timedelta(hours=1))
    assert [agent.name for agent in problem.agents] == ["A", "B"]
    # A charges at 22:00, 23:00 and 00:00. B's first car does at 20:00, 21:00 and 22:00, and its second at 23:00.
    assert at_once(day).expected_use.tolist() == [5, 5, 10, 10, 5, 0, 0, 0]
    assert at_once(day).expected_value == 12 + 12.5 + 5


def test_a_recorded_car_may_need_more_than_any_fitted_one():
    rows = [("A", 24 * day + 8, 24 * day + 12, 21 if day in (25, 30, 35) else 7) for day in range(40)]
    rows += [("B", 24 * day + 9, 24 * day + 10, 7) for day in range(40)]
    problem, days = fit_sessions(table(*rows), limit=7, first_days=20, **MORNING)
    assert mmdp_gym.exact_risk(plan_of(at_once(problem)), days).any_violation_bound == pytest.approx(0.15)


@pytest.mark.parametrize("kwh", [0, 1, 7, 20.5, 28])
def test_a_recorded_car_takes_its_own_energy(kwh):
    assert delivered(table(("A", 8, 12, 7), ("A", 32, 36, kwh)), **MORNING) == kwh


def test_a_car_that_needs_more_than_an_episode_gives_is_never_full():
    with pytest.warns(UserWarning, match="outside the hours"):
        _, (day,) = fit_sessions(table(("A", 8, 12, 7), ("A", 32, 47, 50)), limit=7, first_days=1, **MORNING)
    steps = mmdp_gym.rollout(plan_of(at_once(day)), episodes=1)
    assert {day.agents[0].state_names[state] for state in steps.states[0, :4, 0]} == {
        "needs more than 28 kWh or stays on"
    }
    assert steps.rewards.sum() == 28


def test_a_car_that_leaves_within_a_step_gets_only_that_part():
    _, (day,) = fit_sessions(table(("A", 8, 12, 7), ("A", 32, 34.25, 7)), limit=7, first_days=1, **MORNING)
    late = charging_when(day, np.arange(4)[:, None] >= 2)
    assert (late.expected_value, late.expected_use.tolist()) == (7 / 4, [0, 0, 7, 0])


def test_a_car_that_stays_on_draws_whenever_its_port_charges_and_earns_what_is_sure():
    with pytest.warns(UserWarning, match="50% of the cars are still plugged in .* at 00:00"):
        fit = fit_sessions(table(("A", 8, 12, 5), ("A", 46, 54, 18)), limit=5, first_days=1, **HOURS)
    evening, morning = fit[1]
    assert (at_once(evening).expected_value, at_once(morning).expected_value) == (10, 8)
    assert at_once(morning).expected_use.tolist() == [5] * 6 + [0] * 18
    assert (fit.account.staying_on, fit.account.kept.kwh) == (1, 23)


def test_a_session_that_was_never_closed_adds_no_months_of_quiet_days():
    rows = [(name, 24 * day + 8, 24 * day + 12, 7) for day in range(20) for name in "AB"]
    problem, days = fit = fit_sessions(table(*rows, ("C", 8, 24 * 300, 7)), limit=7, first_days=3, **MORNING)
    assert (days[-1].date, fit.account.kept.kwh) == (date(2026, 3, 2) + timedelta(19 + 3), 41 * 7)
    assert mmdp_gym.exact_risk(plan_of(at_once(problem)), days).any_violation_bound == pytest.approx(17 / 20)


def test_a_car_that_arrives_after_the_last_step_starts_with_its_own_need():
    _, (day,) = fit_sessions(table(("A", 8, 12, 5), ("A", 23.5, 30, 8)), limit=5, first_days=1, **HOURS)
    assert at_once(day).expected_use.tolist() == [5, 5] + [0] * 22


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_one_car_follows_another_as_the_clocks_go_back(zone):
    rows = [
        ("A", "2026-01-01T20:00+01:00", "2026-01-02T07:00+01:00", 70),
        ("A", "2026-10-24T22:00+02:00", "2026-10-25T02:50+02:00", 7),
        ("A", "2026-10-25T02:00+01:00", "2026-10-25T07:00+01:00", 35),
    ]
    night = MORNING | {"start": "18:00", "end": "08:00"}
    _, (day,) = fit_sessions(pd.DataFrame(rows, columns=HEAD.split(",")), limit=7, first_days=1, zone=zone, **night)
    assert at_once(day).expected_use.tolist() == [0, 0, 0, 0, 7, 0, 0, 0, 0, 7, 7, 7, 7, 7]


def test_the_short_day_of_spring_ends_when_the_next_starts():
    rows = [("A", "2026-03-01 08:00", "2026-03-01 09:00", 5), ("A", "2026-03-30 00:00", "2026-03-30 02:00", 10)]
    rows += [("A", "2026-03-29 23:00", "2026-03-30 00:00", 5)]
    frame = pd.DataFrame(rows, columns=HEAD.split(","))
    _, days = fit_sessions(frame, limit=5, first_days=1, zone="Europe/Berlin", **HOURS)
    assert [np.flatnonzero(at_once(day).expected_use).tolist() for day in days] == [[22], [0, 1]]


def test_the_model_delivers_the_mean_energy_of_its_days():
    sessions = workdays(300)
    problem, days = fit_sessions(sessions, limit=100, start="06:00", end="18:00", held_out=0, **HOURS)
    assert days == []
    # The model forgets how a car's stay depends on its arrival, so a few leave early.
    mean = sessions["kwh"].sum() / sessions["arrival"].dt.date.nunique()
    assert ColumnGeneration().plan(problem).expected_value == pytest.approx(mean, rel=0.05)


def test_the_model_expects_no_endless_energy_from_cars_that_stay_on():
    rows = [(name, 24 * day + 22, 24 * day + 34, 20) for day in range(100) for name in "AB"]
    with pytest.warns(UserWarning, match="still plugged in"):
        problem, _ = fit_sessions(table(*rows), limit=100, held_out=0, **HOURS)
    # Each car takes 10 kWh before midnight, and 10 of the 50 that could flow after it.
    assert at_once(problem).expected_value == pytest.approx(2 * 20, rel=0.05)


def test_held_out_days_play_no_part_in_the_fit():
    def fit(last_kwh):
        sessions = table(("A", 8, 12, 10, 12), ("A", 32, 36, last_kwh, 35))
        return [fit_sessions(sessions, limit=5, seed=seed, **HOURS)[0] for seed in range(6)]

    assert {one == other for one, other in zip(fit(5), fit(20), strict=True)} == {True, False}


def test_the_first_days_are_fitted_and_the_rest_follow_in_order():
    sessions = workdays(30).sample(frac=1, random_state=0)
    dates = sorted(set(sessions["arrival"].dt.date))
    problem, days = fit_sessions(sessions, limit=15, first_days=10, **HOURS)
    alone, _ = fit_sessions(sessions[sessions["arrival"].dt.date < dates[10]], limit=15, held_out=0, **HOURS)
    assert problem == alone
    assert list(Days(days).dates) == dates[10:]
    kwh = sessions.groupby(sessions["arrival"].dt.date)["kwh"].sum()
    assert [at_once(day).expected_value for day in days] == kwh[dates[10:]].tolist()


def test_stations_may_differ_in_power():
    rows = [("B", 8, 12, 7), ("rapid", 9, 10, 40), ("B", 32, 36, 7), ("rapid", 33, 34, 40)]
    powers = {"charger_kw": {"rapid": 50, "*": 7}}
    problem, (day,) = fit_sessions(table(*rows), limit=99, first_days=1, **MORNING | powers)
    assert (at_once(day).expected_value, at_once(day).expected_use.tolist()) == (47, [7, 50, 0, 0])
    assert [agent.state_names[2] for agent in problem.agents] == ["needs up to 7 kWh", "needs up to 50 kWh"]


def test_a_car_takes_the_first_port_that_is_free():
    rows = [("B", 8, 9, 7), ("B", 32, 33, 7), ("B", 32.5, 36, 21), ("B", 34, 35, 7), ("C", 32, 33, 7)]
    problem, (day,) = fit_sessions(table(*rows), limit=99, first_days=1, ports={"B": 2}, **MORNING)
    assert [agent.name for agent in problem.agents] == ["B port 1", "B port 2", "C"]
    actions = mmdp_gym.rollout(lambda _, masks: masks[:, 1] * 1, day, episodes=1).actions[0]
    assert actions.T.tolist() == [[1, 0, 1, 0], [0, 1, 1, 1], [1, 0, 0, 0]]


@pytest.mark.parametrize("limit", [[[7] * 4, [0, 7, 7, 7]], Uncertain("feeder", [[7] * 4, [0, 7, 7, 7]])])
def test_the_limit_may_be_uncertain(limit):
    problem, days = fit_sessions(table(("A", 8, 12, 7), ("A", 32, 36, 7)), limit=limit, **MORNING)
    assert mmdp_gym.exact_risk(plan_of(at_once(problem)), days).any_violation_bound == 0.5


@pytest.mark.parametrize("fitted", [21, [[21] * 4, [28] * 4]])
@pytest.mark.parametrize("planned", [Instantaneous("power", 14), Uncertain("power", [[21] * 4, [14] * 4])])
def test_the_evidence_is_for_the_limit_that_is_planned_with(fitted, planned):
    """The cars come one by one on the days to fit on, and all at once on the others."""
    rows = [(name, 24 * day + 8 + hour, 24 * day + 9 + hour, 7) for day in range(9) for hour, name in enumerate("ABC")]
    rows += [(name, 24 * day + 8, 24 * day + 12, 7) for day in range(9, 13) for name in "ABC"]
    problem, days = fit_sessions(table(*rows), limit=fitted, first_days=9, **MORNING)
    lower = problem.with_resources([planned])
    # Four days are the fewest for this alpha, so all are held out.
    plan = mmdp_gym.calibrate(lower, days, alpha=0.2, planner=Direct(restarts=0))
    true_days = [day.with_resources([planned]) for day in days]
    assert plan.calibration.overloads == mmdp_gym.exact_risk(plan, true_days).any_violation_bound == 0
    assert mmdp_gym.exact_risk(plan_of(at_once(lower)), true_days).any_violation_bound >= 0.5


def test_pickled_days_keep_their_dates_and_take_the_limits_that_are_planned_with():
    rows = [(name, 24 * day + 8, 24 * day + 12, 7) for day in range(6) for name in "ABC"]
    fit = fit_sessions(table(*rows), limit=21, first_days=2, **MORNING)
    problem, days = pickle.loads(pickle.dumps(fit))
    lower = problem.with_resources([Uncertain("power", [[21] * 4, [14] * 4])])
    past = past_days(lower, days)
    assert past.dates == Days(fit[1]).dates
    assert mmdp_gym.exact_risk(plan_of(at_once(lower)), past).any_violation_bound == 0.5


def test_from_a_file_to_a_calibrated_policy_that_names_its_states(tmp_path):
    workdays(60).to_csv(tmp_path / "sessions.csv", index=False)
    problem, days = fit_sessions(tmp_path / "sessions.csv", limit=15, start="07:00", end="17:00", **HOURS)
    plan = mmdp_gym.calibrate(problem, days, alpha=0.2, planner=Hoeffding())
    assert plan.expected_value > 20
    files.export_policy(plan, "S0", tmp_path / "S0.csv")
    exported = pd.read_csv(tmp_path / "S0.csv")
    assert "needs up to 10 kWh, leaves before 13:00" in problem.agents[0].state_names
    assert set(exported.groupby(["table", "step"])["state_name"].agg(tuple)) == {problem.agents[0].state_names}


def test_a_recorded_day_acts_as_an_ordinary_problem(tmp_path):
    fit = fit_sessions(workdays(4), limit=15, first_days=1, **HOURS)
    day = fit[1][0]
    assert checked_roster(day.roster, str) is day.roster
    plain = Problem(list(day.agents), day.horizon, day.resources)
    day.save(tmp_path / "day")
    for same in day, mmdp_gym.load_problem(tmp_path / "day"), pickle.loads(pickle.dumps(fit))[1][0], copy.copy(day):
        assert same == plain
        assert hash(same) == hash(plain)
        assert at_once(same).expected_value == at_once(plain).expected_value
    lower = day.with_resources([Instantaneous("power", 5)])
    assert (lower.date, set(lower.limits), set(day.limits)) == (date(2026, 3, 3), {5}, {15})
    assert day.remaining(3, [0] * day.n_agents) == plain.remaining(3, [0] * day.n_agents)


def test_memory_does_not_grow_with_the_days_that_were_judged():
    problem, days = fit_sessions(workdays(100, stations=10), limit=4, charger_kw=5, step_minutes=15, first_days=20)
    plan = plan_of(at_once(problem))

    def judge(days):
        assert mmdp_gym.exact_risk(plan, days).any_violation_bound > 0
        assert mmdp_gym.evaluate(plan, days, episodes=len(days)).mean_return > 0

    judge(days[:2])
    one_day = sum(array.nbytes for array in (days[0].tables.next_state, days[0].tables.reward))
    tracemalloc.start()
    judge(days[:40])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 25 * one_day


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "13:00", "end": "15:00"}, "no car is plugged in .* 13:00 to 15:00"),
        ({"start": "dawn"}, "start is 'dawn'"),
        ({"start": "2026-03-02 08:00"}, "give a time of day"),
        ({"start": "08:00 CET"}, "'CET' is no time zone"),
        ({"start": "08:00 Europe/Oslo", "zone": "Asia/Tokyo"}, "different clocks"),
        ({"zone": "Mars/Olympus"}, "unknown time zone"),
        ({"zone": 2}, "zone is 2"),
        ({"end": "10:30"}, "no multiple of 60"),
        ({"step_minutes": np.inf}, "step_minutes must be"),
        ({"step_minutes": 1, "ports": 100}, "give a larger step_minutes"),
        ({"first_days": 2}, "only 1 days have a car"),
        ({"first_days": 1, "held_out": 0.5}, "not both"),
        ({"charger_kw": {"B": 5}}, "charger_kw lacks station 'A'"),
        ({"charger_kw": {"a": 50, "*": 5}}, "names 'a', which is none of the stations"),
        ({"charger_kw": {"A": 0}}, "charger_kw of 'A' must be"),
        ({"skip_invalid": "no"}, "true or false"),
        ({"ports": 1.5}, "ports must be a whole number"),
        ({"columns": ["station"]}, "columns must map roles to titles"),
        ({"columns": {"arival": "arrival"}}, "did you mean 'arrival'"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_sessions(table(("A", 8, 12, 5)), limit=5, **HOURS | arguments)
