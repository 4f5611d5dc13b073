"""Wrappers for safe and constrained RL: penalties on use, and Safety-Gymnasium's step."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import float_array, number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class FixedPenalty(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Subtracts `prices` times use from the reward, and reports the amount as `info["penalty"]`.

    Args:
        prices: one number, one for each resource, or one for each constraint. The attribute has the last form.
    """

    def __init__(self, env: gym.Env[Any, Any], prices: ArrayLike) -> None:
        RecordConstructorArgs.__init__(self, prices=prices)
        self._problem = _problem_of(env)
        super().__init__(env)
        self.prices = _per_constraint(prices, self._problem)
        self._time = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._time = 0
        return observation, info | {"penalty": 0.0}

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        penalty = float(self.prices[self._problem.constraint_of[self._time]] @ info["resource_use"])
        self._time += 1
        return observation, float(reward) - penalty, terminated, truncated, info | {"penalty": penalty}


class LagrangianPenalty(FixedPenalty):
    """A penalty whose prices follow dual ascent, and so aim to meet the limits in expectation.

    Once a constraint's use is known, its price moves by `learning_rate * (use - limit)`, but not below 0. That is
    after its step for an instantaneous limit, and after the episode for a budget.
    """

    def __init__(self, env: gym.Env[Any, Any], *, learning_rate: float = 0.01, prices: ArrayLike = 0.0) -> None:
        RecordConstructorArgs.__init__(self, learning_rate=learning_rate, prices=prices)
        super().__init__(env, prices)
        self.learning_rate = number("learning_rate", learning_rate, 0, math.inf, strict=True)

    def step(self, action: Any) -> Step:
        _, _, terminated, truncated, info = result = super().step(action)
        constraints, is_budget = self._problem.constraint_of[self._time - 1], self._problem.is_budget
        excess = np.where(is_budget, info["cumulative_use"], info["resource_use"]) - info["resource_limit"]
        known = ~is_budget | terminated | truncated
        self.prices[constraints[known]] = np.maximum(self.prices[constraints] + self.learning_rate * excess, 0)[known]
        return result


class SafetyStep(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """`step` returns `(observation, reward, cost, terminated, truncated, info)`. Apply it after all other wrappers."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        _problem_of(env)
        super().__init__(env)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, info["cost"], terminated, truncated, info


def _problem_of(env: object) -> Problem:
    problem = getattr(env.unwrapped, "problem", None) if isinstance(env, gym.Env) else None
    if not isinstance(problem, Problem):
        raise InputError(f"this wrapper takes a single mmdp-gym environment, such as gym.make gives, not {env}")
    return problem


def _per_constraint(prices: ArrayLike, problem: Problem) -> Floats:
    given = float_array("prices", prices)
    if (bad := ~(np.isfinite(given) & (given >= 0))).any():
        raise InputError(f"prices must be finite and not negative, not {given[bad][0]}")
    if given.shape == problem.limits.shape:
        return given
    if given.shape not in ((), problem.is_budget.shape):
        raise InputError(
            f"prices has shape {given.shape}; give one number, one for each of {len(problem.resources)} resources, "
            f"or one for each of {len(problem.limits)} constraints"
        )
    spread = np.empty(len(problem.limits))
    spread[problem.constraint_of] = given
    return spread
