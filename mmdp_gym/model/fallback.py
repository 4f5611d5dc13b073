"""What happens when a forbidden action is chosen: the state's first allowed action runs instead."""

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints


def executed_actions(allowed: Bools) -> Ints:
    """For `(..., A)` permissions, the action that runs when each is chosen."""
    return np.where(allowed, np.arange(allowed.shape[-1]), allowed.argmax(axis=-1)[..., None])


def executed_chances(chances: Floats, allowed: Bools) -> Floats:
    """The `(..., A)` chance that each action runs, from the chance that it is chosen. The arguments broadcast."""
    chances, allowed = np.broadcast_arrays(chances, allowed)
    is_fallback = allowed & (allowed.cumsum(axis=-1) == 1)
    diverted = chances.sum(axis=-1, where=~allowed, keepdims=True)
    return np.where(allowed, chances + is_fallback * diverted, 0.0)
