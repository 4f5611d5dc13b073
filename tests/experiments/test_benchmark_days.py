"""The suite mmdp-days, and instances of the user's own. Two lamps each earn their worth when they burn."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, InputError, Instance, Instantaneous, Problem, benchmark
from mmdp_gym.cli import main
from mmdp_gym.envs import Lottery
from mmdp_gym.experiments.benchmark import day_suite, tasks
from mmdp_gym.experiments.benchmark.foresight import value_with_foresight
from mmdp_gym.experiments.benchmark.runs import benchmark_cells
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.planners import Dynamic, LeastUse, Planner, Random, Unconstrained
from process_support import read_csv


def day(limit, worth=1):
    return Problem([AgentModel(np.ones((1, 2, 1)), [[0, worth]], [[0, 1]])] * 2, 1, [Instantaneous("power", limit)])


TRAINING = [day(2), day(1)] * 20
TEST = [day(2, worth=3), day(1), day(1.5, worth=2)]
LAMPS = Instance(day(2), joint=True, days=TRAINING, test_days=TEST)


@dataclass(frozen=True)
class Recording(Planner):
    days: object = None
    steps: int = 1
    seen: list = field(default_factory=list)

    def _plan(self, problem, clock):
        self.seen.append((problem, self.days, self.steps))
        return LeastUse().plan(problem)


def test_entrants_learn_on_the_training_days_and_are_scored_on_the_test_days():
    recording = Recording()
    entrants = {"as it is": Dynamic(), "one": lambda _: [1, 0], "recording": recording}
    bold, one, least = benchmark(entrants, {"lamps": LAMPS}, [7], episodes=1000).rows
    assert one["best_known"] == pytest.approx((2 * 3 + 1 + 1.5 * 2) / 3)
    assert (bold["verdict"], bold["risk"]) == ("over alpha", pytest.approx(2 / 3))
    assert (one["value"], one["score"], least["score"], one["seed"]) == pytest.approx(
        (2, 60, 0, 7), rel=0.05
    )  # 4 standard errors
    ((problem, days, _),) = recording.seen
    assert (problem, list(days), recording.days) == (LAMPS.problem, TRAINING, None)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_model_that_trained_on_days_is_scored_on_the_test_days_through_its_wrappers(flipped):
    sb3 = pytest.importorskip("stable_baselines3")
    env = gym.make("mmdp_gym/Problem-v0", problem=day(2), days=TRAINING)
    if flipped:
        env = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    model = sb3.PPO("MultiInputPolicy", env, seed=0)
    model.policy.action_net.bias.data[int(not flipped) :: 2] = 99  # both lamps always burn
    model.num_timesteps = 60
    instance = Instance(day(2), days=TRAINING, test_days=[day(2, worth=3)] * 2)
    (row,) = benchmark({"mine": model}, {"lamps": instance}, 1, episodes=80, steps=100).rows
    assert (row["value"], row["score"], row["training_steps"], row["overran"]) == pytest.approx((6, 100, 120, True))


def test_calibrate_enters_as_itself_or_by_name_and_gets_the_instances_terms():
    entrants = {"function": mmdp_gym.calibrate, "text": "calibrate:planner=dynamic:confidence=0.9"}
    cells = benchmark_cells(tasks.select("tcl-wind"), entrants, [4], Settings())
    default, chosen = (cell.entrant.planner for cell in cells)
    assert (default.name, default.alpha, default.seed, default.confidence) == ("calibrate", 0.05, 4, None)
    assert (chosen.planner.name, chosen.confidence) == ("dynamic", 0.9)


def test_a_day_that_nothing_can_save_counts_with_the_plan_of_least_use():
    assert value_with_foresight(mmdp_gym.Days([day(-1), day(1, worth=4)], [3, 1])) == pytest.approx(1)


def test_problems_domains_and_our_instances_go_together():
    instances = {
        "problem": day(1),
        "domain": Lottery(n_agents=2),
        "ours": "lottery-8",
        "own": Instance(day(2), reference=8),
    }
    rows = benchmark({"all": Unconstrained()}, instances, [3], alpha=0.3, episodes=1).rows
    assert [(row["instance"], row["alpha"], row["verdict"]) for row in rows] == [
        ("problem", 0.3, "over alpha"),
        ("domain", 0.3, "within alpha"),
        ("ours", 0.005, "over alpha"),
        ("own", 0.05, "within alpha"),
    ]
    assert rows[-1]["score"] == 25


def test_each_instance_and_seed_may_have_a_policy_of_its_own():
    both, one = (lambda _: [1, 1]), (lambda _: [1, 0])
    policies = {("a", 5): both, ("a", 9): one, "b": {9: both}}
    result = benchmark({"mine": policies}, {"a": day(2), "b": day(2, worth=3)}, [5, 9], episodes=100)
    assert result.score_matrices()["mine"] == pytest.approx(np.array([[100, 0], [50, 100]]))
    assert "not applicable: nothing was given for b with seed 5" in str(result)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Instance(day(1), days=[Lottery().build()]), "days: .*other shapes"),
        (lambda: Instance(Lottery()), "domain.build"),
        (lambda: Instance(day(1), reference=np.inf), "finite"),
        (lambda: benchmark({"a": Random()}, {"x": Instance(day(1), days=TRAINING)}), "no test_days"),
        (lambda: benchmark({"a": Random()}, "tcl-10", alpha=0.1), "brings its own"),
        (lambda: benchmark({"a": Random()}, "tcl-10", suite="mmdp-days"), "unknown instance"),
        (lambda: benchmark({"a": Random()}, suite="mmdp-day"), "mmdp-days"),
        (lambda: benchmark({"a": "calibrate:planner=cg"}, "tcl-wind"), "planner to calibrate"),
    ],
)
def test_terms_that_cannot_hold_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_a_suite_gives_out_its_training_days_and_never_its_test_days():
    instances = mmdp_gym.load_suite("mmdp-days")
    assert list(instances) == [task.name for task in tasks.select(None, "mmdp-days")]
    assert {(len(each.days), each.test_days, each.alpha, each.joint) for each in instances.values()} == {
        (100, None, 0.05, True)
    }
    recording = Recording()
    (row,) = benchmark({"mine": recording}, "charging-growth", 1, episodes=1).rows
    ((_, days, steps),) = recording.seen
    assert (list(days), steps) == (list(instances["charging-growth"].days), 1)
    test_limits = {each.limits.tobytes() for each in day_suite.INSTANCES["charging-growth"].test()}
    assert not test_limits & {each.limits.tobytes() for each in days}
    assert (row["suite"], row["verdict"], row["steps"]) == ("mmdp-days", "within alpha", 10_000_000)


@pytest.mark.slow
@pytest.mark.parametrize("task", tasks.tasks_of("mmdp-days"), ids=lambda task: task.name)
def test_a_reference_is_still_that_of_its_test_days(task):
    assert value_with_foresight(task.days.test()) == pytest.approx(task.reference, rel=1e-5)


@pytest.mark.slow
def test_the_command_takes_own_days_and_a_plan_for_each_seed_and_writes_what_a_paper_needs(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    day(2).save("lamps.problem")
    for folder, days in (("past", TRAINING), ("new", TEST)):
        Path(folder).mkdir()
        for number, problem in enumerate(days):
            problem.save(f"{folder}/{number:02}.problem")
    LeastUse().plan(day(2)).save("5.plan")
    Unconstrained().plan(day(2)).save("9.plan")
    line = (
        "benchmark --instances lamps.problem --days past --test-days new --joint --seeds 5,9 --jobs 1 --episodes 30 "
        "--planners {seed}.plan,calibrate:planner=dynamic --latex t.tex --markdown t.md --matrices m.json"
    )
    assert main([*line.split(), "--profiles", "p.svg"]) == 0
    rows = read_csv("benchmark.csv")
    assert [row["verdict"] for row in rows] == ["within alpha", "over alpha", "within alpha", "within alpha"]
    assert rows[-1]["promise"] == "within alpha on new days"
    matrices = json.loads(Path("m.json").read_text())
    assert matrices["scores"]["calibrate:planner=dynamic"] == [[float(row["score"])] for row in rows[2:]]
    assert r"\{seed\}.plan" in Path("t.tex").read_text()
    assert "| lamps.problem | 0.0 ± 0.0 (a) |" in Path("t.md").read_text(encoding="utf-8")
    assert Path("p.svg").stat().st_size > 0
    capfd.readouterr()
    assert main(line.split()) == 0
    assert "4 of 4 cells already done" in capfd.readouterr().err
    day(0).save("new/00.problem")
    assert main(line.replace(",calibrate:planner=dynamic", "").split()) == 0
    assert read_csv("benchmark.csv")[1]["risk"] == "1.0"
