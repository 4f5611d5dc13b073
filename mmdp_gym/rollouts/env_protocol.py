"""What rollouts and wrappers may ask of an env beyond Gymnasium's API. The envs lie a layer above, and implement it."""

from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import gymnasium as gym
import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.rollouts.step_log import StepLog

SingleEnv: TypeAlias = gym.Env[Any, Any]
VectorEnv: TypeAlias = gym.vector.VectorEnv[Any, Any, Any]
AnyEnv: TypeAlias = SingleEnv | VectorEnv

ListOfEnvs = gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv
"""Gymnasium's vector envs that are made of single ones."""


class Snapshot(NamedTuple):
    """Where each copy of an env really stands, whatever its wrappers show."""

    time: Ints
    """`(copies,)`, in the present episode."""
    steps: Ints
    """`(copies,)`: how often each has ever been stepped."""
    states: Ints
    """`(copies, agents)`."""


@runtime_checkable
class SimulatedEnv(Protocol):
    """A single env or a vector env that runs a problem in the simulator."""

    problem: Problem
    days: Days | None
    observation_form: str

    @property
    def is_stock(self) -> bool:
        """Whether its class is one of ours, and not a user's subclass."""

    def snapshot(self) -> Snapshot: ...


@runtime_checkable
class LoggedEnv(SimulatedEnv, Protocol):
    """A single env, which also keeps the steps that its wrappers may not show."""

    step_log: StepLog


def snapshot_of(env: AnyEnv) -> Snapshot | None:
    """From beneath all wrappers. None for an env that is not built on ours."""
    core = env.unwrapped
    if not isinstance(core, ListOfEnvs):
        return core.snapshot() if isinstance(core, SimulatedEnv) else None
    if not all(core.call("has_wrapper_attr", "snapshot")):
        return None
    return Snapshot(*map(np.concatenate, zip(*core.call("snapshot"), strict=True)))
