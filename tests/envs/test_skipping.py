"""`evaluate` and our wrappers, over wrappers that skip steps, hold them back or reset the env."""

import gymnasium as gym
import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Plan, Problem, Status, evaluate
from mmdp_gym.envs import FixedPenalty, LagrangianPenalty, SafetyStep, TeamEnv, TeamVectorEnv
from mmdp_gym.plans.policies import Policies

LAMP = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
OIL = Problem([LAMP], 4, [Budget("oil", 3)])
POWER = Problem([LAMP], 5, [Instantaneous("power", [0, 1, 1, 0, 1])])


def burn(_):
    return [1]


class Repeating:
    """As Gymnasium's RepeatAction, which its older versions lack, and for vector envs too."""

    def step(self, action):
        total = 0
        for _ in range(2):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total = total + reward
            if np.any(terminated | truncated):
                break
        return observation, total, terminated, truncated, info


class Twice(Repeating, gym.Wrapper):
    pass


class VectorTwice(Repeating, gym.vector.VectorWrapper):
    pass


class Hesitant(gym.Wrapper):
    """Steps the env in one call of `period`, and pays 10 for each of the others."""

    def __init__(self, env, period):
        super().__init__(env)
        self.period = period

    def reset(self, **arguments):
        self.calls = 0
        self.shown = self.env.reset(**arguments)
        return self.shown

    def step(self, action):
        self.calls += 1
        if self.calls % self.period:
            return self.shown[0], 10, False, False, self.shown[1]
        result = self.env.step(action)
        self.shown = result[0], result[4]
        return result


class Starting(gym.Wrapper):
    def __init__(self, env, steps=0, **options):
        super().__init__(env)
        self.steps, self.options = steps, options

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options=self.options)
        for _ in range(self.steps):
            observation, *_, info = self.env.step([1])
        return observation, info


class Restarting(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        self.env.reset()
        return result


class RestartingAtTheEnd(gym.Wrapper):
    """Shows the info of the next episode's start, and keeps that of the last step under `key`."""

    def __init__(self, env, key="elsewhere"):
        super().__init__(env)
        self.key = key

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated:
            observation, opening = self.env.reset()
            info = opening | {self.key: info}
        return observation, reward, terminated, truncated, info


def in_copies(wrapper, problem=OIL, **arguments):
    return gym.vector.SyncVectorEnv([lambda: wrapper(TeamEnv(problem))] * 2, **arguments)


def test_skipped_steps_are_measured():
    report = evaluate(burn, Twice(TeamEnv(OIL)), episodes=3)
    assert (report.mean_return, report.mean_use.tolist(), report.any_violation_frequency) == (4, [4], 1)
    assert evaluate(burn, Twice(TeamEnv(POWER)), episodes=3).violation_frequency.tolist() == [1, 0, 0, 1, 0]
    cut_short = evaluate(burn, Twice(gym.wrappers.TimeLimit(TeamEnv(POWER), 3)), episodes=3)
    assert cut_short.mean_use.tolist() == [1, 1, 1, 0, 0]


def test_the_last_step_survives_a_reset_in_the_same_call():
    assert evaluate(burn, RestartingAtTheEnd(TeamEnv(OIL), "final_info"), episodes=3).mean_use.tolist() == [4]
    env = SafetyStep(RestartingAtTheEnd(TeamEnv(OIL)))
    env.reset()
    assert [env.step([1])[2] for _ in range(5)] == [0, 0, 0, 1, 0]


def test_a_plan_is_asked_for_the_step_that_the_env_is_in():
    table = np.array([[0], [0], [1], [0], [0]])
    plan = Plan(Policies.from_tables(POWER, [0], [table]), "test", Status.OPTIMAL)
    assert evaluate(plan, Twice(TeamEnv(POWER)), episodes=3).mean_use.tolist() == [0, 0, 1, 1, 0]
    assert evaluate(plan, Starting(TeamEnv(POWER), steps=1), episodes=3).mean_use.tolist() == [1, 0, 1, 0, 0]
    hesitant = evaluate(plan, Hesitant(TeamEnv(POWER), 2), episodes=3)
    assert (hesitant.mean_return, hesitant.mean_use.tolist()) == (51, [0, 0, 1, 0, 0])


def doubled_use(env):
    class Doubled(gym.Wrapper):
        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, info | {"resource_use": 2 * info["resource_use"]}

    return Doubled(env)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Twice(doubled_use(TeamEnv(OIL))), "skip steps .* change resource_use"),
        (lambda: Hesitant(TeamEnv(OIL), 10**9), "keeps the env from taking step 0"),
        (lambda: Starting(TeamEnv(OIL), time=2), "took step 2 where step 0 was due"),
        (lambda: Starting(TeamEnv(OIL), used=[2]), "already used"),
        (lambda: Restarting(TeamEnv(OIL)), "took step 0 where step 1 was due"),
        (lambda: RestartingAtTheEnd(TeamEnv(OIL)), "reset the env right after a step"),
        (lambda: in_copies(RestartingAtTheEnd), "reset the env in step 3"),
        (lambda: VectorTwice(TeamVectorEnv(OIL, num_envs=2)), "took 2 in one call"),
        (lambda: in_copies(Twice), "took 2 in one call"),
        (lambda: in_copies(Twice, OIL.remaining(2, [0]), autoreset_mode="SameStep"), "took 2 in one call"),
        (lambda: in_copies(lambda env: Hesitant(env, 2)), "took 0 in one call"),
        (lambda: in_copies(lambda env: Starting(env, steps=1)), "at step 1 after its reset"),
        (lambda: in_copies(Restarting), "reset the env in step 0"),
    ],
)
def test_what_cannot_be_measured_is_refused_with_the_reason(make, message):
    with pytest.raises(InputError, match=message):
        evaluate(burn, make(), episodes=2)


def test_penalties_and_costs_cover_skipped_steps():
    env = FixedPenalty(Twice(TeamEnv(POWER)), [1, 2, 4, 8, 16])
    env.reset()
    assert [env.step([1])[4]["penalty"] for _ in range(3)] == [3, 12, 16]
    env = SafetyStep(LagrangianPenalty(Twice(TeamEnv(POWER)), learning_rate=1))
    env.reset()
    assert [env.step([1])[2] for _ in range(3)] == [1, 1, 0]
    assert env.env.prices.tolist() == [1, 0, 0, 1, 0]


def test_a_penalty_refuses_a_vector_env_that_skips_steps():
    envs = FixedPenalty(VectorTwice(TeamVectorEnv(OIL, num_envs=2)), 1)
    envs.reset()
    with pytest.raises(InputError, match="took 2 steps in one call"):
        envs.step([[1], [1]])


def test_penalties_follow_the_env_through_autoreset_and_starts_under_way():
    env = FixedPenalty(gym.wrappers.Autoreset(TeamEnv(POWER)), [1, 2, 4, 8, 16])
    env.reset(options={"time": 3})
    assert [env.step([1])[1] for _ in range(5)] == [-7, -15, 0, 0, -1]
    env = LagrangianPenalty(gym.wrappers.Autoreset(TeamEnv(OIL)), learning_rate=1)
    env.reset()
    assert [env.step([1])[4]["penalty"] for _ in range(11)] == [0, 0, 0, 0, 0, 1, 1, 1, 1, 0, 2]
