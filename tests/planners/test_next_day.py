"""`plan_next_day` keeps its bound on any sequence of days, and says so when it has to fall back."""

import pickle
import warnings
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Days, InputError, Instantaneous, Problem, Uncertain, plan_next_day
from mmdp_gym.planners import LDDGAPS, Direct, Dynamic, Hoeffding

LAMP = AgentModel(np.ones((1, 2, 1)), rewards=[[0, 1]], consumption=[[0, 1]])
TEAM = Problem([LAMP] * 100, 1, [Instantaneous("power", 100)])


def lamps(limit, kind=Instantaneous):
    return TEAM.with_resources([kind("power", limit)])


def shops(demand):
    shop = AgentModel(np.full((2, 2, 2), 0.5), [[0, 0], [0, 1]], [[0, 0], [0, 1]], [1 - demand, demand])
    return Problem([shop] * 40, 1, [Instantaneous("staff", 16)])


def heaters(use):
    return Problem([AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, use]])] * 100, 1, lamps(60).resources)


def boilers(gas, power):
    """Each must take one of the two, and prefers power."""
    boiler = AgentModel(np.ones((1, 2, 1)), [[1, 2]], [[[1, 0], [0, 1]]])
    return Problem([boiler] * 100, 1, [Instantaneous("gas", gas), Instantaneous("power", power)])


def fridges(limit, kind):
    """One in five must run, whatever the plan."""
    fridge = AgentModel(np.full((2, 2, 2), 0.5), [[0, 1], [0, 1]], [[0, 1], [1, 2]], [0.8, 0.2])
    return Problem([fridge] * 100, 1, [kind("power", limit)])


def ordinary_days(count=42, kind=Instantaneous):
    return [lamps(limit, kind) for limit in np.random.default_rng(0).normal(70, 5, count)]


def planned(days, violations=(), problem=TEAM, **options):
    return plan_next_day(problem, days, violations=violations, planner=Dynamic(), **options)


def worst_excess(violations, alpha):
    """Over all windows, the most by which their violations exceed alpha times their length."""
    excess = np.append(0, np.cumsum(np.array(violations) - alpha))
    return (excess - np.minimum.accumulate(excess)).max()


class TestAgainstAnAdversary:
    ALPHA = 0.1

    def play(self, has_feedback, kind):
        """It sees each plan, and in two spells sets the limit just below what the plan is about to use."""
        rng = np.random.default_rng(0)
        days, record, stated = ordinary_days(20, kind), [], set()
        for today in range(70):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "this is the fallback")
                plan = planned(days, record if has_feedback else (), lamps(100, kind), alpha=self.ALPHA)
            stated.add(plan.guarantee.allowance)
            use = sum(plan.policy(agent, rng).act(0, 0) for agent in range(100))
            attacks = today < 25 or today > 45
            limit = max(use - 0.5, 0) if attacks else rng.normal(70, 5)
            days.append(lamps(limit, kind))
            record.append(use > limit)
        (allowance,) = stated
        return worst_excess(record, self.ALPHA), allowance

    @pytest.mark.parametrize("kind", [Instantaneous, Budget])
    def test_the_stated_bound_holds_in_every_window(self, kind):
        excess, allowance = self.play(has_feedback=True, kind=kind)
        assert allowance - 1 < excess <= allowance + 1e-9

    def test_it_holds_where_the_amounts_are_chosen_against_the_plan(self):
        days, record = [heaters(use) for use in np.linspace(0.9, 1.1, 10)], []
        for _ in range(25):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "this is the fallback")
                plan = planned(days, record, heaters(1), alpha=self.ALPHA)
            days.append(heaters(61))
            record.append(mmdp_gym.exact_risk(plan, days[-1]).any_violation_bound > 0)
        assert 4 < worst_excess(record, self.ALPHA) <= 5 + 1e-9

    def test_it_fails_without_the_feedback(self):
        excess, allowance = self.play(has_feedback=False, kind=Instantaneous)
        assert excess > allowance


class TestTheBudget:
    def test_each_violation_makes_the_plan_more_careful(self):
        plans = [planned(ordinary_days(), [True] * count) for count in range(5)]
        assert [plan.guarantee.budget_left for plan in plans] == pytest.approx([5, 4.05, 3.1, 2.15, 1.2])
        assert (np.diff([plan.expected_value for plan in plans]) < 0).all()
        assert plans[-1].expected_value > 0

    def test_where_a_preallocation_is_safe_no_plan_earns_less(self):
        days = [shops(demand) for demand in np.linspace(0.1, 0.9, 20)]
        with pytest.warns(UserWarning, match="this is the fallback"):
            values = [planned(days, [True] * count, shops(0.3)).expected_value for count in range(6)]
        assert min(values[:-1]) >= 0.9 * values[-1]

    def test_where_the_amounts_vary_the_careful_plans_keep_a_reserve(self):
        days = [heaters(use) for use in np.linspace(0.8, 1.2, 30)]
        plan = planned(days, [True] * 4, heaters(1))
        assert plan.expected_value > 0
        assert mmdp_gym.exact_risk(plan, days).any_violation_bound == 0

    def test_quiet_days_fill_it_up_to_the_allowance_and_no_further(self):
        record = [False] * 30 + [True] + [False] * 10
        assert planned(ordinary_days(), record).guarantee.budget_left == pytest.approx(4.55)

    def test_only_the_latest_days_shape_the_plan(self):
        after_winter = planned([lamps(10)] * 30 + ordinary_days())
        assert np.array_equal(after_winter.policies.entries, planned(ordinary_days()).policies.entries)
        assert after_winter.expected_value > 50

    def test_one_low_budget_does_not_cap_the_plan(self):
        days = [*ordinary_days(41, Budget), lamps(1, Budget)]
        assert planned(days, problem=lamps(100, Budget)).expected_value > 50

    def test_days_with_equal_limits_are_planned_under_the_problems_lower_ones(self):
        plan = planned([lamps(70)] * 5, problem=lamps(30))
        assert 0 < mmdp_gym.exact_risk(plan).any_violation_bound <= 0.05

    def test_the_days_are_the_problems_scenarios_by_default(self):
        days = ordinary_days()
        problem = lamps([day.limits for day in days], Uncertain)
        plan = plan_next_day(problem, planner=Dynamic())
        assert plan.problem is problem
        assert plan.expected_value == planned(days).expected_value


class TestOddDays:
    @pytest.mark.parametrize("kind", [Instantaneous, Budget])
    def test_one_limit_far_above_the_rest_counts_as_no_limit(self, kind):
        far, none = (
            planned([lamps(limit, kind), *ordinary_days(41, kind)], [True] * 2, lamps(100, kind)).expected_value
            for limit in (9999, np.inf)
        )
        assert far == pytest.approx(none)
        assert far > 45

    @staticmethod
    def hours(limits):
        return Problem([LAMP] * 100, 24, [Uncertain("power", limits)])

    def test_such_a_limit_does_not_spoil_the_steps_beside_it(self):
        limits = np.random.default_rng(0).normal(70, 5, (42, 24))
        usual = planned(None, problem=self.hours(limits)).expected_value
        limits[5, 10] = 9999
        assert planned(None, problem=self.hours(limits)).expected_value == pytest.approx(usual, rel=0.02)

    def test_one_step_with_little_room_leaves_the_others_in_use(self):
        limits = np.random.default_rng(0).normal(70, 5, (42, 24))
        limits[:, 10] = np.linspace(2, 4, 42)
        plan = planned(None, problem=self.hours(limits))
        assert np.delete(plan.expected_use, 10).min() > 35
        assert mmdp_gym.exact_risk(plan).any_violation_bound <= 0.05

    @pytest.mark.parametrize("kind", [Instantaneous, Budget])
    def test_days_below_the_least_mean_use_are_charged_but_not_planned_on(self, kind):
        days = [fridges(day.limits[0], kind) for day in ordinary_days(39)]
        plan = planned(days + [fridges(5, kind)] * 3, [True], fridges(100, kind))
        assert plan.guarantee.budget_left == 4.05
        assert plan.expected_value == planned(days, [True], fridges(100, kind)).expected_value > 25


class TestLoudly:
    def test_a_reserve_that_leaves_no_room_counts_as_the_fallback(self):
        with pytest.warns(UserWarning, match="this is the fallback"):
            plan = planned([lamps(limit) for limit in np.linspace(20, 80, 42)], [True] * 4)
        assert plan.guarantee.is_fallback
        assert plan.guarantee.budget_left > 1
        assert plan.expected_value < 0.1

    @pytest.mark.parametrize("violated", [5, 6])
    def test_where_sparing_one_resource_takes_another_the_fallback_keeps_both(self, violated):
        days = [boilers(*limits) for limits in np.random.default_rng(0).normal(70, 3, (42, 2))]
        with pytest.warns(UserWarning, match="the fallback"):
            plan = planned(days, [True] * violated, boilers(100, 100))
        lowest = np.min([day.limits for day in days], axis=0)
        assert mmdp_gym.exact_risk(plan, boilers(*(lowest - 2))).any_violation_bound == 0

    def test_if_the_planner_finds_nothing_the_fallback_is_safe_and_says_why(self):
        with pytest.warns(UserWarning, match="no bolder one fits"):
            plan = plan_next_day(boilers(52, 52), [boilers(52, 52), boilers(53, 53)] * 9, planner=Hoeffding())
        assert mmdp_gym.exact_risk(plan).any_violation_bound == 0
        assert "Hoeffding's reduction" in plan.note

    def test_a_plan_that_was_cut_short_says_so(self):
        with pytest.warns(UserWarning, match="stopped at its time limit"):
            plan_next_day(TEAM, ordinary_days(), planner=Direct(time_limit=0))

    def test_where_limits_vary_the_fallback_uses_nothing(self):
        with pytest.warns(UserWarning, match="this is the fallback.*after 15 more days"):
            plan = planned(ordinary_days(), [True] * 5)
        assert plan.guarantee.is_fallback
        assert plan.expected_use == 0
        assert "fallback" in plan.note
        assert planned(ordinary_days(), [True] * 5 + [False] * 15).expected_use > 0

    def test_where_only_dynamics_vary_it_is_a_preallocation(self):
        days = [shops(demand) for demand in np.linspace(0.1, 0.9, 20)]
        with pytest.warns(UserWarning, match="this is the fallback"):
            plan = planned(days, [True] * 5, shops(0.3))
        assert plan.expected_value > 0.5 * LDDGAPS().plan(shops(0.3)).expected_value
        assert mmdp_gym.exact_risk(plan, shops(1.0)).any_violation_bound == 0

    def test_a_day_that_no_plan_could_have_saved_is_not_charged_or_planned_on(self):
        days = ordinary_days(30)
        with pytest.warns(UserWarning, match="no plan could have kept the limits on 3 days, last 1 day ago"):
            plan = planned(days + [lamps(-1)] * 3, [True] * 3)
        assert plan.guarantee.budget_left == 5
        assert plan.expected_value == planned(days).expected_value

    def test_a_violation_under_the_fallback_is_counted_apart(self):
        with pytest.warns(UserWarning, match="the fallback") as caught:
            plan = planned(ordinary_days(), [True] * 6)
        assert "even the fallback violated a limit 1 day ago" in str(caught[-1].message)
        assert plan.guarantee.budget_left == pytest.approx(0.3)


def test_the_guarantee_is_in_words_and_survives_saving(tmp_path):
    plan = planned(ordinary_days(), [True, False])
    assert "at most 5% of days, plus 5" in str(plan.guarantee)
    assert "4.1 of" in str(plan.guarantee)
    assert plan.alpha is None
    replace(plan, planner="mine", note="").save(tmp_path / "plan")
    for copy in mmdp_gym.load_plan(tmp_path / "plan"), pickle.loads(pickle.dumps(plan)):
        assert copy.guarantee == plan.guarantee
    (row,) = mmdp_gym.compare(lamps(10), {"plan": plan}, episodes=10).rows
    assert (row["promise"], row["kept"]) == ("within alpha over time", None)


BACKWARDS = [date(2026, 1, 9) - timedelta(days=day) for day in range(3)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"violations": [False] * 4}, "does not match the days: violations has 4 entries, but there are only 3 days"),
        ({"violations": [0, 2]}, r"violations\[1\] is 2"),
        ({"violations": [np.nan]}, r"violations\[0\] is nan"),
        ({"violations": ["no"]}, r"violations\[0\] is 'no'"),
        ({"violations": 2}, "must be a list"),
        ({"violations": np.array(True)}, "must be a list"),
        ({"violations": pd.DataFrame([True, True])}, "must be a list.*not a DataFrame"),
        ({"violations": {date(2026, 1, 1): True}}, "must be a list"),
        ({"days": Days(ordinary_days(3), dates=BACKWARDS)}, "out of order: day 1 is 2026-01-08"),
        ({"days": Days(ordinary_days(3), [1, 2, 3])}, "unequal weights"),
        ({"days": [shops(0.5)]}, "other shapes"),
        ({"alpha": 5}, "alpha"),
        ({"planner": LDDGAPS()}, "needs a planner with an alpha"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        plan_next_day(TEAM, **{"days": ordinary_days(3), "planner": Hoeffding()} | arguments)
