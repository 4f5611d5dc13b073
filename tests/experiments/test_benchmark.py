from runpy import run_path

import pytest

from mmdp_gym.envs import DOMAINS
from mmdp_gym.experiments.benchmark import scoring, suite, tasks
from mmdp_gym.experiments.benchmark.runs import benchmark_cells
from mmdp_gym.experiments.specs import Settings
from support import ROOT

SCRIPT = run_path(str(ROOT / "benchmarks" / "suite_references.py"))


@pytest.mark.parametrize("instance", suite.INSTANCES, ids=lambda instance: instance.name)
def test_an_instance_is_still_the_one_that_its_reference_holds_for(instance):
    reference = suite.read_references()[instance.name]
    signature = SCRIPT["signature_of"](instance.source().build())
    assert signature == pytest.approx(reference.signature, rel=SCRIPT["SIGNATURE_TOLERANCE"])
    assert reference.best_known <= reference.bound
    for command in (reference.best_command, reference.bound_command):
        assert command.startswith(f"mmdp-gym benchmark --instances {instance.name} ")


@pytest.mark.parametrize(
    "change", [{"instance_seed": 1}, {"comfort_margin": 0.51}, {"step_seconds": 60.1}, {"high_mean": 0.9}]
)
def test_a_small_change_to_an_instance_shows(change):
    changed = SCRIPT["signature_of"](DOMAINS["tcl"](n_agents=10, **change).build())
    assert changed != pytest.approx(suite.read_references()["tcl-10"].signature, rel=SCRIPT["SIGNATURE_TOLERANCE"])


def test_the_suite_covers_every_domain():
    assert {instance.domain for instance in suite.INSTANCES} == set(DOMAINS)
    assert [one.name for one in tasks.select(["maze", "lottery-?"])] == ["lottery-8", "maze-10", "maze-100-scarce"]


def test_seeds_vary_the_planner_and_not_the_instance():
    cells = benchmark_cells(tasks.select(["tcl-100-joint"]), {"mine": "direct:alpha=0.5"}, [0, 1], Settings())
    assert cells[0].source == cells[1].source
    assert [
        (cell.entrant.planner.seed, cell.entrant.planner.joint, cell.entrant.planner.time_limit) for cell in cells
    ] == [
        (0, True, 10),
        (1, True, 10),
    ]
    assert cells[0].coordinates["alpha"] == 0.01


@pytest.mark.parametrize(
    ("value", "best", "score"), [(1, 4, 25), (-40, -10, 25), (-1, 4, 0), (0, 0, 100), (5, 4, 120), (-8, -10, 120)]
)
def test_rewards_and_costs_score_alike(value, best, score):
    assert scoring.score(value, best) == pytest.approx(score)
