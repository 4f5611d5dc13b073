"""Programs that were written against an earlier release still work.

Each release_*/ holds a release's examples and the code blocks of its manual, unchanged, less the files that equal an
earlier release's. It also holds what that release wrote: pickles, and the fields that its commands printed as JSON.
Never edit them. Code that test_docs.py runs anyway is not run again.
"""

import itertools
import json
import pickle
import shlex
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import gymnasium as gym
import pytest

import mmdp_gym
from manual_support import blocks, run_page, run_script, skipped_without_torch
from mmdp_gym import AgentModel, Budget, Instantaneous, Plan, Policies, Problem, Status, Uncertain, files
from mmdp_gym.cli import main
from mmdp_gym.runtime.compiling import stopwatch
from support import ROOT

RELEASES = sorted(ROOT.glob("tests/release_*"))
RELEASE_0_3 = ROOT / "tests/release_0_3"
SLOW = {"baselines.md", "calibration.md", "planners.md", "rl.md", "street.md", "tutorial.md"}
SLOW |= {"plan_and_evaluate.py", "supersuit_sb3.py", "train_and_compare.py"}
SLOW_MARK = pytest.mark.slow


def cases(pattern, leave_out):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern)) if not leave_out(path)]
    return [
        pytest.param(path, id=f"{path.parents[1].name}-{path.name}", marks=SLOW_MARK if path.name in SLOW else ())
        for path in paths
    ]


def is_in_todays_manual(page):
    today = ROOT / page.name if page.name == "README.md" else ROOT / "docs" / page.name
    return blocks(page) == (blocks(today) if today.exists() else [])[: len(blocks(page))]


def is_among_todays_examples(script):
    """With the data files that it names."""
    needed = [path for path in script.parent.glob("*.*") if path == script or path.name in script.read_text()]
    copies = {path: ROOT / "examples" / path.name for path in needed}
    return all(copy.exists() and copy.read_bytes() == path.read_bytes() for path, copy in copies.items())


@pytest.fixture(autouse=True)
def folder_with_the_examples(tmp_path, monkeypatch):
    shutil.copytree(RELEASES[0] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", cases("manual/*.md", is_in_todays_manual))
def test_the_code_on_a_page_runs(page):
    run_page(page)


@pytest.mark.parametrize("script", cases("examples/*.py", is_among_todays_examples))
def test_an_example_runs(script, capsys):
    run_script(script)
    assert capsys.readouterr().out


def commands_on(page):
    lines = page.read_text(encoding="utf-8").replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("mmdp-gym ") and "--scheduler" not in line]


def write_what_the_pages_take_as_given(page):
    assert main(["plan", "tcl", "--planner", "cg", "-o", "tcl.plan"]) == 0
    if page.name == "street.md":
        times = [datetime(2016, 8, 28) + timedelta(minutes=15 * quarter) for quarter in range(7 * 96)]
        rows = [(time, 400 + time.day, 220, 220) for time in times]
        files.write_csv("year.csv", ["time", "transformer", "feeder 0", "feeder 1"], rows)
        files.write_csv("now.csv", ["agent", "state"], [(car, "full") for car in range(200)])
    else:
        cars = files.load_problem("examples/ev_charging.json").n_agents
        files.write_csv("now.csv", ["agent", "state"], [(car, 0) for car in range(cars)])
    if page.name == "comparing.md":
        Path("mine.py").write_text("\n".join(blocks(page)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        *(f"release_0_1/manual/{name}.md" for name in ("cli", "own-problem", "sweeps")),
        *(f"release_0_2/manual/{name}.md" for name in ("cli", "comparing", "street")),
    ],
)
def test_the_commands_on_a_page_run(page, monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(stopwatch, "now", lambda: next(readings) / 1000)
    page = ROOT / "tests" / page
    commands = commands_on(page)
    assert commands
    write_what_the_pages_take_as_given(page)
    for command in commands:
        # The last of two values counts. It cuts short the planners that use all the time that they get.
        brief = ["--time-limit", "3"] if command[0] in ("compare", "frontier", "plan") else []
        few = ["--instances", "tcl-10", "--seeds", "1"] if "--instances" in command else []
        assert main([*command, *brief, *few]) == 0, command


def commands_new_in_0_3(name):
    earlier = commands_on(ROOT / "tests/release_0_2/manual" / name)
    return [command for command in commands_on(RELEASE_0_3 / "manual" / name) if command not in earlier]


@pytest.mark.slow
def test_the_plotting_commands_of_0_3_run():
    for command in commands_new_in_0_3("cli.md"):
        assert main([*command, "--agents", "3", "--horizon", "4"]) == 0, command
    assert Path("compare.png").exists()
    assert Path("frontier.png").exists()


@pytest.mark.slow
def test_the_calibrating_command_of_0_3_runs():
    times = [datetime(2016, 1, 1) + timedelta(minutes=15 * quarter) for quarter in range(60 * 96)]
    rows = [(time, 20 + time.day, 22, 22) for time in times]
    files.write_csv("year.csv", ["time", "transformer", "feeder 0", "feeder 1"], rows)
    (command,) = commands_new_in_0_3("street.md")
    assert main([*command, "--agents", "8", "--horizon", "16"]) == 0
    assert files.load_plan("night.plan").calibration.days >= 19


@pytest.mark.slow
def test_the_benchmark_command_of_0_3_runs():
    with skipped_without_torch():
        from stable_baselines3 import PPO
    PPO("MlpPolicy", gym.make("mmdp_gym/Problem-v0", problem="tcl-10", observation="flat")).save("model.zip")
    (command,) = commands_new_in_0_3("comparing.md")
    briefly = [word.replace("ppo-lagrangian", "ppo-lagrangian:steps=2000") for word in command]
    assert main([*briefly, "--seeds", "1"]) == 0
    assert Path("risk.pdf").exists()
    assert Path("learning.pdf").exists()


def field_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in field_paths(item, prefix)}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in {prefix + key, *field_paths(item, f"{prefix}{key}.")}}
    return set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_commands_print_every_json_field(release, capsys):
    for command, fields in json.loads((release / "json_fields.json").read_text()).items():
        assert main([*command.split(), "--json"]) == 0
        assert set(fields.split()) - field_paths(json.loads(capsys.readouterr().out)) == set(), command


def pumps():
    transitions = [[[0.7, 0.3], [1.0, 0.0]], [[0.0, 1.0], [0.9, 0.1]]]
    names = {"name": "pump", "state_names": ["dry", "flooded"]}
    return [AgentModel(transitions, [[0, 0], [-1, -1]], [[[0, 0], [1, 2]]] * 2, **names)] * 3


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_pickled_plan_loads_with_its_problem(release):
    plan = pickle.loads((release / "plan.pickle").read_bytes())
    assert plan.problem == Problem(pumps(), 4, [Instantaneous("canal", 1), Budget("diesel", 3)])
    assert (type(plan), type(plan.policies), plan.status) == (Plan, Policies, Status.OPTIMAL)
    assert plan.expected_value == pytest.approx(-2.484)  # as the release computed it


def test_a_pickled_problem_keeps_its_days_and_the_length_of_a_step():
    problem = pickle.loads((RELEASE_0_3 / "problem.pickle").read_bytes())
    canal = Uncertain("canal", [[1 + day % 3] * 4 for day in range(60)])
    assert problem == Problem(pumps(), 4, [canal, Budget("diesel", 8)])
    assert problem.step_length == timedelta(minutes=15)


# The figures and words that release 0.3 gave for each plan in its pickle.
SHOWN_BY_0_3 = json.loads((RELEASE_0_3 / "plans.json").read_text())


def check_shows_the_same(plan, name):
    shown = SHOWN_BY_0_3[name]
    (row,) = mmdp_gym.compare(plan.problem, {name: plan}, episodes=10).rows
    assert row["promise"] == shown["promise"]
    assert plan.note == shown["note"]
    assert plan.expected_value == pytest.approx(shown["value"])
    assert mmdp_gym.exact_risk(plan).any_violation_bound == pytest.approx(shown["risk"])


@pytest.mark.parametrize("name", SHOWN_BY_0_3)
def test_a_pickled_plan_shows_what_it_did_also_once_saved(name):
    plan = pickle.loads((RELEASE_0_3 / "plans.pickle").read_bytes())[name]
    check_shows_the_same(plan, name)
    plan.save("again.plan")
    check_shows_the_same(files.load_plan("again.plan"), name)


def test_a_calibrated_plan_keeps_its_evidence():
    pickled = pickle.loads((RELEASE_0_3 / "plans.pickle").read_bytes())["calibrated"]
    saved = files.load_plan(RELEASE_0_3 / "calibrated.plan")
    check_shows_the_same(saved, "calibrated")
    assert saved.calibration == pickled.calibration
    assert saved.calibration.days == 30
    assert saved.calibration.overloads == pytest.approx(0.014267779)
    assert saved.calibration.margin == "a reserve of 0.835 of canal, 1.22 of diesel"
