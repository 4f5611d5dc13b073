"""`backtest` replays what `plan_next_day` would have done, and never looks ahead."""

import signal

import numpy as np
import pandas as pd
import pytest

from mmdp_gym import AgentModel, Days, InputError, Instantaneous, Problem, Status, Uncertain, backtest, plan_next_day
from mmdp_gym.planners import Hoeffding
from mmdp_gym.runtime import progress, progress_display

LAMP = AgentModel(np.ones((1, 2, 1)), rewards=[[0, 1]], consumption=[[0, 1]])
WARM_UP = 22
# The limit falls, as when a site grows.
LIMITS = np.linspace(800, 400, 110) + np.random.default_rng(0).normal(0, 30, 110)


def lamps(limits):
    return Problem([LAMP] * 1000, 1, [Uncertain("power", np.reshape(limits, (-1, 1)))])


def replayed(limits, **options):
    return backtest(lamps(limits), **{"warm_up": WARM_UP, "planner": Hoeffding(), "show_progress": False} | options)


@pytest.fixture(scope="module")
def year():
    return replayed(LIMITS)


def test_the_feedback_keeps_the_bound_where_calibrating_once_does_not(year):
    feedback, once, unlimited = year.rows
    allowed = 0.05 * 88 + 5
    assert 0 < feedback["days_violated"] == year.violations.sum() <= allowed < once["days_violated"]
    assert (unlimited["mean_value"], unlimited["days_violated"]) == (1000, 88)
    assert year.status is Status.CONVERGED
    assert all(label in repr(year) for label in ("day after day", "calibrated once", "without limits", "plus 5"))


@pytest.mark.parametrize("factor", [0.9, 3])
def test_later_days_move_no_earlier_decision(year, factor):
    other = replayed(np.concatenate([LIMITS[:60], factor * LIMITS[60:75]]))
    unseen = 60 - WARM_UP
    assert np.array_equal(other.values[: unseen + 1], year.values[: unseen + 1])
    assert np.array_equal(other.violations[:unseen], year.violations[:unseen])
    assert not np.array_equal(other.values, year.values[: len(other.values)])


def test_later_limits_in_the_problems_scenarios_move_no_plan():
    def replay(limits, warm_up=40):
        problem = lamps(limits)
        # The days differ in more than their limits, as recorded sessions do under a sheet.
        dimmer = AgentModel(np.ones((1, 2, 1)), [[0, 0.5]], [[0, 1]])
        days = [Problem([dimmer] * 1000, 1, day.resources) for day in Days(problem)]
        return backtest(problem, days, warm_up=warm_up, planner=Hoeffding(), show_progress=False)

    first = np.random.default_rng(0).normal(700, 20, 40)
    lower, higher = (replay([*first, later]).rows for later in (300, 900))
    assert [row["mean_value"] for row in lower] == [row["mean_value"] for row in higher]
    assert lower[1]["mean_value"] > 0
    with pytest.raises(InputError, match="the first plan would see the days"):
        replay(first, warm_up=0)


@pytest.mark.parametrize("cores", ["1", "4"])
def test_the_number_of_cores_changes_nothing(year, cores, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
    assert replayed(LIMITS).daily_rows == year.daily_rows


def test_each_plan_is_that_of_plan_next_day():
    limits = LIMITS[:30] - 200 * (np.arange(30) == 24)
    daily = replayed(limits, replan_every=1)
    assert daily.violations[24 - WARM_UP]
    for day, value in enumerate(daily.values):
        plan = plan_next_day(lamps(limits[: WARM_UP + day]), violations=daily.violations[:day], planner=Hoeffding())
        assert plan.expected_value == value


def test_a_days_value_and_violation_follow_its_own_dynamics():
    def shops(demand):
        shop = AgentModel(np.full((2, 2, 2), 0.5), [[0, 0], [0, 1]], [[0, 0], [0, 1]], [1 - demand, demand])
        return Problem([shop] * 400, 1, [Instantaneous("staff", 300)])

    demands = [0.3, 0.2, 0.1, 0.25, 1.0]
    at_once = backtest(shops(0.2), map(shops, demands), warm_up=0, planner=Hoeffding(), show_progress=False)
    assert at_once.values == pytest.approx(400 * np.array(demands))
    result = backtest(shops(0.2), map(shops, demands), warm_up=2, planner=Hoeffding(), show_progress=False)
    assert result.values == pytest.approx([40, 100, 400])
    assert result.violations.tolist() == [False, False, True]
    assert "too few days" in result.rows[1]["note"]


def test_the_fallback_and_hopeless_days_are_said_and_drawn(tmp_path):
    limits = [*LIMITS[:WARM_UP], -1, *(500 * 0.1 ** np.arange(3)), *[0] * 8]
    with pytest.warns(UserWarning, match="the fallback|no plan could have kept the limits on day 22") as caught:
        result = replayed(limits, warm_up=WARM_UP)
    assert result.counted_apart.tolist() == [True] + [False] * 11
    assert len(caught) == 1 + result.fallbacks.any()
    assert not result.violations[result.fallbacks].any()
    above, _ = result.plot(tmp_path / "year.png").axes
    assert above.lines[0].get_ydata()[-1] == result.violations.sum() - 1
    assert (tmp_path / "year.png").stat().st_size > 1000


def test_the_figure_adds_up_the_violations_against_the_allowed_line(year):
    above, below = year.plot().axes
    assert np.array_equal(above.lines[0].get_ydata(), year.violations.cumsum())
    assert above.lines[3].get_ydata() == pytest.approx(0.05 * np.arange(1, 89) + 5)
    assert np.array_equal(below.lines[0].get_ydata(), year.values)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_figure_keeps_the_clock_times_of_the_days(zone):
    starts = pd.date_range("2026-03-01", periods=4, freq="12h")
    days = Days(lamps(LIMITS[:4]), dates=starts.tz_localize(zone) if zone else starts.values)
    above, _ = replayed(LIMITS[:4], days=days, warm_up=2).plot().axes
    assert np.array_equal(above.lines[0].get_xdata(), starts.values[2:])


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (pd.NaT, "date 1 is NaT"),
        (np.datetime64("NaT", "s"), "date 1 is None"),
        (pd.Timestamp("2026-03-02").date(), "date 1 is a date without a time, but date 0 is a time"),
        (pd.Timestamp("2026-03-02", tz="UTC"), "date 1 is a time with a zone"),
    ],
)
def test_dates_that_cannot_be_put_in_order_are_named(second, cause):
    with pytest.raises(InputError, match=cause):
        Days(lamps(LIMITS[:2]), dates=[pd.Timestamp("2026-03-01"), second])


def test_ctrl_c_returns_the_days_so_far(year):
    with progress.listening(lambda text, _: text.startswith("day 11 of") and signal.raise_signal(signal.SIGINT)):
        part = replayed(LIMITS)
    assert part.status is Status.INTERRUPTED
    assert np.array_equal(part.values, year.values[:10])
    assert [row["days"] for row in part.rows] == [10, 0, 10]
    assert "interrupted" in repr(part)


def test_it_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress_display, "_SECONDS_BETWEEN_LOG_LINES", 0)
    replayed(LIMITS[:4], warm_up=2, show_progress=True)
    assert "day 2 of 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("limits", "options", "cause"),
    [
        (LIMITS[:WARM_UP], {}, "more than the 22 of its warm-up, but there are only 22"),
        (LIMITS[:1], {}, "no uncertain limits, and no days were given"),
        (LIMITS, {"warm_up": 0}, "warm_up"),
        (LIMITS, {"replan_every": 0}, "replan_every"),
    ],
)
def test_bad_input_is_named(limits, options, cause):
    with pytest.raises(InputError, match=cause):
        replayed(limits, **options)
