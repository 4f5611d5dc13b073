"""The benchmark's verdict. A lamp earns 1 when it burns, and a share of its uses breaks the limit."""

import numpy as np
import pytest

from mmdp_gym import AgentModel, Instantaneous, Problem, benchmark, evaluate
from mmdp_gym.experiments import trial
from mmdp_gym.experiments.criterion import ERROR, LOOKS, Criterion
from mmdp_gym.experiments.evaluation import Rollouts
from mmdp_gym.experiments.result import Result
from mmdp_gym.planners import Unconstrained


def sampled(frequency, episodes, **figures):
    return Result(
        "mine",
        mean_return=1.0,
        episodes=episodes,
        any_violation_frequency=frequency,
        max_violation_frequency=frequency,
        max_violation_estimate=frequency,
        **figures,
    )


def computed(worst, union=None, exact=True):
    return {"max_violation_probability": worst, "any_violation_bound": union or worst, "probability_is_exact": exact}


# Of 1000 episodes, 99% have at least 43 violations at a risk of 0.06, and at most 67 at a risk of 0.05.
@pytest.mark.parametrize(
    ("result", "joint", "verdict"),
    [
        (sampled(0.07, 1000, **computed(0.05, 0.9)), False, "within alpha"),
        (sampled(0.01, 1000, **computed(0.0501)), False, "over alpha"),
        (sampled(0.01, 1000, **computed(0.06, exact=False)), False, "within alpha"),
        (sampled(0.07, 1000, **computed(0.01, 0.05)), True, "within alpha"),
        (sampled(0.15, 1000, **computed(0.01, 0.2)), True, "over alpha"),
        (sampled(0.02, 1000, **computed(0.01, 0.2)), True, "within alpha"),
        (sampled(0.042, 1000), False, "within alpha"),
        (sampled(0.043, 1000), False, "unproven"),
        (sampled(0.067, 1000), False, "unproven"),
        (sampled(0.068, 1000), False, "over alpha"),
        (sampled(0.0, 10), False, "unproven"),
    ],
)
def test_a_computed_risk_decides_where_it_can_and_else_the_sample(result, joint, verdict):
    assert Criterion(0.05, joint).rule(result, 1).verdict == verdict


@pytest.mark.parametrize(("risk", "limits", "wrong"), [(0.05, 24, "over alpha"), (0.0601, 1, "within alpha")])
def test_looking_again_and_again_stays_within_the_stated_error(risk, limits, wrong):
    rng, trials, errors = np.random.default_rng(0), 300, 0
    totals = 200 * 2 ** np.arange(LOOKS)
    for _ in range(trials):
        counts = rng.binomial(np.diff(totals, prepend=0)[:, None], risk, (LOOKS, limits)).cumsum(axis=0).max(axis=1)
        results = (sampled(count / total, int(total)) for count, total in zip(counts, totals, strict=True))
        verdicts = (Criterion(0.05, False).rule(result, limits, LOOKS).verdict for result in results)
        errors += next((verdict for verdict in verdicts if verdict != "unproven"), None) == wrong
    assert errors <= trials * ERROR + 3 * (trials * ERROR) ** 0.5


def lamp(risk, horizon=1):
    """In each step it is in its second state with this chance, and burning there breaks the limit."""
    chances = [1 - risk, risk]
    agent = AgentModel(np.tile(chances, (2, 2, 1)), [[0, 1], [0, 1]], [[0, 1], [0, 2]], chances)
    return Problem([agent], horizon, [Instantaneous("power", 1)])


def scores(policy, problem, seeds, **options):
    return [row["score"] for row in benchmark({"mine": policy}, {"lamp": problem}, seeds, **options).rows]


def test_a_plan_that_uses_all_its_alpha_scores_the_same_when_it_is_only_sampled():
    plan = Unconstrained().plan(lamp(0.05, horizon=4))
    (exact,) = scores(plan, plan.problem, 1)
    assert scores(plan.as_policy(), plan.problem, 20).count(pytest.approx(exact)) >= 19


def test_a_quarter_over_alpha_scores_in_at_most_one_seed_of_twenty():
    plan = Unconstrained().plan(lamp(0.0625))
    assert scores(plan.as_policy(), plan.problem, 20).count(None) >= 19


def test_a_plain_function_is_sampled_until_its_verdict_is_decided(monkeypatch):
    monkeypatch.setattr(trial, "default_episodes", lambda *_, **__: 200)
    problem = lamp(0.01)
    (row,) = benchmark({"idle": lambda _: [0]}, {"lamp": problem}, 1, alpha=0.02).rows
    # With no violation, (1 - 0.024)**n falls below 0.01 / 7 at n = 270. It starts with 200.
    assert (row["verdict"], row["episodes"], row["tolerance"]) == ("within alpha", 400, 0.2)


def test_a_fixed_number_of_episodes_says_how_many_it_would_take():
    result = benchmark({"idle": lambda _: [0]}, {"lamp": lamp(0.5)}, 1, episodes=10)
    (row,) = result.rows
    least = np.log(ERROR) / np.log(1 - 0.06)
    assert (row["verdict"], row["episodes"], row["score"]) == ("unproven", 10, None)
    assert least <= row["episodes_needed"] <= 1.25 * least
    assert f"about {row['episodes_needed']} episodes" in str(result)
    assert scores(lambda _: [0], lamp(0.5), 1, episodes=row["episodes_needed"]) == [0]


def test_further_episodes_carry_on_where_the_first_ended():
    plan = Unconstrained().plan(lamp(0.3, horizon=3))
    rollouts = Rollouts.of(plan, None, 5)
    rollouts.play(300)
    extended, at_once = rollouts.play(700), evaluate(plan, episodes=1000, seed=5)
    assert extended.violation_frequency.tolist() == at_once.violation_frequency.tolist()
    assert (extended.episodes, extended.quantile_episodes) == (1000, 300)
