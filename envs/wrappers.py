"""Wrappers for safe and constrained RL: penalties on use, and Safety-Gymnasium's step."""

import math
from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import float_array, number
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.rollouts.step_log import Taken, as_shown

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class FixedPenalty(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Subtracts `prices` times use from the reward, and reports the amount as `info["penalty"]`.

    Args:
        env: a single env. Wrappers beneath this one may reset it, or take several steps in a call.
        prices: one number, one for each resource, or one for each constraint. The attribute has the last form.
    """

    def __init__(self, env: gym.Env[Any, Any], prices: ArrayLike) -> None:
        RecordConstructorArgs.__init__(self, prices=prices)
        self._problem = _core_of(env).problem
        super().__init__(env)
        self.prices = _per_constraint(prices, self._problem)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env with `seed` and `options`. Returns its observation, and its info with a penalty of 0."""
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"penalty": 0.0}

    def step(self, action: Any) -> Step:
        """Returns the env's step for `action`, less the penalty."""
        (observation, reward, terminated, truncated, info), steps = _watched_step(self.env, action)
        penalty, constraints = 0.0, self._problem.constraints
        for number_in_call, (time, figures, _) in enumerate(as_shown(steps, info), 1):
            penalty += float(self.prices[constraints.index[time]] @ figures["resource_use"])
            is_cut_off = (terminated or truncated) and number_in_call == len(steps)
            self._learn(time, figures, is_last=is_cut_off or time == self._problem.horizon - 1)
        return observation, float(reward) - penalty, terminated, truncated, info | {"penalty": penalty}

    def _learn(self, time: int, figures: Mapping[str, Any], *, is_last: bool) -> None:
        """Fixed prices learn nothing from a step."""


class LagrangianPenalty(FixedPenalty):
    """A penalty whose prices follow dual ascent, and so aim to meet the limits in expectation.

    Once a constraint's use is known, its price moves by `learning_rate * (use - limit)`, but not below 0. That is
    after its step for a limit per step, and after the episode for a budget. An uncertain limit counts as drawn.

    Args:
        env: a single env.
        learning_rate: above 0.
        prices: to start from, as for `FixedPenalty`.
    """

    def __init__(self, env: gym.Env[Any, Any], *, learning_rate: float = 0.01, prices: ArrayLike = 0.0) -> None:
        RecordConstructorArgs.__init__(self, learning_rate=learning_rate, prices=prices)
        super().__init__(env, prices)
        self.learning_rate = number("learning_rate", learning_rate, 0, math.inf, strict=True)

    def _learn(self, time: int, figures: Mapping[str, Any], *, is_last: bool) -> None:
        in_force, adds_up = self._problem.constraints.index[time], self._problem.constraints.cumulative
        excess = np.where(adds_up, figures["cumulative_use"], figures["resource_use"]) - figures["resource_limit"]
        known = ~adds_up | is_last
        self.prices[in_force[known]] = np.maximum(self.prices[in_force] + self.learning_rate * excess, 0)[known]


class SafetyStep(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Gives `step` the six values of Safety-Gymnasium.

    Args:
        env: a single env, with all its other wrappers.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        _core_of(env)
        super().__init__(env)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        """Returns `(observation, reward, cost, terminated, truncated, info)`. The cost covers all that `action` ran."""
        (observation, reward, terminated, truncated, info), steps = _watched_step(self.env, action)
        cost = info.get("final_info", info)["cost"]
        # A wrapper that changes the cost answers for all the steps that it took.
        if steps and (cost == steps[-1].figures["cost"] or (steps[-1].before_reset and not cost)):
            cost = sum(step.figures["cost"] for step in steps)
        return observation, reward, cost, terminated, truncated, info


def _core_of(env: object) -> TeamEnv:
    core = env.unwrapped if isinstance(env, gym.Env) else None
    if not isinstance(core, TeamEnv):
        raise InputError(f"this wrapper takes a single mmdp-gym environment, such as gym.make gives, not {env}")
    return core


def _watched_step(env: gym.Env[Any, Any], action: Any) -> tuple[Step, list[Taken]]:
    """The result of a call, and the steps that it took: none if it only reset the env, several if it skipped."""
    log = _core_of(env)._step_log
    mark = log.count
    return env.step(action), log.since(mark)


def _per_constraint(prices: ArrayLike, problem: Problem) -> Floats:
    given = float_array("prices", prices)
    if (bad := ~(np.isfinite(given) & (given >= 0))).any():
        raise InputError(f"prices must be finite and not negative, not {given[bad][0]}")
    if given.shape == problem.limits.shape:
        return given
    if given.shape not in ((), (len(problem.resources),)):
        raise InputError(
            f"prices has shape {given.shape}; give one number, one for each of {len(problem.resources)} resources, "
            f"or one for each of {len(problem.limits)} constraints"
        )
    spread = np.empty(len(problem.limits))
    spread[problem.constraints.index] = given
    return spread
