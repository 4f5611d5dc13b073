from datetime import date

import numpy as np
import pytest

import mmdp_gym as m
from mmdp_gym.planners import Unconstrained

LAMP = m.AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])


def lamps(limit, kind=m.Instantaneous, name="power"):
    return m.Problem([LAMP], 1, [kind(name, limit)])


def test_the_scenarios_of_a_problem_are_days_but_a_listed_problem_is_one():
    problem = lamps([[0], [1], [2]], m.Uncertain)
    assert list(m.Days(problem)) == [lamps(0), lamps(1), lamps(2)]
    assert list(m.Days([problem])) == [problem]


def test_a_slice_keeps_order_dates_and_relative_weights():
    dates = [date(2026, 1, day) for day in (1, 2, 3)]
    later = m.Days([lamps(0), lamps(1), lamps(2)], [4, 1, 3], dates=dates)[1:]
    assert list(later) == [lamps(1), lamps(2)]
    assert later.dates == tuple(dates[1:])
    assert later.weights == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("kind", [m.Instantaneous, m.Budget])
def test_risk_and_rollouts_follow_the_weights(kind):
    days = m.Days([lamps(0, kind), lamps(1, kind), lamps(0.5, kind)], [1, 7, 2])
    plan = Unconstrained().plan(days[1])
    assert m.exact_risk(plan, days).any_violation_bound == pytest.approx(0.3)
    assert m.evaluate(plan, days, 1000).any_violation_frequency == pytest.approx(0.3, abs=0.002)
    single = [m.evaluate(plan, days, 1, seed).any_violation_frequency for seed in range(200)]
    assert np.mean(single) == pytest.approx(0.3, abs=4 * np.sqrt(0.3 * 0.7 / 200))


@pytest.mark.parametrize("judge", [m.evaluate, m.rollout, m.exact_risk])
def test_days_with_other_resources_are_refused(judge):
    with pytest.raises(m.InputError, match=r"'power', but this problem has 'water' \(a budget\)"):
        judge(Unconstrained().plan(lamps(1)), [lamps(0, m.Budget, "water")] * 2)


def test_days_are_not_compared_with_one_another(monkeypatch):
    """That would take time in the square of their number."""
    plan, compared = Unconstrained().plan(lamps(1)), []
    days = [lamps(limit) for limit in range(50)]
    monkeypatch.setattr(m.Problem, "__eq__", lambda *pair: compared.append(pair))
    m.evaluate(plan, days, 50)
    assert len(compared) <= len(days)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": [1]}, "there are 2 days"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [0, 0]}, "above 0"),
        ({"dates": [date(2026, 1, 1)]}, "1 dates for 2 days"),
        ({"dates": ["a", "b"]}, "datetime.date"),
    ],
)
def test_weights_and_dates_must_fit(options, cause):
    with pytest.raises(m.InputError, match=cause):
        m.Days([lamps(0), lamps(1)], **options)
