import pickle

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, Uncertain
from mmdp_gym.model.lattice import Grid, common_unit

DAYS = [[3, -1], [5, 2], [np.inf, 0]]


def problem_with(*resources, use=1.0):
    return Problem([AgentModel([[[1]]], [[0]], np.full((1, 1, len(resources)), use))], 2, resources)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Uncertain("p", [[1, 2], [1, 2], [3]]), "'p': scenario 2 has 1 steps, but scenario 0 has 2"),
        (lambda: Uncertain("p", [[1, 2], [3, np.nan]]), "'p': the limit in scenario 1, step 1 is nan"),
        (lambda: Uncertain("p", [[1, None]]), "in scenario 0, step 1 is nan"),
        (lambda: Uncertain("p", [1, 2]), r"shape \(2,\); expected \(K, horizon\)"),
        (lambda: Uncertain("p", []), r"shape \(0,\)"),
        (lambda: Uncertain("p", DAYS, [1, -1, 1]), "weight of scenario 1 is -1"),
        (lambda: Uncertain("p", DAYS, [1, 1, np.nan]), "weight of scenario 2 is nan"),
        (lambda: Uncertain("p", DAYS, [0, 0, 0]), "all weights are 0"),
        (lambda: Uncertain("p", DAYS, [1, 1]), "there are 3 scenarios"),
        (lambda: Instantaneous("p", DAYS), "Uncertain takes a row for each scenario"),
        (lambda: problem_with(Uncertain("p", np.transpose(DAYS))), "3 steps, but the horizon is 2.*transpose"),
        (lambda: problem_with(Uncertain("p", DAYS), Uncertain("q", DAYS[:2])), "'q' has 2 scenarios, but 'p' has 3"),
        (lambda: problem_with(Uncertain("p", DAYS), Uncertain("q", DAYS, [2, 1, 3])), "'q' gives scenario 1"),
    ],
)
def test_bad_scenarios_are_refused_with_the_place(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_weights_are_scaled_once_so_that_copies_are_equal():
    rng = np.random.default_rng(0)
    for count in (1, 3, 365):
        given = rng.random(count)
        resource = Uncertain("p", rng.normal(size=(count, 2)), given * 1e308)
        np.testing.assert_allclose(resource.weights, given / given.sum())
        for copy in (Uncertain("p", resource.scenarios, resource.weights), pickle.loads(pickle.dumps(resource))):
            assert len({copy, resource}) == 1
            assert not copy.scenarios.flags.writeable
    assert Uncertain("p", DAYS) != Uncertain("p", DAYS, [1, 1, 2])


def test_a_scenario_that_cannot_be_drawn_sets_no_limit():
    constraints = problem_with(Budget("b", -4), Uncertain("p", DAYS, [1, 3, 0])).constraints
    assert constraints.scenarios.tolist() == [[-4, *day] for day in DAYS]
    assert constraints.mean.tolist() == [-4, 4.5, 1.25]
    assert constraints.highest.tolist() == [-4, 5, 2]
    assert constraints.resources_at(constraints.lowest) == [Budget("b", -4), Instantaneous("p", [3, -1])]
    assert constraints.running(np.array([[1.0, 10], [-2, 20]])).tolist() == [[1, 10], [-1, 20]]


def test_the_margin_forgives_rounding_but_no_real_excess():
    assert -0.7 - 0.1 <= problem_with(Budget("b", -0.8)).constraints.thresholds[0, 0] < -0.8 + 1e-8
    assert 0.1 + 0.2 - 0.3 <= problem_with(Budget("b", 0), use=-0.3).constraints.thresholds[0, 0] < 1e-9
    assert problem_with(Budget("b", 0), use=-1e9).constraints.thresholds[0, 0] < 0.01


@pytest.mark.parametrize(
    ("amounts", "unit"),
    [([3.7, 7.4, 11], 0.1), ([-6, 0, 4], 2), ([0, 0], 1), ([1 / 3, 0.25], 1 / 12), ([1, np.pi], 0), ([1, 1001], 0)],
)
def test_the_common_unit_is_the_largest(amounts, unit):
    assert common_unit(np.array(amounts, float), 1000) == pytest.approx(unit)


def test_levels_round_up_on_both_sides_of_zero():
    assert Grid(0.1, False).levels(np.array([-0.1 * 3, -0.3, -0.25, 0, 0.25, 0.1 * 3])).tolist() == [
        -3,
        -3,
        -2,
        0,
        3,
        3,
    ]
