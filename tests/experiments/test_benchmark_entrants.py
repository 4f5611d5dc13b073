"""`mmdp_gym.benchmark`, and which results it and the commands may reuse."""

import signal
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium import wrappers

from mmdp_gym import InputError, benchmark, evaluate
from mmdp_gym.cli import main
from mmdp_gym.envs import make_problem
from mmdp_gym.experiments.benchmark.runs import benchmark_cells
from mmdp_gym.experiments.benchmark.tasks import select
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.sweep import execution
from mmdp_gym.planners import Arbiter, Dynamic, Random, Unconstrained
from process_support import read_csv

READS_A_FILE = """
from pathlib import Path
from mmdp_gym.planners import Planner

choice = int(Path("choice.txt").read_text())
policy = lambda observation: [choice] * 8

class Fixed(Planner):
    makes_plan = False

    def _plan(self, problem, clock):
        return policy
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_objects_are_scored_by_the_instances_alpha():
    plan = Unconstrained().plan(make_problem("lottery-8"))
    entrants = {"planner": Dynamic(0.5), "plan": plan, "idle": lambda _: [0] * 8, "broken": lambda _: 1 / 0}
    result = benchmark(entrants, "lottery-8", seeds=2, episodes=800)
    assert [(row["planner"], row["seed"]) for row in result.rows] == [(x, seed) for x in entrants for seed in (0, 1)]
    assert [row["verdict"] for row in result.results] == ["within alpha", "over alpha", "within alpha", "failed"]
    assert result.rows[0]["value"] == pytest.approx(Dynamic(0.005).plan(plan.problem).expected_value)
    assert str(result).count("broken: failed: ZeroDivisionError") == 1
    assert result.plot().axes[0].get_title() == "lottery-8"
    assert list(Path().iterdir()) == []


def test_what_was_made_for_other_shapes_does_not_apply():
    plan = Random().plan(problem := make_problem("lottery-8"))
    entrants = {"plan": plan, "policy": plan.as_policy(), "arbiter": Arbiter().plan(problem)}
    rows = benchmark(entrants, "lottery", 1, episodes=5).rows
    assert [row["status"] == "not applicable" for row in rows] == [False] * 3 + [True] * 3


def test_an_object_is_never_taken_for_the_one_that_had_its_label():
    def risk(choice):
        result = benchmark({"mine": lambda _: [choice] * 8}, ["lottery-8"], 1, episodes=5, output="runs.csv")
        return result.rows[0]["risk"]

    assert (risk(0), risk(1), read_csv("runs.csv")[0]["risk"]) == (0, 1, "1.0")


def test_ctrl_c_keeps_the_finished_runs():
    entrants = {"first": Random(), "second": lambda _: signal.raise_signal(signal.SIGINT), "third": Random()}
    result = benchmark(entrants, "lottery-8", 1, episodes=5)
    assert ([row["planner"] for row in result.rows], "interrupted" in str(result)) == (["first"], True)


def test_the_command_says_what_it_kept_after_ctrl_c(capfd, monkeypatch):
    line = ["benchmark", "--instances", "lottery-8", "--planners", "random", "--episodes", "5", "--seeds"]
    assert main([*line, "1"]) == 0
    capfd.readouterr()
    monkeypatch.setattr(execution, "_run_locally", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main([*line, "2"]) == 130
    out, err = capfd.readouterr()
    assert (out, "1 of 2 cells kept; run it again to resume" in err) == ("", True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([Random()],), "must be a dict"),
        (({"a": Random},), "is a class"),
        (({"a": "model.zip"},), "model.zip: no such file"),
        (({"a": Random()}, "tcl-11"), "did you mean"),
        (({"a": Random()}, []), "instances is empty"),
        (({"a": Random()}, None, 0), "seeds"),
        (({"a": Random()}, None, []), "seeds must list"),
        (({"a": Random()}, None, [4, 5, 4]), "lists 4 twice"),
        (({"a": Random()}, [make_problem("lottery")]), "in a dict"),
        (({"a": Random()}, {"mine": 3}), "the instance 'mine': expected a Problem"),
        (({"a": {("tcl-11", 0): Random()}}, "tcl-10"), r"nothing for any run.*\('tcl-10', 0\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        benchmark(*arguments)


@pytest.mark.slow
def test_code_that_reads_a_file_runs_again_or_is_reused_aloud(capfd):
    def risks(choice, *more):
        Path("choice.txt").write_text(str(choice))
        line = "benchmark --instances lottery-8 --seeds 1 --episodes 5 --jobs 1 --planners mine.py:policy,mine.py:Fixed"
        assert main([*line.split(), *more]) == 0
        return [row["risk"] for row in read_csv("benchmark.csv")], "not watched" in capfd.readouterr().err

    Path("mine.py").write_text(READS_A_FILE)
    assert risks(0) == (["0.0", "0.0"], False)
    assert risks(1) == (["1.0", "0.0"], True)
    assert risks(1, "--fresh") == (["1.0", "1.0"], False)


@pytest.mark.slow
def test_a_saved_model_counts_by_its_content():
    sb3 = pytest.importorskip("stable_baselines3")
    env = gym.make("mmdp_gym/Problem-v0", problem="tcl-10", observation="flat")
    model, keys = sb3.PPO("MlpPolicy", env, seed=0), set()
    for bias in (0, 9):
        model.policy.action_net.bias.data[0] = bias
        model.num_timesteps = 7
        model.save("model.zip")
        keys |= {benchmark_cells(select("tcl-10"), {"mine": "model.zip"}, [0], Settings())[0].key for _ in range(2)}
    assert len(keys) == 2
    (row,) = benchmark({"mine": "model.zip"}, "tcl-10", 1, episodes=20).rows
    assert row["value"] == pytest.approx(evaluate(model, env.unwrapped.problem, 20).mean_return)
    assert row["training_steps"] == 7 * 10
    Path("model.zip").write_bytes(Path("model.zip").read_bytes()[:999])
    with pytest.raises(InputError, match=r"model\.zip: cannot be loaded as a Stable-Baselines3 model"):
        benchmark({"mine": "model.zip"})


def test_a_model_brings_its_observation_wrappers():
    sb3 = pytest.importorskip("stable_baselines3")
    flat = gym.make("mmdp_gym/Problem-v0", problem="lottery-8", observation="flat")
    model = sb3.PPO("MlpPolicy", wrappers.FlattenObservation(wrappers.FrameStackObservation(flat, 2)), seed=0)
    own, other = benchmark({"mine": model}, ["lottery-8", "tcl-10"], 1, episodes=30).rows
    assert (own["status"], own["verdict"], other["status"]) == ("measured", "over alpha", "not applicable")
