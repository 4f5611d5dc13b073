import csv
import errno
import itertools
import os
import random
import signal
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Plan, Problem, Status, load_plan
from mmdp_gym.files import atomic, export_policies, export_policy, write_csv
from mmdp_gym.plans.policies import Mixture, Policies
from support import ROOT, dense, random_problem


def read_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+x", "-x", "@SUM(A1)", " =1", "\tx", "\uff1d1"]
    write_csv(
        tmp_path / "t.csv", ["=name", "value"], [(name, np.float64(-0.1) - 0.2) for name in [*names, 'a,"é"\n=b']]
    )
    rows = read_rows(tmp_path / "t.csv")
    assert [row["'=name"] for row in rows] == ["'" + name for name in names] + ['a,"é"\n=b']
    assert {float(row["value"]) for row in rows} == {-0.1 - 0.2}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(failure, write, tmp_path):
    def rows():
        yield from [[1]] * 10_000
        raise failure

    path = write("old")
    with pytest.raises(InputError if failure is OSError else failure):
        write_csv(path, ["a"], rows())
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_writing_follows_a_link_and_keeps_permissions(write, tmp_path):
    target, link = write("old"), tmp_path / "link"
    target.chmod(0o600)
    link.symlink_to(target)
    atomic.write_text(link, "new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*file: its folder does not exist"):
        atomic.write_text(tmp_path / "missing/file", "")
    with pytest.raises(InputError, match="cannot write"):
        atomic.write_text(tmp_path, "")


def device(path, rng):
    """Runs an exported table with the standard library alone. Each call of the result starts an episode."""
    weights, choices = {}, defaultdict(dict)
    for row in read_rows(path):
        weights[row["table"]] = float(row["weight"])
        choices[row["table"], int(row["step"]), int(row["state"])][int(row["action"])] = float(row["probability"])

    def draw(chances):
        return rng.choices(list(chances), list(chances.values()))[0]

    return lambda: lambda step, state, table=draw(weights): draw(choices[table, step, state])  # noqa: B008


@pytest.mark.parametrize("randomised", [False, True])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_device_earns_the_plan_s_value_and_takes_no_forbidden_action(seed, randomised, tmp_path):
    team, rng = random_problem(seed), np.random.default_rng(seed)
    agent, horizon = team.types[0], team.horizon
    shape = 3, horizon, agent.n_states
    tables = (
        rng.dirichlet(np.full(agent.n_actions, 0.5), shape) if randomised else rng.integers(agent.n_actions, size=shape)
    )
    policies = Policies.from_mixtures(
        Problem([agent], horizon, team.resources), [0], [Mixture(np.array([0.8, 0.0, 0.2]), tables)]
    )
    plan = Plan(policies, "by hand", Status.OPTIMAL)
    export_policy(plan, 0, tmp_path / "policy.csv")

    draws = random.Random(seed)
    start_episode, states = device(tmp_path / "policy.csv", draws), range(agent.n_states)
    transitions, rewards, _, allowed = dense(agent, horizon)
    returns = np.zeros(5000)
    for episode in range(len(returns)):
        act, (state,) = start_episode(), draws.choices(states, agent.initial_distribution)
        for step in range(horizon):
            action = act(step, state)
            assert allowed[step, state, action]
            returns[episode] += rewards[step, state, action]
            (state,) = draws.choices(states, transitions[step, state, action])
    assert returns.mean() == pytest.approx(plan.expected_value, abs=4 * returns.std() / len(returns) ** 0.5)


def test_the_export_is_of_the_agent_asked_for_with_its_names(tmp_path):
    plan, path = load_plan(ROOT / "tests/fixtures/pumps-v1.plan"), tmp_path / "policy.csv"
    export_policy(plan, 2, path)
    assert path.read_text().splitlines()[-1] == "1,0.75,2,1,1,1.0,wet,run"
    export_policy(plan, 1, path)
    assert path.read_text().splitlines()[-1] == "0,1.0,2,2,0,1.0,,"
    with pytest.raises(InputError, match="cannot export agent 3"):
        export_policy(plan, 3, path)


def test_an_agent_is_exported_by_a_name_that_is_its_alone(tmp_path):
    plan, path = load_plan(ROOT / "tests/fixtures/batteries-v2.plan"), tmp_path / "policy.csv"
    export_policy(plan, "south", path, first_step=10)
    assert path.read_text().splitlines()[-1] == "0,1.0,11,1,1,1.0,full,give"
    with pytest.raises(InputError, match=r"2 agents are named 'north'; give a number of \[0, 1\]"):
        export_policy(plan, "north", path)
    with pytest.raises(InputError, match="no agent is named 'suoth'; did you mean 'south'"):
        export_policy(plan, "suoth", path)


def test_exporting_all_gives_each_agent_its_whole_mixture(tmp_path):
    plan = load_plan(ROOT / "tests/fixtures/pumps-v1.plan")
    export_policies(plan, tmp_path / "all.csv")
    export_policies(plan, folder := tmp_path / "policies")
    together = read_rows(tmp_path / "all.csv")
    assert sorted(path.name for path in folder.iterdir()) == ["0-pump.csv", "1.csv", "2-pump.csv"]
    for agent, (name, path) in enumerate(zip(["pump", "", "pump"], sorted(folder.iterdir()), strict=True)):
        export_policy(plan, agent, alone := tmp_path / "alone.csv")
        assert path.read_bytes() == alone.read_bytes()
        labelled = [{"agent": str(agent), "agent_name": name} | row for row in read_rows(alone)]
        assert [row for row in together if row["agent"] == str(agent)] == labelled
    assert {row["weight"] for row in together if row["agent"] == "2"} == {"0.25", "0.75"}


def test_names_stay_in_the_folder_and_no_other_plan_s_policy_is_left_among_them(tmp_path):
    agent = AgentModel([[[1.0]]], [[0]], [[0]], name='../a,"b"\n')
    plan = Plan(Policies.uniform(Problem([agent], 1, [Budget("oil", 1)])), "random", Status.CONVERGED)
    export_policies(plan, tmp_path / "all.csv")
    assert [row["agent_name"] for row in read_rows(tmp_path / "all.csv")] == [agent.name]
    for _ in range(2):
        export_policies(plan, folder := tmp_path / "policies")
    with pytest.raises(InputError, match=r"it holds 0-a-b\.csv, which is of no agent in this plan"):
        export_policies(load_plan(ROOT / "tests/fixtures/pumps-v1.plan"), folder)
    assert [path.name for path in folder.iterdir()] == ["0-a-b.csv"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def press_ctrl_c(times):
    for _ in range(times):
        signal.raise_signal(signal.SIGINT)


@pytest.fixture
def exported(tmp_path):
    """A plan, a folder with an older export and a file of the user's, and what it holds before and after an export."""
    plan, folder = load_plan(ROOT / "tests/fixtures/pumps-v1.plan"), tmp_path / "policies"
    export_policies(plan, folder)
    (folder / "notes.txt").write_text("mine")
    new = contents(folder)
    export_policies(plan, folder, first_step=5)
    (folder / "1.csv").unlink()
    return plan, folder, contents(folder), new


# Three files are written; then two old ones move away, and the three new ones move in.
@pytest.mark.parametrize(
    ("owner", "function", "call"), [*((os, "fsync", n) for n in range(3)), *((Path, "replace", n) for n in range(5))]
)
@pytest.mark.parametrize("presses", [0, 1, 2], ids=["full disk", "Ctrl-C", "Ctrl-C twice"])
def test_a_stopped_export_leaves_one_whole_plan(exported, monkeypatch, owner, function, call, presses):
    plan, folder, old, new = exported
    calls, original = itertools.count(), getattr(owner, function)

    def stopping(*arguments):
        if next(calls) == call:
            press_ctrl_c(presses) if presses else fill_the_disk()
        return original(*arguments)

    monkeypatch.setattr(owner, function, stopping)
    with pytest.raises(KeyboardInterrupt) if presses else pytest.raises(InputError, match="No space left"):
        export_policies(plan, folder)
    assert contents(folder) == (new if (function, presses) == ("replace", 1) else old)


def test_the_folder_never_holds_two_plans_at_once(exported, monkeypatch):
    """That is what a process leaves if it is killed."""
    plan, folder, old, new = exported
    seen, replace = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), seen.append(contents(folder))))
    export_policies(plan, folder)
    assert len(seen) == 5
    for files in seen:
        visible = {(name, content) for name, content in files.items() if not name.startswith(".")}
        assert visible <= old.items() or visible <= new.items()
    assert contents(folder) == new


def test_a_folder_in_the_place_of_a_policy_is_left_alone(exported):
    plan, folder, old, _ = exported
    (folder / "1.csv").mkdir()
    with pytest.raises(InputError, match=r"1\.csv: it is not a plain file"):
        export_policies(plan, folder)
    (folder / "1.csv").rmdir()
    assert contents(folder) == old
