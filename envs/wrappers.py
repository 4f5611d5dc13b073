"""Wrappers for safe and constrained RL: penalties on use, and Safety-Gymnasium's step."""

import math
from collections.abc import Mapping
from typing import Any, SupportsFloat, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.checks import float_array, number
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.rollouts.env_protocol import AnyEnv, SingleEnv, Snapshot, snapshot_of
from mmdp_gym.rollouts.step_log import Taken, as_shown

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]

_PRICED = ("resource_use", "cumulative_use", "resource_limit")


class FixedPenalty(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Subtracts `prices` times use from the reward, and reports the amount as `info["penalty"]`.

    Args:
        env: a single env, or a vector env, for which the result is a `VectorWrapper`. Wrappers beneath this one may
            reset a single env, or take several steps of it in a call.
        prices: one number, one for each resource, or one for each constraint. The attribute has the last form.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Gymnasium's vector envs have a base class of their own, and so need a wrapper of their own."""
        if isinstance(env, VectorEnv) and cls in _FOR_VECTORS:
            return _FOR_VECTORS[cls](env, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, env: AnyEnv, prices: ArrayLike) -> None:
        RecordConstructorArgs.__init__(self, prices=prices)
        self._problem = _core_of(env).problem
        super().__init__(cast("SingleEnv", env))  # `__new__` has taken the vector envs
        self.prices = _per_constraint(prices, self._problem)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env with `seed` and `options`. Returns its observation, and its info with a penalty of 0."""
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"penalty": 0.0}

    def step(self, action: Any) -> Step:
        """Returns the env's step for `action`, less the penalty."""
        (observation, reward, terminated, truncated, info), steps = _watched_step(self.env, action)
        penalty = 0.0
        constraints = self._problem.constraints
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
        env: a single env or a vector env. The copies of a vector env share the prices, which move by their mean.
        learning_rate: above 0.
        prices: to start from, as for `FixedPenalty`.
    """

    def __init__(self, env: AnyEnv, *, learning_rate: float = 0.01, prices: ArrayLike = 0.0) -> None:
        RecordConstructorArgs.__init__(self, learning_rate=learning_rate, prices=prices)
        super().__init__(env, prices)
        self.learning_rate = number("learning_rate", learning_rate, 0, math.inf, strict=True)

    def _learn(self, time: int, figures: Mapping[str, Any], *, is_last: bool) -> None:
        _ascend(self.prices, self.learning_rate, self._problem, time, figures, is_last)


class VectorFixedPenalty(VectorWrapper):
    """What `FixedPenalty` gives for a vector env."""

    def __init__(self, env: VectorEnv[Any, Any, Any], prices: ArrayLike) -> None:
        from mmdp_gym.rollouts.stages import problem_of  # loads numba

        super().__init__(env)
        self._problem = problem_of(env)
        self.prices = _per_constraint(prices, self._problem)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, _with_penalty(info, np.zeros(self.num_envs))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        before = self._snapshot()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        after = self._snapshot()
        if (most := (after.steps - before.steps).max()) > 1:
            raise InputError(f"a wrapper took {most} steps in one call: put the penalty on each single env instead")
        ended = terminated | truncated
        stepped = (after.steps > before.steps) & (ended | (after.time > 0))
        figures = info
        if "final_info" in info:  # same-step autoreset has moved the last step's figures there
            figures = {key: np.where(ended[:, None], info["final_info"][key], info[key]) for key in _PRICED}
        time = before.time[stepped]
        figures = {key: figures[key][stepped] for key in _PRICED}
        penalty = np.zeros(self.num_envs)
        penalty[stepped] = (self.prices[self._problem.constraints.index[time]] * figures["resource_use"]).sum(axis=1)
        self._learn(time, figures, ended[stepped, None])
        info = _with_penalty(info, penalty)
        if "final_info" in info:
            info["final_info"] = _with_penalty(info["final_info"], np.where(ended, penalty, 0.0))
            info["penalty"] = np.where(ended, 0.0, penalty)
        return observations, rewards - penalty, terminated, truncated, info

    def _snapshot(self) -> Snapshot:
        snapshot = snapshot_of(self.env)
        if snapshot is None:
            raise InputError(f"a penalty needs an env that is built on one of mmdp-gym, not {self.env.unwrapped}")
        return snapshot

    def _learn(self, time: Ints, figures: Mapping[str, Any], is_last: Bools) -> None:
        """Fixed prices learn nothing from a step."""


class VectorLagrangianPenalty(VectorFixedPenalty):
    """What `LagrangianPenalty` gives for a vector env."""

    def __init__(self, env: VectorEnv[Any, Any, Any], *, learning_rate: float = 0.01, prices: ArrayLike = 0.0) -> None:
        super().__init__(env, prices)
        self.learning_rate = number("learning_rate", learning_rate, 0, math.inf, strict=True)

    def _learn(self, time: Ints, figures: Mapping[str, Any], is_last: Bools) -> None:
        _ascend(self.prices, self.learning_rate / self.num_envs, self._problem, time, figures, is_last)


_FOR_VECTORS: dict[type, type] = {FixedPenalty: VectorFixedPenalty, LagrangianPenalty: VectorLagrangianPenalty}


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
    log = _core_of(env).step_log
    mark = log.count
    return env.step(action), log.since(mark)


def _ascend(
    prices: Floats, rate: float, problem: Problem, time: int | Ints, figures: Mapping[str, Any], is_last: bool | Bools
) -> None:
    """Move the prices by the excess use in one step, or in a step of each of several copies."""
    in_force = problem.constraints.index[time]
    adds_up = problem.constraints.cumulative
    excess = np.where(adds_up, figures["cumulative_use"], figures["resource_use"]) - figures["resource_limit"]
    known = ~adds_up | is_last
    np.add.at(prices, in_force[known], rate * excess[known])
    prices[in_force] = np.maximum(prices[in_force], 0)


def _with_penalty(info: dict[str, Any], penalty: Floats) -> dict[str, Any]:
    """A vector env's info, with a penalty for the copies that have the other figures."""
    return info | {"penalty": penalty, "_penalty": info["_resource_use"].copy()}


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
