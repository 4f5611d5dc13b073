"""`plan --calibrate`, from a sheet of past days or from files of days."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Instantaneous, Problem, Uncertain, files
from mmdp_gym.planners import Hoeffding

LIMITS = np.random.default_rng(0).normal(60, 8, (100, 3)).round(1)
LAMPS = Problem([AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])] * 100, 3, [Instantaneous("power", 60)])
SHEET = "--limits year.csv --every day --start 18:00"


@pytest.fixture(autouse=True)
def inputs(cli):
    LAMPS.save("lamps.json")
    hours = np.pad(LIMITS, [(0, 0), (18, 3)], constant_values=99).ravel()
    rows = [(datetime(2026, 1, 1) + timedelta(hours=hour), limit) for hour, limit in enumerate(hours)]
    files.write_csv("year.csv", ["time", "power"], rows)


def test_a_sheet_gives_the_plan_that_python_does_and_inspect_shows_its_evidence(cli):
    made = cli(f"plan lamps.json {SHEET} --calibrate --confidence 0.8 --alpha 0.1 --planner hoeffding -o p.plan")
    problem = LAMPS.with_resources([Uncertain("power", LIMITS)])
    expected = mmdp_gym.calibrate(problem, alpha=0.1, confidence=0.8, planner=Hoeffding())
    assert mmdp_gym.load_plan("p.plan").calibration == expected.calibration
    assert "50 held-out" in made.out
    assert expected.calibration.margin in " ".join(cli("inspect p.plan").out.split())
    assert cli("inspect p.plan --json").json["plan"]["calibration"] == vars(expected.calibration)


def test_without_calibration_the_plan_says_how_to_get_it(cli):
    assert "for new days, use calibrate (plan --calibrate)" in cli(f"plan lamps.json {SHEET} -o p.plan").out


def test_days_come_as_a_folder_or_as_the_scenarios_of_one_file(cli, tmp_path):
    (tmp_path / "days").mkdir()
    for number, limits in enumerate(LIMITS[:40]):
        LAMPS.with_resources([Instantaneous("power", limits)]).save(f"days/{number:02}.json")
    LAMPS.with_resources([Uncertain("power", LIMITS[:40])]).save("days.json")
    for days in "days", "days.json":
        assert cli(f"plan lamps.json --days {days} --planner hoeffding -o {days}.plan").code == 0
    first, second = mmdp_gym.load_plan("days.plan"), mmdp_gym.load_plan("days.json.plan")
    assert first.calibration == second.calibration
    assert first.problem == LAMPS


def test_a_replan_keeps_the_confidence(cli):
    files.write_csv("now.csv", ["agent", "state"], [(agent, 0) for agent in range(100)])
    cli(f"plan lamps.json {SHEET} --confidence 0.8 --alpha 0.1 --planner hoeffding -o p.plan")
    cli("plan p.plan --from-step 1 --states now.csv --calibrate --planner hoeffding -o rest.plan")
    rest = mmdp_gym.load_plan("rest.plan")
    assert (rest.alpha, rest.calibration.confidence) == (0.1, 0.8)


def test_too_few_days_say_how_many_it_takes(cli):
    refused = cli(f"plan lamps.json {SHEET} --calibrate --alpha 0.005 -o p.plan")
    assert refused.code != 0
    assert "needs at least 200 days" in refused.err
