"""Judging on days. A lamp earns its worth in each of two steps, and the limit is that of the day."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from mmdp_gym import AgentModel, Calibration, InputError, Instantaneous, Problem, Uncertain, compare, evaluate, rollout
from mmdp_gym.cli import main
from mmdp_gym.planners import Dynamic, Unconstrained


def day(limit, worth=1):
    return Problem([AgentModel(np.ones((1, 2, 1)), [[0, worth]], [[0, 1]])] * 2, 2, [Instantaneous("power", limit)])


DAYS = [day(2), day(2, worth=3), day(1, worth=2), day(2, worth=6)]
BOTH_BURN = Unconstrained().plan(day(2))


@pytest.mark.parametrize("policy", [BOTH_BURN, lambda observation: [1, 1]], ids=["plan", "function"])
def test_each_day_counts_alike(policy):
    report = evaluate(policy, DAYS, episodes=40)
    assert (report.mean_return, report.any_violation_frequency) == pytest.approx((4 * 3, 1 / 4))


def test_episodes_that_are_left_over_favour_no_day():
    returns = [rollout(BOTH_BURN, DAYS, episodes=1, seed=seed).rewards.sum() for seed in range(40)]
    assert set(returns) == {4, 12, 8, 24}
    assert evaluate(BOTH_BURN, DAYS, episodes=7).episodes == 7


@pytest.mark.parametrize("days", [DAYS, day(2).with_resources([Uncertain("power", [[2, 2]] * 3 + [[1, 1]])])])
def test_planners_plan_for_the_problem_and_are_judged_on_the_days(days):
    result = compare(day(2), {"dynamic": Dynamic(), "one": lambda observation: [1, 0]}, episodes=40, days=days)
    planned, function = result.rows
    assert (planned["max_violation_probability"], planned["kept"], planned["gap"]) == (0.25, False, None)
    assert (planned["expected_value"], function["mean_return"]) == pytest.approx((12, 6) if days is DAYS else (4, 2))
    assert "judged on 4 days" in str(result)
    assert "does not cover other days" in planned["note"]


# At a risk of 0.05, 2 bad days of 20 are no surprise, and 6 are.
@pytest.mark.parametrize(("bad", "kept"), [(0, True), (2, None), (6, False)])
def test_a_calibrated_plan_promises_its_alpha_for_new_days(bad, kept):
    plan = replace(BOTH_BURN, alpha=0.05, joint=True, calibration=Calibration(19, 0.0, 0.0, "none"))
    days = [day(1)] * bad + [day(2)] * (20 - bad)
    result = compare(days, {"mine": plan}, episodes=200)
    assert (result.rows[0]["kept"], result.rows[0]["note"]) == (kept, "")
    assert "new days: any limit <= 0.05" in str(result)


def test_a_note_that_rows_share_is_printed_once():
    past = day(2).with_resources([Uncertain("power", [[2, 2]] * 4 + [[1, 1]])])
    plan = Dynamic().plan(past)
    entrants = {"a": plan, "b": replace(plan, note=f"its own remark; {plan.note}")}
    text = str(compare(past, entrants, episodes=4, days=DAYS))
    assert (text.count("proven for these 5 days"), "other days" in text) == (1, False)
    assert "\nb: its own remark" in text


def test_days_that_cannot_be_played_are_refused():
    with pytest.raises(InputError, match="day 1 has other shapes"):
        evaluate(BOTH_BURN, [day(2), Problem(day(2).agents, 3, [Instantaneous("power", 1)])])
    with pytest.raises(InputError, match="one problem to plan for"):
        compare(DAYS, {"dynamic": Dynamic()})
    with pytest.raises(InputError, match="do not run in your env"):
        compare(gym.make("mmdp_gym/Problem-v0", problem=day(2)), {"mine": lambda _: [1, 0]}, days=DAYS)


@pytest.mark.parametrize("command", ["evaluate my.plan", "compare my.plan --planners random", "frontier my.plan"])
def test_the_commands_take_a_folder_of_days(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOTH_BURN.save("my.plan")
    (tmp_path / "days").mkdir()
    for number, problem in enumerate(DAYS):
        problem.save(f"days/{number}.problem")
    few = ["--planners", "cg"] * command.startswith("frontier")
    assert main([*command.split(), *few, "--days", "days", "--episodes", "8"]) == 0
    heading, _, _, _, first = capsys.readouterr().out.splitlines()[:5]
    assert ("judged on 4 days" in heading, first.split()[1:5]) == (True, ["12", "none", "0.2500", "~0.2500"])
