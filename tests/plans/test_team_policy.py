"""`Plan.as_policy`."""

import gymnasium as gym
import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Mixture, Plan, Policies, Problem, Status
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Random, Unconstrained

ID, FORMS = "mmdp_gym/Problem-v0", ("dict", "flat")
LAMPS = Problem([AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])] * 2, 3, [Budget("oil", 3)])
OFF_OR_ON = Mixture(np.array([0.7, 0.3]), np.array([np.zeros((3, 1), int), np.ones((3, 1), int)]))
MIXED = Plan(Policies.from_mixtures(LAMPS, LAMPS.type_of, [OFF_OR_ON]), "test", Status.OPTIMAL)


def assert_drawn_independently(lit):
    """Of `(episodes, 2)` lamps: each is lit in 30% of the episodes, and both in 9%."""
    for share, expected in zip([*lit.mean(axis=0), lit.all(axis=1).mean()], (0.3, 0.3, 0.09), strict=True):
        assert share == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / len(lit)))


@pytest.mark.parametrize("form", FORMS)
def test_it_takes_the_actions_of_each_agents_own_policy(form):
    problem, rng = make_problem("maze", n_agents=3), np.random.default_rng(0)
    plan, env = Unconstrained().plan(problem), gym.make(ID, problem=problem, observation=form)
    twin, policy, agents = gym.make(ID, problem=problem), plan.as_policy(), [plan.policy(i, rng) for i in range(3)]
    observation, seen = env.reset(seed=0)[0], twin.reset(seed=0)[0]
    for t in range(problem.horizon):
        action = policy(observation)
        assert action.tolist() == [agent.act(t, state) for agent, state in zip(agents, seen["states"], strict=True)]
        observation, seen = env.step(action)[0], twin.step(action)[0]


@pytest.mark.parametrize("first", [0, 1], ids=["from the start", "under way"])
def test_agents_draw_anew_for_each_episode_and_keep_to_their_draw(first):
    policy = MIXED.as_policy(seed=1)
    actions = np.array([[policy({"time": t, "states": [0, 0]}) for t in range(first, 3)] for _ in range(500)])
    assert (actions == actions[:, :1]).all()
    assert_drawn_independently(actions[:, 0])


def test_episode_start_says_what_the_time_cannot():
    policy, last_step = MIXED.as_policy(), {"time": 2, "states": [0, 0]}
    assert len({tuple(policy(last_step)) for _ in range(20)}) == 1
    assert_drawn_independently(np.array([policy.predict(last_step, episode_start=[True])[0] for _ in range(500)]))


@pytest.mark.parametrize("form", FORMS)
def test_copies_that_are_out_of_step_each_keep_their_own_episode(form):
    envs, policy = gym.make_vec(ID, 1000, problem=LAMPS, observation=form), MIXED.as_policy()
    first = np.arange(1000) % 3
    observations, actions = envs.reset(seed=0, options={"time": first})[0], []
    for _ in range(7):
        actions.append(policy(observations))
        observations = envs.step(actions[-1])[0]
    # Each copy ends its first episode, and spends a call on its reset.
    second = np.array([np.array(actions)[4 - t : 7 - t, copy] for copy, t in enumerate(first)])
    assert (second == second[:, :1]).all()
    assert_drawn_independently(second[:, 0])
    assert_drawn_independently(np.c_[actions[0][:, 0], second[:, 0, 0]])


def test_a_seed_fixes_the_draws():
    batch = {"time": np.zeros(50, int), "states": np.zeros((50, 2), int)}
    first, again, other = (MIXED.as_policy(seed)(batch).tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("plan", [MIXED, Random().plan(LAMPS)], ids=["mixture", "probabilities"])
def test_sb3_measures_the_expected_value(plan, form):
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    envs = make_vec_env(lambda: gym.make(ID, problem=LAMPS, observation=form), 4)
    mean, deviation = evaluate_policy(plan.as_policy(), envs, n_eval_episodes=400)
    assert mean == pytest.approx(plan.expected_value, abs=4 * deviation / np.sqrt(400))


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ({"time": 0, "states": [0, 1]}, "agent 1 in state 1"),
        ({"time": 0, "states": [0, np.nan]}, "agent 1 in state nan"),
        ({"time": 4, "states": [0, 0]}, "the horizon is 3"),
        ({"time": 0, "states": [0, 0, 0]}, "expected 2 states"),
        ({"states": [0, 0]}, "'time' and 'states'"),
        ([1, 1, 1, 0, 0], "has 6 entries"),
        ([1, 1, 0.5, 0, 0, 0], "not one-hot"),
        ([1, 0, 1, 1, 0, 0], "not one-hot"),
        (({"time": 0, "states": [0, 0]}, {}), "not a tuple"),
    ],
)
def test_an_observation_that_does_not_fit_is_named(observation, message):
    with pytest.raises(InputError, match=message):
        MIXED.as_policy()(observation)
