"""MILP and LDDGAPS when they are cut short, and the process that HiGHS runs in."""

import multiprocessing
import signal
import subprocess
import sys

import pytest

from mmdp_gym import AgentModel, Instantaneous, NoPlanError, Problem, Status, evaluate
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, MILP
from mmdp_gym.planners.preallocation import mip_backend, prices
from mmdp_gym.runtime import processes, progress

both = pytest.mark.parametrize("planner", [MILP, LDDGAPS])

# Only HiGHS can prove this optimum of 10. There is no main guard.
SCRIPT = """
from mmdp_gym import AgentModel, Instantaneous, Problem
from mmdp_gym.planners import MILP

agents = [AgentModel([[[1], [1]]], [[0, value]], [[0, size]]) for value, size in ((7.5, 5), (5, 4), (5, 4))]
plan = MILP().plan(Problem(agents, 1, [Instantaneous("space", 8)]))
print(plan.status, plan.expected_value)
"""


def run_script():
    namespace = {}
    exec(SCRIPT, namespace)
    return namespace["plan"]


def assert_safe(plan):
    assert evaluate(plan, plan.problem, episodes=1000, seed=0).any_violation_frequency == 0
    assert plan.expected_value < plan.bound < float("inf")


@both
def test_no_time_at_all_still_gives_a_safe_plan(planner):
    plan = planner(time_limit=0).plan(make_problem("tcl", n_agents=10))
    assert plan.status is Status.TIME_LIMIT
    assert_safe(plan)


@both
def test_running_out_of_time_is_not_called_infeasible(planner):
    either = AgentModel([[[1], [1]]], [[0, 0]], [[[1, 0], [0, 1]]])
    problem = Problem([either], 1, [Instantaneous("gas", 1), Instantaneous("oil", 1)])
    with pytest.raises(NoPlanError, match="time limit"):
        planner(time_limit=0).plan(problem)


@both
def test_ctrl_c_returns_the_best_plan_so_far(planner):
    def interrupt(message, _):
        if message.startswith("iteration 3,"):
            signal.raise_signal(signal.SIGINT)

    with progress.listening(interrupt):
        plan = planner().plan(make_problem("tcl", n_agents=10))
    assert plan.status is Status.INTERRUPTED
    assert plan.expected_value == pytest.approx(max(entry.value for entry in plan.history))
    assert_safe(plan)


def test_ctrl_c_ends_a_solver_that_answers_to_nothing(monkeypatch):
    children, solve = [], mip_backend.Worker.solve

    def interrupted(self, job):
        for update in solve(self, job):
            children.append(self._child)
            signal.raise_signal(signal.SIGINT)
            yield update

    monkeypatch.setattr(prices, "_STAGES", 0)
    monkeypatch.setattr(processes, "_START", "import time; time.sleep(3600)")
    monkeypatch.setattr(mip_backend.Worker, "solve", interrupted)
    plan = MILP().plan(make_problem("tcl", n_agents=10))
    assert plan.status is Status.INTERRUPTED
    assert not children[0].alive
    assert_safe(plan)


def test_a_solver_that_dies_costs_only_the_proof(monkeypatch):
    monkeypatch.setattr(processes, "_START", "raise SystemExit(7)")
    plan = run_script()
    assert (plan.status, plan.expected_value) == (Status.CONVERGED, 10)
    assert plan.note == "HiGHS failed: its process ended with exit code 7"


def test_nothing_that_the_solver_prints_gets_out(monkeypatch, capfd):
    loud = "import highspy; run = highspy.Highs.run\n"
    loud += "highspy.Highs.run = lambda self: (self.setOptionValue('output_flag', True), run(self))\n"
    monkeypatch.setattr(processes, "_START", loud + processes._START)
    assert run_script().status is Status.OPTIMAL
    assert capfd.readouterr() == ("optimal 10.0\n", "")


def test_a_script_needs_no_main_guard_and_may_shadow_a_module(tmp_path):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts" / "main.py").write_text(SCRIPT)
    (tmp_path / "highspy.py").write_text("raise SystemExit(1)")
    result = subprocess.run([sys.executable, "scripts/main.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("optimal 10.0\n", "")


def test_milp_runs_inside_a_daemonic_process(capfd):
    process = multiprocessing.get_context("spawn").Process(target=exec, args=(SCRIPT, {}), daemon=True)
    process.start()
    process.join()
    assert capfd.readouterr().out == "optimal 10.0\n"
