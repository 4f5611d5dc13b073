"""`calibrate` keeps its promise on days from known distributions, and names the cause where it cannot."""

import itertools
import math
import pickle
import signal

import numpy as np
import pytest
from scipy import stats

import mmdp_gym
from mmdp_gym import (
    AgentModel,
    Budget,
    InfeasibleError,
    InputError,
    Instantaneous,
    NoPlanError,
    Problem,
    Status,
    Uncertain,
    calibrate,
    exact_risk,
)
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Dynamic, Hoeffding
from mmdp_gym.planners.calibration import held_out, planner
from mmdp_gym.planners.calibration.overlaps import shared_steps
from mmdp_gym.planners.calibration.risk_control import RiskControl, hoeffding_bentkus
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import stopwatch
from support import ROOT

LAMP = AgentModel(np.ones((1, 2, 1)), rewards=[[0, 1]], consumption=[[0, 1]])
LIMIT = stats.norm(600, 100)
STEPS = 12


def lamps(days, seed=0, steps=STEPS):
    """A thousand lamps under limits that are independent from step to step."""
    return Problem([LAMP] * 1000, steps, [Uncertain("power", LIMIT.rvs((days, steps), random_state=seed))])


def true_risk_of_lamps(plan):
    use = mmdp_gym.rollout(plan, episodes=50).use.reshape(50, STEPS)
    return 1 - LIMIT.sf(use).prod(axis=1).mean()


def shops(demand):
    """40 shops, each of which has a customer with this chance, and may serve them."""
    shop = AgentModel(np.full((2, 2, 2), 0.5), [[0, 0], [0, 1]], [[0, 0], [0, 1]], [1 - demand, demand])
    return Problem([shop] * 40, 1, [Instantaneous("staff", 16)])


def shop_days(count, seed=0):
    return [shops(demand) for demand in np.random.default_rng(seed).beta(4, 8, count)]


def true_risk_of_shops(plan):
    """Given the day's demand, use is a sum of coins: one for each shop, with its own chance to serve."""
    serves = mmdp_gym.rollout(plan, shops(1.0), episodes=2000).actions.mean(axis=(0, 1))
    demands = stats.beta(4, 8).ppf(np.arange(0.5, 200) / 200)
    return stats.poisson_binom(np.outer(demands, serves).clip(0, 1)).sf(16).mean()


def excess_in_standard_errors(risks, alpha):
    return (np.mean(risks) - alpha) / stats.sem(risks)


class TestTheTwoTests:
    """A day's loss is 1 if a uniform number is below the plan's true risk, so the plans are nested."""

    RISKS = np.linspace(0, 0.4, 81)

    def chosen_risks(self, control, days, draws=600):
        rng, chosen = np.random.default_rng(0), []
        for _ in range(draws):
            losses = (rng.random(days) < self.RISKS[:, None]).astype(float)
            first_failure = next(j for j in range(len(self.RISKS)) if not control.passes(losses[: j + 1]))
            chosen.append(self.RISKS[first_failure - 1])
        return np.array(chosen)

    def test_the_mean_risk_is_alpha_less_half_a_rung(self):
        risks = self.chosen_risks(RiskControl(0.1, None), days=39)
        assert risks.mean() == pytest.approx(0.1 - 0.0025, abs=3.5 * stats.sem(risks))
        assert np.mean(risks > 0.1) > 0.3

    def test_with_a_confidence_few_plans_are_over_alpha(self):
        risks = self.chosen_risks(RiskControl(0.1, 0.8), days=100)
        assert np.mean(risks > 0.1) <= 0.2
        assert risks.mean() > 0.04

    def test_a_day_lost_by_a_more_careful_plan_still_counts(self):
        first, second = np.eye(39)[:2]
        assert RiskControl(0.05, None).passes(second[None])
        assert not RiskControl(0.05, None).passes(np.array([first, second]))

    @pytest.mark.parametrize(("alpha", "confidence", "days"), [(0.05, None, 19), (0.3, None, 3), (0.05, 0.9, 45)])
    def test_the_fewest_days_that_can_pass(self, alpha, confidence, days):
        control = RiskControl(alpha, confidence)
        assert control.min_days == days
        assert control.passes(np.zeros((1, days)))
        assert not control.passes(np.zeros((1, days - 1)))

    def test_the_p_value_is_the_smaller_of_its_two_bounds(self):
        assert hoeffding_bentkus(np.zeros(50), 0.1) == pytest.approx(0.9**50)
        assert hoeffding_bentkus(np.full(1000, 0.08), 0.1) == pytest.approx(math.e * stats.binom.cdf(80, 1000, 0.1))


class TestThePromise:
    def lamp_risks(self):
        plans = (calibrate(lamps(20, seed), alpha=0.2, planner=Hoeffding()) for seed in range(12))
        return [true_risk_of_lamps(plan) for plan in plans]

    def test_it_holds_under_limits_that_vary(self):
        risks = self.lamp_risks()
        assert excess_in_standard_errors(risks, 0.2) < 2
        assert np.mean(risks) > 0.05

    def test_it_fails_without_the_held_out_step(self, monkeypatch):
        def same_days(problem, *_):
            return held_out.Split(problem, [], mmdp_gym.Days(list(mmdp_gym.Days(problem))))

        monkeypatch.setattr(planner, "split_days", same_days)
        assert excess_in_standard_errors(self.lamp_risks(), 0.2) > 2

    def test_it_holds_when_the_agents_share_their_day(self):
        model = shops(1 / 3)
        assert true_risk_of_shops(Dynamic(alpha=0.1, joint=True).plan(model)) > 0.2
        plans = [calibrate(model, shop_days(40, seed), alpha=0.1, planner=Dynamic()) for seed in range(8)]
        assert excess_in_standard_errors([true_risk_of_shops(plan) for plan in plans], 0.1) < 2
        assert np.mean([plan.expected_value for plan in plans]) > LDDGAPS().plan(model).expected_value

    def test_the_held_out_days_do_not_shape_the_plans(self, monkeypatch):
        problem, planned_on = lamps(40, steps=3), []
        plain = planner.Ladder.__init__

        def watched(ladder, model, seen, *rest):
            planned_on.extend(map(tuple, model.constraints.scenarios))
            plain(ladder, model, seen, *rest)

        monkeypatch.setattr(planner.Ladder, "__init__", watched)
        plan = calibrate(problem, planner=Hoeffding())
        others = [row for row in problem.constraints.scenarios if tuple(row) not in planned_on]
        assert len(others) == plan.calibration.days == 20
        risk = exact_risk(plan, problem.with_resources([Uncertain("power", others)])).any_violation_bound
        assert plan.calibration.overloads == pytest.approx(risk, abs=1e-12)
        assert (20 * risk + 1) / 21 <= 0.05

    def test_days_with_equal_limits_give_evidence_for_the_problems_lower_ones(self):
        lower = [Instantaneous("staff", 12)]
        plan = calibrate(shops(1 / 3).with_resources(lower), shop_days(60), alpha=0.1, planner=Dynamic())
        same = [day.with_resources(lower) for day in shop_days(60)]
        assert plan.calibration == calibrate(plan.problem, same, alpha=0.1, planner=Dynamic()).calibration

    def test_the_plan_is_the_same_on_any_number_of_cores(self, monkeypatch):
        values = set()
        for cores in "1", "3":
            monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
            plan = calibrate(lamps(60, steps=3), alpha=0.1, planner=Hoeffding())
            values.add(tuple(step.value for step in plan.history))
        assert len(values) == 1

    def test_a_confidence_costs_value(self):
        on_average, sure = (calibrate(lamps(400), confidence=c, planner=Hoeffding()) for c in (None, 0.99))
        assert sure.expected_value < on_average.expected_value
        assert sure.calibration.confidence == 0.99

    def test_days_may_differ_in_limits_and_dynamics_with_a_budget(self):
        def day(demand, staff):
            shop = AgentModel(np.full((2, 2, 2), 0.5), [[0, 0], [0, 1]], [[[0, 0]] * 2, [[0, 0], [1, 1]]], demand)
            return Problem([shop] * 40, 2, [Instantaneous("staff", staff), Budget("stock", 2 * staff - 3)])

        rng = np.random.default_rng(0)
        days = [day([1 - demand, demand], rng.integers(12, 20)) for demand in rng.beta(4, 8, 260)]
        plan = calibrate(day([2 / 3, 1 / 3], 16), days[:60], alpha=0.2, planner=Dynamic())
        assert plan.expected_value > 10
        assert exact_risk(plan, days[60:]).any_violation_bound < 0.2 + 3 * math.sqrt(0.2 * 0.8 / plan.calibration.days)


def street_lights(limit, use=1):
    return Problem([AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, use]])] * 100, 1, [Instantaneous("power", limit)])


class TestNoNeedlessCare:
    """Each case has a plan that is safe on all days, and `best` is what that earns."""

    @pytest.mark.parametrize(
        ("days", "best"),
        [
            ([street_lights(40)] + [street_lights(60)] * 18, 40),
            ([street_lights(60, use) for use in np.linspace(0.8, 1.2, 30)], 50),
            (np.array([street_lights(60)] * 30), 60),
        ],
        ids=["a rare low limit", "another use", "equal days in an array"],
    )
    def test_days_that_differ_in_ways_that_the_ladder_cannot_see(self, days, best):
        assert calibrate(street_lights(60), days, planner=Dynamic()).expected_value >= 0.9 * best

    def test_one_day_to_plan_on(self):
        limits = np.linspace(45, 60, 20)[:, None]
        problem = street_lights(60).with_resources([Uncertain("power", limits)])
        assert all(calibrate(problem, planner=Dynamic(), seed=seed).expected_value > 0.8 * 45 for seed in range(3))

    def test_four_weeks_allow_a_plan_with_some_risk(self):
        """A thousand lamps that each draw their own policy always have a tiny chance of being on together."""
        assert calibrate(lamps(28, steps=2), planner=Hoeffding()).calibration.days == 20

    def test_a_limit_that_is_either_fixed_or_absent(self):
        problem = street_lights(60).with_resources([Uncertain("power", [[60], [np.inf], [np.inf]] * 33)])
        assert calibrate(problem, planner=Dynamic()).expected_value >= 60

    def test_a_few_low_budgets_cap_the_plan_no_more_than_low_limits_per_step_do(self):
        def value(kind):
            days = [street_lights(0).with_resources([kind("power", x)]) for x in [5] * 4 + [*np.linspace(75, 99, 196)]]
            return calibrate(days[-1], days, planner=Dynamic()).expected_value

        assert value(Budget) > 0.95 * value(Instantaneous) > 65

    @pytest.mark.parametrize("seed", range(2))
    def test_many_days_do_not_cost_a_whole_step_in_the_limit(self, seed):
        """Any reserve costs the second lamp, and a plan that spends all of alpha fails half of its tests."""
        limits = np.random.default_rng(seed).choice([1, 2], (2000, 1), p=[0.2, 0.8])
        lamp = street_lights(0).agents[0]
        plan = calibrate(Problem([lamp] * 2, 1, [Uncertain("power", limits)]), seed=seed)
        assert plan.expected_value > 1.1

    def test_equal_days_under_a_budget_each_count(self):
        problem = street_lights(60).with_resources([Budget("power", 60)])
        plan = calibrate(problem, [problem] * 19, planner=Dynamic())
        assert plan.expected_value >= 60
        assert exact_risk(plan, [problem] * 19).scenario_probability.shape == (19, 1)

    def test_mandatory_load_that_could_exceed_the_limit_on_its_own(self):
        pump = AgentModel(np.full((2, 2, 2), 0.5), [[0, 1], [0, 0]], [[0, 1], [1, 1]], [0.7, 0.3])
        limits = np.linspace(60, 80, 40)[:, None]
        plan = calibrate(Problem([pump] * 100, 1, [Uncertain("power", limits)]), planner=Dynamic())
        assert plan.history[0].value == 0
        assert plan.expected_value > 10


@pytest.fixture(scope="module")
def calibrated():
    return calibrate(lamps(60, steps=3), alpha=0.1, planner=Hoeffding())


class TestThePlan:
    def test_it_is_for_the_problem_that_was_given(self, calibrated):
        assert calibrated.problem == lamps(60, steps=3)
        assert (calibrated.alpha, calibrated.joint, calibrated.status) == (0.1, True, Status.CONVERGED)
        assert "30 held-out" in calibrated.note
        assert calibrated.calibration.margin in calibrated.note

    def test_one_seed_gives_one_plan(self, calibrated):
        again, other = (calibrate(lamps(60, steps=3), alpha=0.1, planner=Hoeffding(), seed=seed) for seed in (0, 1))
        assert again.expected_value == calibrated.expected_value != other.expected_value

    def test_the_evidence_survives_saving_and_pickling(self, calibrated, tmp_path):
        calibrated.save(tmp_path / "plan")
        for copy in mmdp_gym.load_plan(tmp_path / "plan"), pickle.loads(pickle.dumps(calibrated)):
            assert (copy.calibration, copy.note) == (calibrated.calibration, calibrated.note)

    def test_an_uncalibrated_plan_says_where_its_proof_ends(self, calibrated):
        hint = "these 60 days or scenarios only; for new days, use calibrate"
        assert hint in Hoeffding().plan(lamps(60, steps=3)).note
        assert hint not in calibrated.note
        forecast = lamps(60, steps=3).with_resources([Uncertain("power", np.full((60, 3), 500), np.arange(60))])
        for other in Hoeffding().plan(forecast), Hoeffding().plan(shops(0.5)), ColumnGeneration().plan(lamps(60)):
            assert "calibrate" not in other.note


class TestStopping:
    def stopping_before_plan(self, number, stop):
        return progress.listening(lambda message, _: message.startswith(f"plan {number} of") and stop())

    def test_ctrl_c_returns_the_best_plan_that_has_passed(self, calibrated):
        with self.stopping_before_plan(4, lambda: signal.raise_signal(signal.SIGINT)):
            plan = calibrate(lamps(60, steps=3), alpha=0.1, planner=Hoeffding())
        assert plan.status is Status.INTERRUPTED
        assert plan.expected_value == max(step.value for step in calibrated.history[:2]) < calibrated.expected_value

    def test_so_does_a_time_limit(self, calibrated, monkeypatch):
        monkeypatch.setattr(stopwatch, "now", lambda: 0.0)
        with self.stopping_before_plan(4, lambda: monkeypatch.setattr(stopwatch, "now", lambda: 100.0)):
            plan = calibrate(lamps(60, steps=3), alpha=0.1, planner=Hoeffding(), time_limit=99)
        assert plan.status is Status.TIME_LIMIT
        assert plan.expected_value == max(step.value for step in calibrated.history[:2])

    def test_a_plan_that_ran_out_of_time_shows_in_the_status(self):
        plan = calibrate(lamps(60, steps=3), alpha=0.1, planner=Dynamic(time_limit=0))
        assert plan.status is Status.TIME_LIMIT

    def test_no_plan_is_returned_before_one_has_passed(self):
        with pytest.raises(NoPlanError, match="time limit"):
            calibrate(lamps(60, steps=3), time_limit=0)


class TestErrors:
    @pytest.mark.parametrize(
        ("problem", "arguments", "message"),
        [
            (lamps(19), {}, "at least 20 days, 19 to hold out and one to plan on, but the problem has only 19"),
            (shops(0.5), {}, "has no uncertain limits, and no days were given"),
            (shops(0.5), {"days": shop_days(18)}, "alpha 0.05 needs at least 19 days.*only 18"),
            (shops(0.5), {"days": shop_days(44), "confidence": 0.9}, "confidence 0.9 needs at least 45 days"),
            (shops(0.5), {"days": [*shop_days(20), lamps(1)]}, "day 20 has other shapes"),
            (lamps(30), {"days": lamps(30, steps=5)}, "the days have other shapes"),
            (shops(0.5), {"days": []}, "days is empty"),
            (shops(0.5), {"days": "days.csv"}, "days must be a list of problems"),
            (lamps(30), {"days": lamps(60)}, "30 of the days are also scenarios of the problem"),
            (lamps(2).with_resources([Uncertain("power", np.ones((30, STEPS)), range(30))]), {}, "unequal weights"),
            (lamps(60), {"alpha": 0}, "alpha"),
            (lamps(60), {"alpha": 1e-320}, "too small to prove"),
            (lamps(60), {"alpha": 1e-320, "confidence": 0.9}, "too small to prove"),
            (lamps(60), {"confidence": 90}, "confidence"),
            (lamps(60), {"planner": LDDGAPS()}, "needs a planner with an alpha"),
        ],
    )
    def test_bad_input_is_named(self, problem, arguments, message):
        with pytest.raises(InputError, match=message):
            calibrate(problem, **arguments)

    def test_a_repeated_day_does_not_hide_that_days_were_planned_on(self):
        problem = lamps(30)
        days = problem.with_resources([Uncertain("power", problem.constraints.scenarios[[0, *range(30)]])])
        with pytest.raises(InputError, match="30 of the days are also scenarios"):
            calibrate(problem, days)

    @pytest.mark.parametrize("every", [1, 5, 10])
    @pytest.mark.parametrize("dips_are_rare", [False, True])
    def test_episodes_that_overlap_are_no_separate_days(self, every, dips_are_rare):
        series = LIMIT.rvs(40 * every + STEPS, random_state=0)
        if dips_are_rare:
            series = np.where(np.arange(len(series)) % 71 == 20, 100, 600)
        episodes = np.lib.stride_tricks.sliding_window_view(series, STEPS)[::every]
        with pytest.raises(InputError, match=f"not separate days: each has its last {STEPS - every} of 12 steps"):
            calibrate(lamps(1).with_resources([Uncertain("power", episodes)]))

    @pytest.mark.parametrize("every", [1, 5, STEPS - 1])
    @pytest.mark.parametrize("order", [np.arange(40), np.arange(40)[::-1], np.random.default_rng(0).permutation(40)])
    def test_they_are_refused_in_any_order(self, every, order):
        series = LIMIT.rvs(40 * every + STEPS, random_state=0)
        episodes = np.lib.stride_tricks.sliding_window_view(series, STEPS)[::every][order]
        with pytest.raises(InputError, match=f"not separate days: each has its last {STEPS - every} of 12 steps"):
            calibrate(lamps(1).with_resources([Uncertain("power", episodes)]))

    @pytest.mark.parametrize(("days", "steps", "levels"), [(3, 4, 2), (25, 12, 2), (25, 2, 25), (60, 6, 4)])
    def test_limits_with_few_levels_do_not_overlap_by_chance(self, days, steps, levels):
        team = lamps(1, steps=steps)
        for limits in np.random.default_rng(0).integers(levels, size=(150 // days + 10, days, steps)):
            assert shared_steps(mmdp_gym.Days(team.with_resources([Uncertain("power", limits)]))) == 0

    def test_three_days_that_happen_to_agree_in_two_steps_are_separate(self):
        limits = [[5, 5, 5, 9], [5, 9, 9, 5], [9, 5, 5, 9]]
        assert shared_steps(mmdp_gym.Days(lamps(1, steps=4).with_resources([Uncertain("power", limits)]))) == 0

    def test_a_limit_that_stays_level_from_one_day_into_the_next_is_no_overlap(self):
        episodes = LIMIT.rvs(21, random_state=0).repeat(STEPS)[4:-8].reshape(20, STEPS)
        assert calibrate(lamps(1).with_resources([Uncertain("power", episodes)]), planner=Hoeffding()).calibration

    def test_limits_that_no_plan_keeps_are_named(self):
        limits = np.where(np.arange(40)[:, None] % 2, [5, -1], 5)
        days = lamps(1, steps=2).with_resources([Uncertain("power", limits)])
        for arguments in (days,), (lamps(1, steps=2), days):
            with pytest.raises(InfeasibleError, match=r"even the most careful plan .*power at step 1"):
                calibrate(*arguments, planner=Dynamic())


def test_the_exact_risk_on_days_is_the_mean_of_binomial_tails():
    plan, demands = ColumnGeneration().plan(shops(0.3)), [0.2, 0.4, 0.6]
    days = [shops(demand).with_resources([Instantaneous("staff", k)]) for demand in demands for k in (14, 20)]
    tails = [stats.binom.sf(staff, 40, demand) for demand, staff in itertools.product(demands, (14, 20))]
    risk = exact_risk(plan, days)
    assert risk.scenario_probability[:, 0] == pytest.approx(tails)
    assert (risk.probability[0], risk.any_violation_bound) == pytest.approx([np.mean(tails)] * 2)
    use = risk.distribution(0)
    assert use.probability == pytest.approx(np.mean([stats.binom.pmf(use.use, 40, p) for p in demands], axis=0))
    assert exact_risk(plan, days[2:4]).probability[0] == pytest.approx(np.mean(tails[2:4]))


def test_the_plan_fixture_of_version_3_holds_its_evidence():
    plan = mmdp_gym.load_plan(ROOT / "tests/fixtures/pumps-v3.plan")
    assert plan.calibration == mmdp_gym.Calibration(45, 0.0125, 0.002, "a reserve of 1 of power", 0.9)
