from runpy import run_path

import numpy as np
import pytest
from scipy import stats

from mmdp_gym.envs import DOMAINS
from mmdp_gym.experiments.benchmark import scoring, suite
from mmdp_gym.experiments.benchmark.runs import benchmark_cells
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.specs import Settings
from support import ROOT

SCRIPT = run_path(str(ROOT / "benchmarks" / "suite_references.py"))
REFERENCES = {name: suite.Reference(10.0, 20.0, "", "", []) for name in "ab"}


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
    assert [one.name for one in suite.select(["maze", "lottery-?"])] == ["lottery-8", "maze-10", "maze-100-scarce"]


def test_seeds_vary_the_planner_and_not_the_instance():
    cells = benchmark_cells(suite.select(["tcl-100-joint"]), {"mine": "direct:alpha=0.5"}, 2, Settings())
    assert cells[0].source == cells[1].source
    assert [
        (cell.entrant.planner.seed, cell.entrant.planner.joint, cell.entrant.planner.time_limit) for cell in cells
    ] == [
        (0, True, 10),
        (1, True, 10),
    ]
    assert cells[0].coordinates["alpha"] == 0.01


def run(value=5.0, *, exact=None, union=None, measured=0.0, joint=False, **more):
    """A judged run at alpha 0.05. With `exact` it is a plan's, and otherwise a central controller's."""
    row = Result("mine", status="converged", alpha=0.05, joint=joint, plan_seconds=1.0).row()
    row |= {"instance": "a", "seed": 0, "episodes": 1000, "mean_return": value, "decentralised": exact is not None}
    episodes = more.get("episodes", 1000)
    low, high = stats.binomtest(0 if joint else round(measured * episodes), episodes).proportion_ci()
    row |= {"max_violation_estimate": 0.0 if joint else measured, "any_violation_frequency": measured}
    row |= {"max_violation_low": low, "max_violation_high": high}
    if exact is not None:
        row |= {"expected_value": value, "mean_return": 99.0, "probability_is_exact": True}
        row |= {"max_violation_probability": exact, "any_violation_bound": union or exact}
    row |= more
    return row | scoring.judge(row, REFERENCES)


# Of 1000 episodes at a risk of 0.05, 95% have from 37 to 64 violations.
@pytest.mark.parametrize(
    ("figures", "verdict"),
    [
        ({"exact": 0.05, "union": 0.9, "measured": 0.07}, "within alpha"),
        ({"exact": 0.0501, "measured": 0.01}, "over alpha"),
        ({"exact": 0.06, "probability_is_exact": False, "measured": 0.01}, "within alpha"),
        ({"exact": 0.01, "union": 0.05, "joint": True, "measured": 0.07}, "within alpha"),
        ({"exact": 0.01, "union": 0.2, "joint": True, "measured": 0.15}, "over alpha"),
        ({"exact": 0.01, "union": 0.2, "joint": True, "measured": 0.02}, "within alpha"),
        ({"measured": 0.036}, "within alpha"),
        ({"measured": 0.037}, "unproven"),
        ({"measured": 0.064}, "unproven"),
        ({"measured": 0.065}, "over alpha"),
        ({"measured": 0.0, "episodes": 10}, "unproven"),
        ({"status": "timed out"}, "timed out"),
    ],
)
def test_only_a_risk_shown_within_alpha_earns_a_score(figures, verdict):
    judged = run(**figures)
    assert (judged["verdict"], judged["score"]) == (verdict, 50 if verdict == "within alpha" else None)


@pytest.mark.parametrize(
    ("value", "best", "score"), [(1, 4, 25), (-40, -10, 25), (-1, 4, 0), (0, 0, 100), (5, 4, 120), (-8, -10, 120)]
)
def test_rewards_and_costs_score_alike(value, best, score):
    assert scoring.score(value, best) == pytest.approx(score)


def test_means_have_student_intervals_and_count_a_run_over_alpha_as_zero():
    runs = [run(value, exact=0.0, seed=seed) for seed, value in enumerate([4.0, 5.0, 9.0])]
    runs += [run(10.0, exact=risk, seed=seed, instance="b") for seed, risk in enumerate([0.0, 0.5, 0.0])]
    a, b = scoring.by_instance(runs, REFERENCES)
    _, high = stats.ttest_1samp([4, 5, 9], 0).confidence_interval()
    assert (a["value"], a["value_margin"], a["score"], a["gap"]) == pytest.approx((6, high - 6, 60, 0.7))
    assert (b["verdict"], b["risk"], b["gap"], b["score"]) == ("over alpha 1/3", 0.5, None, pytest.approx(200 / 3))

    (summary,) = scoring.by_planner(runs)
    per_seed = [70, 25, 95]
    _, high = stats.ttest_1samp(per_seed, 0).confidence_interval()
    assert (summary["score"], summary["score_margin"]) == pytest.approx((np.mean(per_seed), high - np.mean(per_seed)))
    assert (summary["scored_runs"], summary["runs"]) == (5, 6)
