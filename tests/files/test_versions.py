"""Each version holds what the one before cannot, and is written for nothing else."""

import dataclasses
import json
import math
import pickle
import zipfile
from datetime import timedelta

import numpy as np
import pytest

from mmdp_gym import (
    AgentModel,
    Budget,
    InputError,
    Instantaneous,
    Plan,
    Policies,
    Problem,
    Status,
    Uncertain,
    load_plan,
    load_problem,
)
from mmdp_gym.files import sizes
from support import ROOT, random_problem

FIXTURES = ROOT / "tests/fixtures"
PUMPS = load_problem(FIXTURES / "pumps.json")


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def version(path):
    return json.loads(path.read_bytes() if path.suffix == ".json" else members(path)["mmdp-gym.json"])["version"]


@pytest.mark.parametrize("name", ["batteries.json", "batteries-v2.problem", "batteries-v2.plan"])
def test_the_fixtures_of_version_2_hold_this_problem(name):
    def battery(name, start):
        # In the last step, 0.5 times the reward and 0.25 times the 4 of a battery that stays full.
        rewards = [[[0, 2], [0, 2]], [[0, 1], [1, 1]]]
        use = [[[[0, 0], [-2, energy]]] * 2 for energy in (-1, -0.5)]
        names = {"name": name, "state_names": ["empty", "full"], "action_names": ["wait", "give"]}
        return AgentModel([[[1, 0], [1, 0]], [[0, 1], [1, 0]]], rewards, use, start, [[1, 0], [1, 1]], **names)

    resources = [Uncertain("power", [[4, math.inf], [-1, -1]], [0.75, 0.25]), Budget("net energy", -0.5)]
    expected = Problem([battery("north", 1)] * 2 + [battery("south", [0.5, 0.5])], 2, resources)
    assert load_problem(FIXTURES / name) == expected
    assert version(FIXTURES / name) == 2


def test_the_plan_fixture_of_version_2_holds_this_plan():
    plan = load_plan(FIXTURES / "batteries-v2.plan")
    assert (plan.alpha, plan.joint, plan.bound) == (0.25, True, 6)
    assert plan.allocation[:, 0].tolist() == [[-2, -1], [-2, -1], [0, 0]]
    assert plan.expected_value == pytest.approx(2 * 2 + 0.5 * 1)


@pytest.mark.parametrize(("name", "load"), [("pumps-v1.problem", load_problem), ("pumps-v1.plan", load_plan)])
def test_version_1_opens_whole_and_is_written_as_it_was(name, load, tmp_path):
    load(FIXTURES / name).save(tmp_path / name)
    assert members(tmp_path / name) == members(FIXTURES / name)


@pytest.mark.parametrize("name", ["saved", "saved.json"])
@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (PUMPS, 1),
        (Problem(PUMPS.agents, 3, PUMPS.resources, discount=0.9), 1),
        (PUMPS.remaining(1, [0, 2, 1], [0, 400]), 1),
        (PUMPS.remaining(1, [0, 2, 1], [0, 1600]), 2),
        (PUMPS.with_resources([Instantaneous("power", [1, -1, 1]), Budget("heat", 1)]), 2),
        (PUMPS.with_resources([Uncertain("power", [[1, 1, 1]]), Budget("heat", 1)]), 2),
        (Problem([AgentModel([[[1.0], [1.0]]], [[0, 0]], [[0, -1]], 0, [[1, 0]])], 1, [Budget("heat", 1)]), 2),
    ],
    ids=range(7),
)
def test_a_file_has_the_oldest_version_that_holds_it(problem, expected, name, tmp_path):
    problem.save(path := tmp_path / name)
    assert version(path) == expected
    assert load_problem(path) == problem


QUARTERLY = Problem(PUMPS.agents, 3, PUMPS.resources, step_length=timedelta(minutes=15))


def test_the_fixture_of_version_3_holds_the_length_of_a_step():
    problem = load_problem(path := FIXTURES / "pumps-v3.problem")
    assert (version(path), problem, problem.step_length) == (3, PUMPS, timedelta(minutes=15))


@pytest.mark.parametrize("name", ["saved", "saved.json"])
@pytest.mark.parametrize("length", [timedelta(hours=16 / 7), timedelta(microseconds=1), timedelta(days=365)])
def test_the_length_of_a_step_needs_version_3(length, name, tmp_path):
    Problem(PUMPS.agents, 3, PUMPS.resources, step_length=length).save(path := tmp_path / name)
    assert (version(path), load_problem(path).step_length) == (3, length)


def test_the_length_of_a_step_is_handed_on():
    others = QUARTERLY.with_resources(PUMPS.resources), QUARTERLY.remaining(1, [0, 2, 1])
    for other in (*others, pickle.loads(pickle.dumps(QUARTERLY))):
        assert other.step_length == timedelta(minutes=15)
    assert PUMPS.step_length is None


@pytest.mark.parametrize("length", [900, "15min", timedelta(0), timedelta(hours=-1)])
def test_the_length_of_a_step_is_checked(length):
    with pytest.raises(InputError, match="step_length must be"):
        Problem(PUMPS.agents, 3, PUMPS.resources, step_length=length)


def test_negative_grants_need_version_2(tmp_path):
    plan = load_plan(FIXTURES / "pumps-v1.plan")
    dataclasses.replace(plan, cohort_grants=-plan.cohort_grants).save(path := tmp_path / "plan")
    assert version(path) == 2
    assert (load_plan(path).allocation == -plan.allocation).all()


@pytest.mark.parametrize("name", ["saved", "saved.json"])
@pytest.mark.parametrize("seed", range(10))
def test_random_problems_with_scenarios_and_negative_use_load_back_equal(seed, name, tmp_path):
    problem = random_problem(seed, scenarios=3, min_use=-2)
    problem.save(tmp_path / name)
    assert load_problem(tmp_path / name) == problem


def test_types_that_share_tables_are_stored_without_copies_where_version_1_cannot_hold_those(tmp_path, monkeypatch):
    walker = AgentModel(np.eye(50)[:, None], np.arange(150.0).reshape(3, 50, 1), np.ones((50, 1)))
    rest = Problem([walker] * 1000, 3, [Budget("oil", 9)]).remaining(1, np.arange(1000) % 50)
    monkeypatch.setitem(sizes.MAX_SIZES, "table entries", 1000)
    Plan(Policies.uniform(rest), "random", Status.CONVERGED).save(path := tmp_path / "plan")
    assert (version(path), len(members(path)["rewards.float64"])) == (2, 8 * 2 * 50)
    loaded = load_plan(path).problem
    assert (loaded, len(loaded.types), len(loaded.roster.tables)) == (rest, 50, 1)
