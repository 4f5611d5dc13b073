"""The model-based learner: what it may know, what it earns, and how it stops."""

import itertools
import signal

import numpy as np
import pytest
from scipy.stats import binom

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, NoPlanError, Problem, Status, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.planners import Dynamic, Unconstrained
from mmdp_gym.rl import ModelBased
from mmdp_gym.rl.model_based import exploration
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import stopwatch
from support import random_problem

# It wants the resource in step 1 three times out of ten.
CALLER = AgentModel(np.tile([0.7, 0.3], (2, 2, 1)), [[0, -1], [0, 1]], [[0, 1], [0, 1]])
CALLERS = Problem([CALLER] * 400, 2, [Instantaneous("lines", 110)])


class Blinkered:
    """An env that shows only what any Gymnasium agent sees, and counts its agent steps."""

    def __init__(self, problem, **options):
        env, self.steps = TeamVectorEnv(problem, **options), 0
        for name in ("reset", "action_masks", "num_envs", "single_observation_space", "single_action_space"):
            setattr(self, name, getattr(env, name))

        def step(actions):
            self.steps += actions.size
            return env.step(actions)

        self.step = step


def run_in(monkeypatch, problem=None):
    """Make the learner step `problem`, whichever it asks for. Returns a list that collects the envs."""
    envs = []

    def make(asked, **options):
        envs.append(Blinkered(problem or asked, **options))
        return envs[-1]

    monkeypatch.setattr(exploration, "TeamVectorEnv", make)
    return envs


def test_it_never_reads_the_model(monkeypatch):
    """Handed a decoy with only the shapes and limits right, it learns the very same plan from the real env."""
    real = make_problem("maze", n_agents=3, horizon=6, size=3)
    decoys = [
        AgentModel(np.full((s, a, s), 1 / s), np.full((s, a), index), np.full((s, a, 3), 9), s - 1)
        for index, (s, a) in enumerate(real.type_shapes)
    ]
    learner = ModelBased(steps=10_000)
    expected = learner.plan(real)
    run_in(monkeypatch, real)
    plan = learner.plan(Problem(decoys, real.horizon, real.resources))
    assert expected.expected_value > 0
    assert np.array_equal(plan.policies.entries, expected.policies.entries)
    assert np.array_equal(plan.policies.weights, expected.policies.weights)


def test_it_finds_timed_tasks_and_claims_no_alpha():
    problem = make_problem("maze", n_agents=4, horizon=8, size=3)
    plan = ModelBased(alpha=0.1, steps=100_000).plan(problem)
    assert plan.problem is problem
    assert plan.expected_value >= 0.95 * Dynamic(0.1).plan(problem).expected_value
    assert exact_risk(plan).probability.max() <= 0.12
    assert plan.alpha is None
    assert "no proof of its risk" in plan.note


@pytest.mark.parametrize("seed", range(4))
def test_without_binding_limits_it_learns_the_optimum_of_a_model_that_depends_on_the_step(seed):
    problem = random_problem(seed, max_agents=3, min_use=-2, free_action=False)
    problem = problem.with_resources([Budget(resource.name, np.inf) for resource in problem.resources])
    best = Unconstrained().plan(problem).expected_value
    assert ModelBased(steps=40_000).plan(problem).expected_value == pytest.approx(best, abs=0.02)


@pytest.mark.slow
def test_the_margin_keeps_the_true_risk_down_when_data_are_scarce():
    """From 800 callers, the team's mean use is known to 0.7 of its deviation: half of all plain plans pass alpha."""
    plans = [ModelBased(steps=1600, seed=seed).plan(CALLERS) for seed in range(12)]
    assert sum(exact_risk(plan).probability.max() > 0.05 for plan in plans) <= 2
    share = next(p for p in np.arange(0.3, 0, -0.001) if binom.sf(110, 400, p) <= 0.05)
    assert np.mean([plan.expected_value for plan in plans]) > 0.8 * 400 * share


def test_a_joint_alpha_covers_all_steps():
    problem = Problem([CALLER] * 20, 6, [Instantaneous("lines", 6)])
    plan = ModelBased(alpha=0.1, joint=True, steps=100_000).plan(problem)
    assert 0.05 < exact_risk(plan).any_violation_bound < 0.11


def test_steps_are_agent_steps_even_where_one_episode_of_the_team_has_more(monkeypatch):
    envs = run_in(monkeypatch)
    plan = ModelBased(steps=5000).plan(Problem([CALLER] * 100_000, 2, [Instantaneous("lines", 40_000)]))
    assert [env.steps for env in envs] == [5000]
    assert "learned in 5,000 agent steps" in plan.note
    assert plan.expected_value == pytest.approx(30_000)


def test_a_failure_on_the_estimate_is_not_called_a_proof():
    with pytest.raises(NoPlanError, match="on the model learned in 1,000 agent steps"):
        ModelBased(steps=1000).plan(Problem([CALLER], 2, [Instantaneous("lines", -1)]))


def test_ctrl_c_at_any_report_gives_the_plan_so_far():
    outcomes = []
    for moment in itertools.count():
        reports = itertools.count()

        def listen(*_, moment=moment, reports=reports):
            if next(reports) == moment:
                signal.raise_signal(signal.SIGINT)

        try:
            with progress.listening(listen):
                plan = ModelBased(steps=12).plan(Problem([CALLER] * 2, 2, [Instantaneous("lines", 1)]))
        except KeyboardInterrupt:
            outcomes.append("none")
            continue
        if plan.status is not Status.INTERRUPTED:
            break
        outcomes.append("rough" if "ignores alpha" in plan.note else "for alpha")
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == ["none", "rough", "for alpha"]


@pytest.mark.slow
def test_a_time_limit_ends_the_learning(monkeypatch):
    with pytest.raises(NoPlanError, match="time limit"):
        ModelBased(time_limit=0).plan(CALLERS)
    readings = itertools.count()
    monkeypatch.setattr(stopwatch, "now", lambda: next(readings) / 100)
    assert ModelBased(steps=10**11, time_limit=2).plan(CALLERS).status is Status.TIME_LIMIT


@pytest.mark.parametrize("setting", [{"alpha": 1}, {"alpha": [0.1]}, {"joint": "yes"}, {"steps": 0}, {"seed": -1}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        ModelBased(**setting)
