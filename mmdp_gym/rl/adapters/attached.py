"""The VecEnv that is attached to a Stable-Baselines3 model, which tells how the model observed and acted."""

import copy
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from mmdp_gym.errors import NotApplicableError
from mmdp_gym.rl.adapters.env_pickles import copies_from, copy_of
from mmdp_gym.rl.adapters.sb3_models import TrainedModel
from mmdp_gym.rl.adapters.shared_env import SharedVecEnv
from mmdp_gym.rl.adapters.vec_probing import change_by
from mmdp_gym.rl.extra import is_supersuit_vec_env
from mmdp_gym.rollouts.env_protocol import SingleEnv

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

_ONLY_WATCHING = (VecMonitor, VecCheckNan, VecVideoRecorder)


class Attached(NamedTuple):
    """What lies beneath a model's VecEnv wrappers."""

    envs: list[SingleEnv]
    """The Gymnasium envs, or copies of them. Empty for a VecEnv of another kind."""
    parallel_env: "ParallelEnv | None"
    """The PettingZoo env, if SuperSuit made the VecEnv."""


def checked_attachment(trained: TrainedModel) -> Attached:
    """Refuses a model whose VecEnv wrappers cannot be left out, and warns if what they wrap cannot be seen."""
    core: VecEnv | None = getattr(trained.model, "env", None)
    if core is None:
        return Attached([], None)
    wrappers: list[VecEnvWrapper] = []
    while isinstance(core, VecEnvWrapper) and not is_supersuit_vec_env(core):
        if type(core) not in _ONLY_WATCHING:
            wrappers.append(core)
        core = core.venv
    attached = Attached(_single_envs(core), under_supersuit(core))
    if not attached.envs and attached.parallel_env is None and not isinstance(core, SharedVecEnv):
        warnings.warn(
            f"the model's {type(core).__name__} is closed or cannot be looked into. If wrappers in it changed "
            "observations, actions or masks, the result is wrong: load the model with env= set to one such env",
            stacklevel=2,
        )
    elif len(wrappers) > 1 or any(type(wrapper) is not VecNormalize for wrapper in wrappers):
        _check_wrappers(wrappers, core, attached.envs, trained)
    return attached


def under_supersuit(core: Any) -> "ParallelEnv | None":
    """The PettingZoo env in what `concat_vec_envs_v1` returns, if that runs in this process."""
    if not is_supersuit_vec_env(core):
        return None
    copies = getattr(core.venv, "vec_envs", [None])
    return getattr(copies[0], "par_env", None)


def _single_envs(core: VecEnv) -> list[SingleEnv]:
    if isinstance(core, SubprocVecEnv):
        return copies_from(core)
    return core.envs if isinstance(core, DummyVecEnv) else []


def _check_wrappers(wrappers: list[VecEnvWrapper], core: VecEnv, envs: list[SingleEnv], trained: TrainedModel) -> None:
    names = " and ".join(type(wrapper).__name__ for wrapper in wrappers if type(wrapper) is not VecNormalize)
    names = names or "a second VecNormalize"
    try:
        stand_in = DummyVecEnv([partial(copy_of, env) for env in envs]) if envs else copy.deepcopy(core)
        change = change_by(wrappers, core, stand_in, trained)
    except Exception as error:  # the wrappers are a user's code
        raise NotApplicableError(
            f"cannot tell what the model's {names} changes, since a trial on a copy failed with {error!r}. "
            "If it changes only rewards, measure model.policy"
        ) from error
    if change is not None:
        raise NotApplicableError(
            f"the model was trained under {names}, which changes its {change} and cannot be measured through: "
            "put that change into a wrapper of each single env"
        )
