"""Stepping a user's env, and leaving it as it was. A copy would not do, since a policy may look at the env itself."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from mmdp_gym.rollouts.env_protocol import AnyEnv


def layers(env: AnyEnv) -> list[Any]:
    """An env's wrappers from the outside in, and then the env itself."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else [env]


@contextmanager
def borrowed(env: AnyEnv) -> Iterator[None]:
    """Within the block the env and its wrappers work on copies of their attributes, and then get their own back."""
    own = [(layer, vars(layer)) for layer in layers(env) if not isinstance(layer, gym.vector.AsyncVectorEnv)]
    memo = {id(layer): layer for layer in layers(env)}
    try:
        for layer, attributes in own:
            layer.__dict__ = copied_attributes(attributes, memo)
        yield
    finally:
        for layer, attributes in own:
            layer.__dict__ = attributes


def copied_attributes(attributes: dict[str, Any], memo: dict[int, Any]) -> dict[str, Any]:
    """Deep copies, under `copy.deepcopy`'s `memo`. What cannot be copied is shared."""
    return {name: _copied(value, memo) for name, value in attributes.items()}


def _copied(value: object, memo: dict[int, Any]) -> object:
    known = len(memo)
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError, copy.Error):  # such as an open file
        for half_made in list(memo)[known:]:
            del memo[half_made]
        return value
