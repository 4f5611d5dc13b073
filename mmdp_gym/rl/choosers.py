"""Policies for single agents, from any library, in one form: rows of observations give rows of probabilities."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.errors import InputError
from mmdp_gym.rl.predictor import PolicyFunction

Choose = Callable[[Any, Bools], NDArray[np.floating]]
"""Given a batch of observations and its `(rows, actions)` masks, the probabilities of the actions."""

# Loose enough for a softmax in half precision, and tight enough to tell logits or Q-values from probabilities.
_SUM_TOLERANCE = 1e-2


def function_chooser(function: PolicyFunction) -> Choose:
    """For a user's `function(observations)` or `function(observations, masks)`, giving actions or probabilities."""
    takes_masks = takes_two_arguments(function)

    def choose(observations: Any, allowed: Bools) -> NDArray[np.floating]:
        answer = function(observations, allowed.copy()) if takes_masks else function(observations)
        return _as_probabilities(answer, *allowed.shape)

    return choose


def likeliest(chances: NDArray[np.floating]) -> NDArray[np.floating]:
    """Probability 1 for the likeliest action of each row; of equals, the first."""
    certain: NDArray[np.floating] = np.eye(chances.shape[-1])[chances.argmax(axis=-1)]
    return certain


def drawn_actions(chances: NDArray[np.floating], rng: np.random.Generator) -> Ints:
    """An action for each row of probabilities."""
    cumulative = chances.cumsum(axis=1, dtype=np.float64)
    actions: Ints = (cumulative <= rng.random((len(chances), 1)) * cumulative[:, -1:]).sum(axis=1)
    return actions


def padded_masks(masks: Bools, n_actions: Ints, width: int) -> Bools:
    """`(teams * agents, width)`, from each team's masks end to end. An agent may not take an action that it lacks."""
    padded = np.zeros((len(masks), len(n_actions), width), dtype=np.bool_)
    padded[:, np.arange(width) < n_actions[:, None]] = masks
    return padded.reshape(-1, width)


def takes_two_arguments(function: PolicyFunction) -> bool:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in
        return False
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    # A second argument with a default may be anything, such as `lambda observations, net=net: ...`.
    return len(positional) > 1 and (positional[1].default is positional[1].empty or "mask" in positional[1].name)


def _as_probabilities(answer: object, rows: int, n_actions: int) -> NDArray[np.floating]:
    expected = f"for {rows} observations the policy must return {rows} actions, or ({rows}, {n_actions}) probabilities"
    try:
        given = np.array(np.asarray(answer), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:  # such as `predict`'s pair, or a tensor with a gradient
        raise InputError(f"{expected}, not a {type(answer).__name__} ({error})") from error
    if given.shape == (rows,):
        if (bad := ~np.isin(given, np.arange(n_actions))).any():
            raise InputError(f"the policy returned action {given[bad][0]:g}; the actions are 0 to {n_actions - 1}")
        certain: NDArray[np.floating] = np.eye(n_actions)[given.astype(np.int64)]
        return certain
    if given.shape != (rows, n_actions):
        raise InputError(f"{expected}, not an array of shape {given.shape}")
    valid = (given >= 0).all(axis=1) & (np.abs(given.sum(axis=1) - 1) <= _SUM_TOLERANCE)
    if not valid.all():
        raise InputError(f"the policy returned {given[~valid][0]}; probabilities must not be negative, and sum to 1")
    return given
