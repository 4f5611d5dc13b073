"""Shows a Stable-Baselines3 model any problem through the wrappers that it was trained under."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, cast

import gymnasium as gym
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor

from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.envs.wrappers import FixedPenalty
from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.rl.adapters.attached import Attached
from mmdp_gym.rollouts.borrowing import borrowed, layers
from mmdp_gym.rollouts.env_protocol import AnyEnv, SingleEnv

# These would record the episodes as part of the training, or cut them short.
_BYPASSED = (Monitor, wrappers.RecordVideo, wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
# These leave the model's play alone, but for turning our one form of observation into the other.
_NOT_NEEDED = (
    *_BYPASSED,
    wrappers.FlattenObservation,
    wrappers.NormalizeReward,
    wrappers.RecordEpisodeStatistics,
    gym.RewardWrapper,
    FixedPenalty,
    TeamEnv,
)
_METHODS_OF_PLAY = ("reset", "step", "observation", "action_masks")


def training_env(attached: Attached) -> SingleEnv | None:
    """The env that is attached to a model, if it may change what the model observes, may do, or does."""
    envs = [env for env in attached.envs if isinstance(env.unwrapped, TeamEnv)]
    kinds = {tuple(type(layer).__qualname__ for layer in _needed_layers(env)) for env in envs}
    if len(kinds) > 1:
        raise NotApplicableError("the model's envs have different wrappers: load it with env= set to the one to use")
    return envs[0] if envs and _needed_layers(envs[0]) else None


def check_has_wrappers(env: AnyEnv, training: SingleEnv, *, takes_masks: bool) -> None:
    """Refuse an env that has nothing in place of a wrapper which changed the actions, masks or observations.

    Of other wrappers nothing is known, so their absence gets a warning.
    """
    core = env.unwrapped
    if isinstance(core, gym.vector.AsyncVectorEnv):
        return
    given = layers(env) + (layers(core.envs[0]) if isinstance(core, gym.vector.SyncVectorEnv) else [])
    present = {_change_by(layer, takes_masks) for layer in given}
    has_any_needed = any(isinstance(layer, gym.Wrapper) and not _is_not_needed(layer) for layer in given)
    for layer in _needed_layers(training):
        change = _change_by(layer, takes_masks)
        if change is not None and change not in present:
            raise NotApplicableError(
                f"the model was trained under {type(layer).__name__}, but no wrapper of this env changes the {change}: "
                "add it, or pass the problem. To measure without it, pass model.policy"
            )
        if change is None and isinstance(layer, gym.Wrapper) and not has_any_needed:
            warnings.warn(
                f"the model was trained under {type(layer).__name__}, which this env lacks. If that changed more than "
                "rewards, the result is wrong: add it, or pass the problem",
                stacklevel=2,
            )


def _change_by(layer: object, takes_masks: bool) -> str | None:
    """What its class says that a wrapper changes."""
    if isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper):
        return "actions"
    if takes_masks and isinstance(layer, gym.Wrapper) and hasattr(layer, "action_masks"):
        return "masks"
    observes = isinstance(layer, gym.ObservationWrapper | gym.vector.VectorObservationWrapper)
    return "observations" if observes and not _is_not_needed(layer) else None


def _needed_layers(env: SingleEnv) -> list[object]:
    return [layer for layer in layers(env) if not _is_not_needed(layer)]


def _is_bypassed(layer: object) -> bool:
    return isinstance(layer, _BYPASSED) and _is_not_needed(layer)


def _is_not_needed(layer: object) -> bool:
    """Whether it is of a kind that leaves the play alone, and neither a subclass nor a patch has changed that."""
    base = next((kind for kind in _NOT_NEEDED if isinstance(layer, kind)), None)
    return base is not None and all(
        name not in vars(layer) and getattr(type(layer), name, None) is getattr(base, name, None)
        for name in _METHODS_OF_PLAY
    )


@contextmanager
def running(env: SingleEnv, problem: Problem, days: Days | None) -> Iterator[SingleEnv]:
    """`env` with `problem` and `days` beneath its wrappers, and with their own rewards and use."""
    core: Any = env.unwrapped
    try:
        check_same_shapes(core.problem, problem)
    except InputError:
        raise NotApplicableError("the model was trained on other numbers of agents, steps, states or actions") from None
    with borrowed(env):
        if core.problem != problem or core.days is not days:
            other = TeamEnv(problem, days=days, observation=core.observation_form)
            other.observation_space = core.observation_space  # a subclass may have its own
            other.action_space = core.action_space
            vars(core).update(vars(other))
        kept = [_OwnFigures(env), *(layer for layer in layers(env) if not _is_bypassed(layer))]
        for outer, inner in pairwise(kept):
            outer.env = inner
        yield kept[0]


class _OwnFigures(gym.Wrapper[Any, Any, Any, Any]):
    """Passes on the wrappers' observations, and nothing else of what they change."""

    def __init__(self, env: SingleEnv) -> None:
        super().__init__(env)
        self._steps: list[tuple[float, bool, dict[str, Any]]] = []
        core = cast("TeamEnv", env.unwrapped)
        step = core.step

        def recorded_step(action: Any) -> Any:
            mark = core.step_log.count
            observation, reward, terminated, truncated, info = step(action)
            taken = core.step_log.since(mark)  # as it was before a subclass changed it
            if taken:
                is_last = taken[-1].time == core.problem.horizon - 1
                own_reward = sum(one.figures["reward"] for one in taken)
                self._steps.append((own_reward, is_last, {**info, **taken[-1].figures}))
            return observation, reward, terminated, truncated, info

        vars(core)["step"] = recorded_step

    def step(self, action: Any) -> Any:
        self._steps.clear()
        observation, *_, info = self.env.step(action)
        if not self._steps:
            return observation, 0.0, False, False, info
        _, terminated, info = self._steps[-1]
        return observation, sum(reward for reward, _, _ in self._steps), terminated, False, info
