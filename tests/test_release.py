"""Programs that were written against release 0.1 still work.

release_0_1/ holds its examples and the code blocks of its manual, unchanged, and what it wrote: a pickle, and the
fields that its commands printed as JSON. Never edit them. Code that test_docs.py runs anyway is not run again.
"""

import json
import pickle
import shlex
import shutil

import pytest

from manual_support import blocks, run_page, run_script
from mmdp_gym import AgentModel, Budget, Instantaneous, Plan, Policies, Problem, Status
from mmdp_gym.cli import main
from support import ROOT

RELEASE = ROOT / "tests" / "release_0_1"
SLOW = {"planners.md", "rl.md", "plan_and_evaluate.py", "train_and_compare.py"}


def cases(paths):
    return [pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name in SLOW)) for path in sorted(paths)]


def is_in_todays_manual(page):
    today = ROOT / page.name if page.name == "README.md" else ROOT / "docs" / page.name
    return blocks(page) == (blocks(today) if today.exists() else [])[: len(blocks(page))]


def is_among_todays_examples(script):
    """With the data files that it names."""
    files = [path for path in script.parent.iterdir() if path == script or path.name in script.read_text()]
    twins = {path: ROOT / "examples" / path.name for path in files}
    return all(twin.exists() and twin.read_bytes() == path.read_bytes() for path, twin in twins.items())


@pytest.fixture(autouse=True)
def folder_with_the_examples(tmp_path, monkeypatch):
    shutil.copytree(RELEASE / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", cases(page for page in RELEASE.glob("manual/*.md") if not is_in_todays_manual(page)))
def test_the_code_on_a_page_runs(page):
    run_page(page)


@pytest.mark.parametrize(
    "script", cases(script for script in RELEASE.glob("examples/*.py") if not is_among_todays_examples(script))
)
def test_an_example_runs(script, capsys):
    run_script(script)
    assert capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("page", ["cli.md", "own-problem.md", "sweeps.md"])
def test_the_commands_on_a_page_run(page):
    lines = (RELEASE / "manual" / page).read_text(encoding="utf-8").splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("mmdp-gym ") and "--scheduler" not in line]
    assert commands
    assert main(["plan", "tcl", "--planner", "cg", "-o", "tcl.plan"]) == 0  # the page takes it as given
    for command in commands:
        # The last of two values counts. It cuts short the planners that use all the time that they get.
        brief = ["--time-limit", "3"] if command[0] in ("compare", "frontier", "plan") else []
        assert main([*command, *brief]) == 0, command


def field_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in field_paths(item, prefix)}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in {prefix + key, *field_paths(item, f"{prefix}{key}.")}}
    return set()


def test_the_commands_print_every_json_field(capsys):
    for command, fields in json.loads((RELEASE / "json_fields.json").read_text()).items():
        assert main([*command.split(), "--json"]) == 0
        assert set(fields.split()) - field_paths(json.loads(capsys.readouterr().out)) == set(), command


def test_a_pickled_plan_loads_with_its_problem():
    plan = pickle.loads((RELEASE / "plan.pickle").read_bytes())
    transitions = [[[0.7, 0.3], [1.0, 0.0]], [[0.0, 1.0], [0.9, 0.1]]]
    names = {"name": "pump", "state_names": ["dry", "flooded"]}
    pump = AgentModel(transitions, [[0, 0], [-1, -1]], [[[0, 0], [1, 2]]] * 2, **names)
    assert plan.problem == Problem([pump] * 3, 4, [Instantaneous("canal", 1), Budget("diesel", 3)])
    assert (type(plan), type(plan.policies), plan.status) == (Plan, Policies, Status.OPTIMAL)
    assert plan.expected_value == pytest.approx(-2.484)  # as the release computed it
