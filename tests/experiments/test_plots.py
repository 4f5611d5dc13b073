"""What the figures mark, and how they scale."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from scipy import stats

from mmdp_gym import AgentModel, InputError, Instantaneous, Problem
from mmdp_gym.experiments.evaluation import Rollouts
from mmdp_gym.experiments.plots import canvas, charts, panels
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.sweep.runs import Run
from mmdp_gym.experiments.trial import Trial
from mmdp_gym.planners import Random


def run(planner, value, risk, seed=0, **more):
    row = Result(planner, status="converged", alpha=0.05, joint=False).row()
    row |= {"expected_value": value, "max_violation_probability": risk, "probability_is_exact": True}
    return Run.from_row(row | {"domain": "tcl", "agents": 3, "seed": seed, "any_violation_bound": risk} | more)


def rings(axes, meaning="over alpha"):
    return [tuple(line.get_xydata()[0]) for line in axes.lines if line.get_label() == meaning]


def test_compare_and_frontier_ring_exactly_the_results_over_alpha():
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
    plan = Random().plan(Problem([lamp] * 2, 1, [Instantaneous("power", 1)]))  # earns 1, at a risk of 0.25
    trials = [Trial.of(replace(plan, alpha=alpha)) for alpha in (0.001, 0.3, None)]
    trials[2].label = "takes no alpha"
    for trial in trials:
        trial.compute_risk()
        trial.roll_out(Rollouts.of(plan, None, 0), 10)
    assert rings(charts.plot_comparison(trials, "", None).axes[0]) == [pytest.approx((0.25, 1))]
    assert rings(charts.plot_frontier(trials, "", None).axes[0]) == [(0.001, 1)] * 2


def test_a_point_is_a_mean_with_an_interval_and_is_ringed_if_any_seed_is_over():
    rows = [run("a", value, risk, seed) for seed, (value, risk) in enumerate([(4, 0.01), (5, 0.02), (9, 0.06)])]
    rows += [run("b", 5, 0.05), run("c", 7, 0.2, probability_is_exact=False), run("a", 1, 0, agents=4)]
    first, second = panels.plot_runs(rows, None).axes
    assert (first.get_title(), second.get_title()) == ("tcl, agents 3", "tcl, agents 4")
    assert (rings(first), rings(second)) == ([pytest.approx((0.03, 6))], [])
    assert rings(first, "not shown to be within alpha") == [(0.2, 7)]
    bar = first.collections[0].get_segments()[0][:, 1]
    assert bar == pytest.approx(np.array(stats.ttest_1samp([4, 5, 9], 0).confidence_interval()))


def test_a_very_poor_row_is_named_below_the_scale_and_squashes_nothing():
    rows = [run(name, value, 0.01) for name, value in zip("abcd", (-28, -43, -96, -1e6), strict=True)]
    (axes,) = panels.plot_runs(rows, None).axes
    assert -120 < axes.get_ylim()[0] < -96 < -28 < axes.get_ylim()[1] < 0
    assert [text.get_text() for text in axes.texts if text.get_text()] == ["-1000000"]


def test_learning_curves_are_means_over_the_steps_that_all_seeds_took():
    curves = [[[10, 0, 0.8], [20, 2, 0.4]], [[10, 2, 0.6], [20, 6, 0.2], [30, 7, 0.1]]]
    rows = [run("ppo", 5, 0.1, seed, learning_curve=curve) for seed, curve in enumerate(curves)]
    value, risk = panels.plot_learning([*rows, run("direct", 8, 0.05)], None).axes
    assert [list(line.get_ydata()) for line in value.lines[:2]] == [[1, 4], [8, 8]]
    curve, final, alpha = (list(line.get_ydata()) for line in risk.lines)
    assert (*curve, final[0], alpha[0]) == pytest.approx((0.7, 0.3, 0.1, 0.05))
    assert [height for _, height in rings(value)] == [5]
    no_risk = [run("ppo", 5, 0.1, seed, learning_curve=[[10, 1, None], [20, 2, None]]) for seed in range(2)]
    assert list(panels.plot_learning(no_risk, None).axes[0].lines[0].get_ydata()) == [1, 2]
    with pytest.raises(InputError, match="no learning curve"):
        panels.plot_learning([run("direct", 8, 0.05)], None)


def test_a_learners_curve_is_on_the_scale_however_it_ends():
    curve = [[10 * step, value, 0.1] for step, value in enumerate([-900, -90, -60, -10, -30], 1)]
    value, _ = panels.plot_learning([run("ppo", -30, 0.1, learning_curve=curve)], None).axes
    assert -900 < value.get_ylim()[0] < -90 < -10 < value.get_ylim()[1]


def test_drawing_leaves_matplotlibs_settings_alone_and_works_in_threads(tmp_path):
    before = mpl.rcParams.copy()
    with canvas.drawing(None, 1, 1):
        assert mpl.rcParams.copy() == before
    paths = [tmp_path / f"{number}.png" for number in range(3)]
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda path: panels.plot_runs([run("a", 1, 0.1)], path), paths))
    assert len({path.read_bytes() for path in paths}) == 1
