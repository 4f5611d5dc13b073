import dataclasses
import json
import math
import re
import zipfile
from io import BytesIO

import numpy as np
import pytest

from mmdp_gym import InputError, Plan, Problem, Status, evaluate, load_plan, load_problem, planners, rl
from mmdp_gym.envs import make_problem
from mmdp_gym.files import sizes
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.status import Iteration
from support import ROOT, random_problem

FIXTURE = ROOT / "tests/fixtures/pumps-v1.plan"
PLANNERS = [
    kind
    for kind in map(vars(planners).get, planners.__all__)
    if getattr(kind, "makes_plan", False) and kind is not planners.Planner
]


def assert_same(ours, theirs):
    """Field by field, so that a field which is added but not saved fails here."""
    for field in dataclasses.fields(ours):
        value, other = getattr(ours, field.name), getattr(theirs, field.name)
        if isinstance(value, Policies):
            assert_same(value, other)
        else:
            np.testing.assert_equal(value, other, err_msg=field.name)
            assert np.shape(value) == np.shape(other)


def altered(edit, source=FIXTURE):
    """A well-formed archive in which `edit` has changed the header or the arrays."""
    with zipfile.ZipFile(source) as archive:
        header = json.loads(archive.read("mmdp-gym.json"))
        names = [name.split(".") for name in archive.namelist()[1:]]
        arrays = {name: np.frombuffer(archive.read(f"{name}.{kind}"), kind).copy() for name, kind in names}
    edit(header, arrays)
    with zipfile.ZipFile(result := BytesIO(), "w") as archive:
        archive.writestr("mmdp-gym.json", json.dumps(header))
        for name, array in arrays.items():
            archive.writestr(f"{name}.{array.dtype}", array.tobytes())
    return result.getvalue()


def test_the_plan_fixture_holds_this_plan():
    plan = load_plan(FIXTURE)
    assert (plan.planner, plan.status, plan.note) == ("by hand", Status.INTERRUPTED, "Für später.")
    assert (plan.bound, plan.seconds, plan.joint) == (math.inf, 1.5, False)
    assert plan.alpha.tolist() == [0.1, 0.2, 0.3, 0.4]
    np.testing.assert_equal(plan.history, ((0.5, -math.inf, math.nan, math.nan), (1.0, -3.0, 2.0, 0.25)))
    assert plan.allocation.tolist() == [[[1.5, 400]] * 3, [[1, 0]] * 3, [[1.5, 400]] * 3]
    weights, tables = plan.policies.mixture(plan.policies.cohort_of[2])
    assert (weights.tolist(), tables.tolist()) == ([0.25, 0.75], [[[0, 0]] * 3, [[0, 1]] * 3])
    # A wet pump costs 1, 2 and 4; one that runs stays wet with chance 0.1. The valve is in state 0 once.
    assert plan.expected_value == pytest.approx(2 * 0.75 * -(0.25 * 7 + 0.75 * 1.24) + 3)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize(("domain", "options"), [("tcl", {"horizon": 5}), ("lottery", {})])
def test_every_planner_s_plan_gives_identical_rollouts_after_loading(kind, domain, options, tmp_path):
    plan = (kind(alpha=0.1) if "alpha" in kind.__dataclass_fields__ else kind()).plan(
        make_problem(domain, n_agents=3, **options)
    )
    assert_survives_saving(plan, tmp_path / "plan")


@pytest.mark.parametrize("kind", [rl.PPO, rl.PPOLagrangian])
def test_a_learned_plan_gives_identical_rollouts_after_loading(kind, tmp_path):
    pytest.importorskip("stable_baselines3")
    assert_survives_saving(kind(steps=200).plan(make_problem("lottery", n_agents=3)), tmp_path / "plan")


def assert_survives_saving(plan, path):
    plan.save(path)
    loaded = load_plan(path)
    assert_same(plan, loaded)
    before, after = (evaluate(each, each.problem, episodes=300, seed=1) for each in (plan, loaded))
    assert before.mean_return == after.mean_return
    assert before.violation_frequency.tolist() == after.violation_frequency.tolist()
    assert before.mean_use.tolist() == after.mean_use.tolist()


@pytest.mark.parametrize("seed", range(15))
def test_random_problems_and_plans_load_back_exactly(seed, tmp_path):
    problem = random_problem(seed)
    problem.save(tmp_path / "problem")
    assert load_problem(tmp_path / "problem") == problem
    uniform = Policies.uniform(problem)
    policies = dataclasses.replace(uniform, entries=uniform.entries.astype((np.float32, np.float64)[seed % 2]))
    plan = Plan(policies, "=x", list(Status)[seed % 5], -math.inf, (Iteration(0.1, math.nan),), alpha=0.05, joint=True)
    plan.save(tmp_path / "plan")
    assert_same(plan, load_plan(tmp_path / "plan"))


@pytest.mark.parametrize("name", ["plan", "plan.npz", "plan.json", "plan.xml.gz"])
def test_the_file_is_at_exactly_the_path_given_and_equal_plans_give_equal_files(name, tmp_path):
    plan = load_plan(FIXTURE)
    plan.save(str(tmp_path / name))
    assert [path.name for path in tmp_path.iterdir()] == [name]
    load_plan(tmp_path / name).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / name).read_bytes()


def test_equal_agents_are_stored_once(tmp_path):
    one = random_problem(0)
    problem = Problem(one.agents[:1] * 1_000_000, one.horizon, one.resources)
    Plan(Policies.uniform(problem), "random", Status.OPTIMAL).save(tmp_path / "plan")
    assert (tmp_path / "plan").stat().st_size < 50_000
    assert load_plan(tmp_path / "plan").problem == problem


@pytest.mark.parametrize(
    ("array", "index", "value", "message"),
    [
        ("next_state", 0, 2, "next_state must hold states"),
        ("next_state", 0, -1, "next_state must hold states"),
        ("next_state", 3, 1, "rising order"),
        ("row_lengths", 0, -1, "row_lengths must hold lengths"),
        ("row_lengths", 0, 2**31 - 1, "too large"),
        ("probability", 0, 0.5, "agent type 0: .* sum to 0.5"),
        ("probability", 0, math.nan, "probability must hold positive numbers"),
        ("consumption", 0, math.nan, "agent type 0: .* must be finite"),
        ("allowed", 0, 0, "no action is allowed"),
        ("shapes", 0, 2**31 - 1, "too large"),
        ("shapes", 0, 3, r"row_lengths has \d+ bytes instead of"),
        ("steps", 0, 2, "steps must hold 1 or the horizon"),
        ("type_of", 0, 2, "type_of must hold agent types"),
        ("limits", 0, math.nan, "must not be NaN"),
        ("cohort_of", 0, 2, "cohort_of must hold cohorts"),
        ("cohort_of", 0, 1, "cohorts whose agents are of one type"),
        ("cohort_of", 1, 0, "gives cohort 1 no agent"),
        ("mixture_sizes", 0, 0, "mixture_sizes must hold positive numbers"),
        ("weights", 0, 0.5, "do not sum to 1"),
        ("weights", 0, math.nan, "weights must hold probabilities"),
        ("entries", -1, 1, "gives cohort 1 an action that it does not have"),
        ("entries", 0, -1, "gives cohort 0 an action"),
        ("grants", 0, math.nan, "grants must hold amounts"),
        ("alpha", 0, 2, "alpha must hold probabilities"),
    ],
)
def test_no_altered_number_reaches_the_kernels(array, index, value, message, refusal):
    assert re.search(message, refusal(altered(lambda _, arrays: arrays[array].put(index, value)), load_plan))


@pytest.mark.parametrize(
    ("array", "value", "message"),
    [("table_of", 1, "table_of must hold sets of tables"), ("scenario_weights", -1, "the weight of scenario 0 is -1")],
)
def test_nor_does_one_of_version_2(array, value, message, refusal):
    content = altered(lambda _, arrays: arrays[array].put(0, value), FIXTURE.with_name("batteries-v2.plan"))
    assert message in refusal(content, load_plan)


def test_altered_probabilities_of_a_randomised_plan_are_refused(refusal, tmp_path):
    Plan(Policies.uniform(random_problem(0)), "random", Status.OPTIMAL).save(path := tmp_path / "plan")
    assert "do not sum to 1" in refusal(altered(lambda _, arrays: arrays["entries"].fill(0), path), load_plan)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, _: header.update(version=5, problem=None), "format version 5, newer than this mmdp-gym reads"),
        (lambda header, _: header["problem"].update(agents=10**10), "problem.agents: too large"),
        (lambda header, _: header["plan"].update(status="best"), "plan.status: unknown status 'best'"),
        (lambda header, _: header.pop("plan"), "holds a problem, not a plan"),
        (lambda _, arrays: arrays.pop("weights"), "weights is missing"),
    ],
)
def test_altered_structure_is_refused(edit, message, refusal):
    assert message in refusal(altered(edit), load_plan)


def test_other_files_are_not_taken_for_plans(refusal):
    np.savez(arrays := BytesIO(), plan=np.array([{}]))
    assert "not saved by mmdp-gym" in refusal(arrays.getvalue(), load_plan)
    assert "not a saved plan" in refusal("{}", load_plan)


@pytest.mark.parametrize(
    ("limit", "name"),
    [("table entries", "a"), ("bytes unpacked", "a"), ("bytes of JSON", "a"), ("values in JSON", "a.json")],
)
def test_a_size_past_the_limits_is_neither_read_nor_written(limit, name, tmp_path, monkeypatch):
    problem, path = load_problem(FIXTURE), tmp_path / name
    problem.save(path)
    monkeypatch.setitem(sizes.MAX_SIZES, limit, 30)
    for action in (load_problem, problem.save):
        with pytest.raises(InputError, match=f"too large: the limit is 30 {limit}"):
            action(path)
