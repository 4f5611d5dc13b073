import csv
import random
from collections import defaultdict

import numpy as np
import pytest

from mmdp_gym import InputError, Plan, Problem, Status, load_plan
from mmdp_gym.files import atomic, export_policy, write_csv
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
