"""The penalties and the six-value step."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, evaluate
from mmdp_gym.envs import FixedPenalty, LagrangianPenalty, SafetyStep


def make(money=3):
    """Two agents for two steps. Action 1 earns 5, and uses 1 power and 2 money."""
    agent = AgentModel(np.ones((1, 2, 1)), [[0, 5]], [[[0, 0], [1, 2]]])
    problem = Problem([agent] * 2, 2, [Instantaneous("power", [1, 3]), Budget("money", money)])
    return gym.make("mmdp_gym/Problem-v0", problem=problem)


def penalties(env, action=(1, 1)):
    assert env.reset()[1]["penalty"] == 0
    steps = [env.step(action) for _ in range(2)]
    assert all(reward + info["penalty"] == pytest.approx(5 * sum(action)) for _, reward, _, _, info in steps)
    return [info["penalty"] for *_, info in steps]


@pytest.mark.parametrize(("prices", "expected"), [(0.5, [3, 3]), ([1, 10], [42, 42]), ([1, 2, 10], [42, 44])])
def test_a_fixed_penalty_is_price_times_use(prices, expected):
    env = FixedPenalty(make(), prices)
    assert penalties(env) == penalties(env) == penalties(gym.make(env.spec)) == expected


def test_lagrangian_prices_follow_the_excess_and_stay_non_negative():
    env = LagrangianPenalty(make(), learning_rate=0.1)
    assert penalties(env) == [0, 0]
    assert env.prices == pytest.approx([0.1, 0, 0.5])
    assert penalties(env) == pytest.approx([2.2, 2])
    penalties(env, action=(0, 0))
    assert env.prices == pytest.approx([0.1, 0, 0.7])
    assert gym.make(env.spec).learning_rate == 0.1


def test_an_infinite_limit_keeps_a_price_of_zero():
    env = LagrangianPenalty(make(money=np.inf))
    penalties(env)
    assert env.prices[-1] == 0


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
def test_a_penalised_env_passes_the_checker():
    check_env(FixedPenalty(make(), 1), skip_render_check=True)


def copies(count=3, mode="NextStep", kind="vector_entry_point", wrappers=None, **settings):
    settings |= (
        {"autoreset_mode": mode} if kind == "vector_entry_point" else {"vector_kwargs": {"autoreset_mode": mode}}
    )
    problem = make().unwrapped.problem
    return gym.make_vec("mmdp_gym/Problem-v0", count, kind, wrappers=wrappers, problem=problem, **settings)


def play(envs, mode):
    """Copies that are out of step with each other, over several episodes."""
    rng, seen = np.random.default_rng(0), [envs.reset(seed=0)]
    for step in range(9):
        seen.append(envs.step(rng.random(envs.action_space.shape) < 0.8))
        restart = (seen[-1][2] | seen[-1][3]) & (mode == "Disabled")
        restart[0] |= step == 2
        if restart.any():
            seen.append(envs.reset(options={"reset_mask": restart}))
    return seen


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("max_episode_steps", [None, 1])
@pytest.mark.parametrize(("wrapper", "count"), [(FixedPenalty, 3), (LagrangianPenalty, 1)])
def test_a_penalty_on_a_vector_env_is_that_on_each_copy(wrapper, count, max_episode_steps, kind, mode):
    def penalised(env):
        return wrapper(env, prices=[1, 2, 10])

    together = penalised(copies(count, mode, kind, max_episode_steps=max_episode_steps))
    apart = copies(count, mode, "sync", [penalised], max_episode_steps=max_episode_steps)
    assert isinstance(together, gym.vector.VectorWrapper)
    assert data_equivalence(play(together, mode), play(apart, mode))
    assert together.prices == pytest.approx(apart.envs[0].prices)


def test_copies_share_prices_that_follow_their_mean_excess():
    envs = LagrangianPenalty(gym.wrappers.vector.FlattenObservation(copies(2)), learning_rate=0.1)
    envs.reset()
    for _ in range(3):  # the third only restarts them
        envs.step(np.array([[1, 1], [1, 0]]))
    assert envs.prices == pytest.approx([0.1 * (1.5 - 1), 0, 0.1 * (6 - 3)])


def test_a_penalised_env_can_be_copied_and_evaluated():
    for env in (make(), copies()):
        penalised = copy.deepcopy(FixedPenalty(env, 0.5))
        assert evaluate(lambda _: [1, 1], penalised, episodes=3).mean_return == 2 * (10 - 3)


def test_the_safety_step_has_the_cost_third():
    env = SafetyStep(make(money=np.inf))
    env.reset()
    assert [env.step([1, 1])[1:5] for _ in range(2)] == [(10, 1, False, False), (10, 0, True, False)]


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="one for each of 2 resources, or one for each of 3 constraints"):
        FixedPenalty(make(), [1, 2, 3, 4])
    with pytest.raises(InputError, match="not negative"):
        FixedPenalty(make(), -1)
    with pytest.raises(InputError, match="learning_rate"):
        LagrangianPenalty(make(), learning_rate=0)
    with pytest.raises(InputError, match="not an mmdp-gym environment"):
        FixedPenalty(gym.make_vec("CartPole-v1"), 1)
    for env in (gym.make("CartPole-v1"), gym.make_vec("mmdp_gym/Lottery-v0")):
        with pytest.raises(InputError, match="single mmdp-gym environment"):
            SafetyStep(env)
