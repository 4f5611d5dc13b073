"""Planning away from the main thread of the first process. Each script must get the values that this process gets."""

import json
import subprocess
import sys

import pytest

from process_support import PATIENCE, python_process

# The rollouts are large enough to be shared among threads.
WORK = """
import json, mmdp_gym
def work():
    from mmdp_gym.envs import make_problem
    from mmdp_gym.planners import MILP, ColumnGeneration, Direct  # late, as `mmdp_gym.compare` would
    problem = make_problem("charging", n_agents=3, horizon=4)
    plans = [planner.plan(problem) for planner in (ColumnGeneration(), Direct(), MILP())]
    return [plan.expected_value for plan in plans] + [mmdp_gym.evaluate(plans[0], episodes=100_000).mean_return]
"""
AFTER_A_FORK = f"""
import highspy, multiprocessing
solver = highspy.Highs()
solver.silent()
solver.setOptionValue("threads", 2)  # on a small machine it would start none
solver.run()
work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(json.dumps(pool.apply_async(work).get({PATIENCE})))
"""
AFTER_THE_MAIN_THREAD = """
import threading
threading.Thread(target=lambda: (threading.main_thread().join(), print(json.dumps(work())))).start()
"""


@pytest.fixture(scope="module")
def expected():
    names = {}
    exec(WORK, names)
    return names["work"]()


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(AFTER_A_FORK, marks=pytest.mark.skipif(sys.platform != "linux", reason="forking is for Linux")),
        AFTER_THE_MAIN_THREAD,
    ],
    ids=["in a forked worker", "in a thread that outlives the main one"],
)
def test_planning_works(script, expected, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    with python_process("-c", WORK + script, stdout=subprocess.PIPE) as process:
        assert json.loads(process.communicate(timeout=3 * PATIENCE)[0]) == pytest.approx(expected)
