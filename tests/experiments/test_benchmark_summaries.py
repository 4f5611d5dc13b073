"""Means, intervals, marks and tables, from made-up rows."""

import itertools

import numpy as np
import pytest
from scipy import stats

from mmdp_gym import Benchmark, InputError
from mmdp_gym.experiments.result import Result


def row(value, seed=0, instance="a", label="mine", verdict="within alpha", **more):
    """The reference is 100, so a value is its own score."""
    result = Result(label, 0.05, False, "converged", expected_value=value, plan_seconds=1.0, decentralised=True)
    terms = {"suite": None, "best_known": 100.0, "instance_bound": 200.0, "time_limit": None, "steps": None}
    return result.row() | {"instance": instance, "seed": seed, "verdict": verdict, "risk": 0.01} | terms | more


def from_matrix(scores):
    return Benchmark([row(float(value), seed, f"i{column}") for (seed, column), value in np.ndenumerate(scores)])


def test_a_run_over_alpha_counts_as_zero_and_stays_out_of_the_mean_value():
    rows = [row(value, seed) for seed, value in enumerate([40.0, 50.0, 90.0])]
    rows += [row(60.0, 0, "b"), row(150.0, 1, "b", verdict="over alpha"), row(30.0, 2, "b")]
    rows += [row(170.0, seed, "c", verdict="over alpha") for seed in range(3)]
    result = Benchmark(rows)
    a, b, c = result.results
    _, high = stats.ttest_1samp([40, 50, 90], 0).confidence_interval()
    assert (a["value"], a["value_margin"], a["score"], a["gap"]) == pytest.approx((60, high - 60, 60, 0.7))
    assert (b["verdict"], b["value"], b["gap"], b["score"], b["scored_runs"]) == ("over alpha 1/3", 45, None, 30, 2)
    assert (c["value"], c["score"], c["scored_runs"], "(170)" in str(result)) == (170, None, 0, True)
    assert (result.summary[0]["score"], result.summary[0]["scored_runs"]) == (30, 5)
    assert result.score_matrices()["mine"] == pytest.approx(np.array([[40, 60, 0], [50, 0, 0], [90, 30, 0]]))


def test_the_intervals_are_those_of_all_resamples_within_each_instance():
    scores = np.array([[10, 50], [20, 75], [45, 95]])
    (summary,) = from_matrix(scores).summary
    draws = [list(itertools.product(column, repeat=3)) for column in scores.T]
    resamples = np.sort([first + second for first, second in itertools.product(*draws)], axis=1)
    assert summary["iqm"] == pytest.approx((20 + 45 + 50 + 75) / 4)
    for name, values in (("score", resamples.mean(axis=1)), ("iqm", resamples[:, 1:-1].mean(axis=1))):
        # Three standard errors of a quantile's level in 2,000 draws are 0.01.
        assert np.quantile(values, 0.015) <= summary[f"{name}_low"] <= np.quantile(values, 0.035)
        assert np.quantile(values, 0.965) <= summary[f"{name}_high"] <= np.quantile(values, 0.985)


def test_relabelling_seeds_or_reordering_instances_changes_no_interval():
    rng = np.random.default_rng(0)
    scores = rng.uniform(1, 99, (5, 4))
    shuffled = rng.permuted(scores, axis=0)[:, ::-1]
    assert from_matrix(shuffled).summary[0] == pytest.approx(from_matrix(scores).summary[0])
    assert from_matrix(scores[:1]).summary[0]["iqm_low"] is None


def test_a_profile_is_the_share_of_runs_above_each_score():
    (line,) = from_matrix(np.array([[0, 50], [20, 50]])).plot_profiles().axes[0].lines
    assert line.get_xydata() == pytest.approx(np.array([[0, 0.75], [20, 0.5], [50, 0], [100, 0]]))


def test_a_run_that_was_never_made_is_no_zero_and_none_counts_twice():
    result = Benchmark([row(10.0), row(20.0, 1), row(30.0, 0, "b")], interrupted=True)
    np.testing.assert_allclose(result.score_matrices()["mine"], [[10, 30], [20, np.nan]])
    assert (result.summary[0]["score"], "interrupted" in result.to_latex()) == (pytest.approx(22.5), True)
    with pytest.raises(InputError, match="mine on a with seed 0 twice"):
        Benchmark([row(10.0)] * 2).score_matrices()


@pytest.mark.parametrize(
    ("figures", "cut_short", "overran"),
    [
        ({"time_limit": 0.9}, 0, 0),
        ({"time_limit": 0.5}, 0, 1),
        ({"status": "time limit", "time_limit": 1.0}, 1, 0),
        ({"status": "iteration limit"}, 1, 0),
        ({"status": "iteration limit", "training_steps": 1020, "steps": 1000}, 0, 0),
        ({"training_steps": 2000, "steps": 1000}, 0, 1),
    ],
)
def test_runs_that_were_cut_short_or_overran_are_marked_everywhere(figures, cut_short, overran):
    result = Benchmark([row(50.0, **figures)])
    marks = cut_short, overran
    assert (result.results[0]["cut_short"], result.summary[0]["overran"]) == marks
    for text in (str(result), result.to_markdown(), result.to_latex(summary=True)):
        assert ("cut short" in text, "overran" in text) == marks


def test_labels_stay_text():
    result = Benchmark(
        [row(50.0, instance="[x]_1", label="a|b & 5%\n*c*--$\\"), row(7.0, instance="[x]_1", label="1e3")]
    )
    header, _, first = result.to_markdown().splitlines()[:3]
    assert header == r"| Instance | a\|b \& 5%\\n\*c\*--\$\\ | 1e3 |"
    assert first == r"| \[x\]\_1 | 50.0 | 7.0 |"
    _, _, header, _, first = result.to_latex().splitlines()[:5]
    assert header == r"Instance & a\textbar{}b \& 5\%\textbackslash{}n{*}c{*}-{}-\$\textbackslash{} & 1e3 \\"
    assert first == r"{[}x{]}\_1 & 50.0 & 7.0 \\"


def test_a_row_of_an_earlier_release_is_scored_on_the_suite_that_it_knew():
    earlier = Result("mine", 0.005, False, "optimal", expected_value=0.0825).row()
    earlier |= {"instance": "lottery-8", "seed": 0, "verdict": "within alpha", "value": 0.0825, "risk": 0, "score": 50}
    assert Benchmark([earlier]).summary[0]["score"] == pytest.approx(50, abs=0.01)
