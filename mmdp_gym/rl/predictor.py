"""The kinds of learned policy that can be measured. Naming them needs no torch."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
from numpy.typing import ArrayLike, NDArray

Memory: TypeAlias = tuple[NDArray[Any], ...] | None
"""The hidden state of a recurrent network."""


class Predictor(Protocol):
    """A trained model, as Stable-Baselines3's algorithms and their policies are."""

    @property
    def observation_space(self) -> gym.Space[Any]: ...

    @property
    def action_space(self) -> gym.Space[Any]: ...

    def predict(
        self,
        observation: NDArray[Any] | dict[str, NDArray[Any]],
        state: Memory = None,
        episode_start: NDArray[Any] | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], Memory]: ...


PolicyFunction: TypeAlias = Callable[..., ArrayLike]
"""`policy(observations)` or `policy(observations, masks)`."""

Learned: TypeAlias = Predictor | PolicyFunction
