"""The update of proximal policy optimisation (Schulman et al. 2017), without discounting.

A log barrier, the mean log-probability of the allowed actions, takes the place of the entropy bonus. Entropy stops
pushing once an action is all but ruled out, and the policy then never notices that a price has moved.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, Ints
from mmdp_gym.rl.ppo.experience import Batch
from mmdp_gym.rl.ppo.network import SharedNetwork

_EPOCHS = 4
# For a small batch and for a large one, by their steps. With the noise of a small one, bolder settings lock the policy.
_BATCH_SIZES = (3_000, 30_000)
_LEARNING_RATES = (3e-3, 1e-2)
_BARRIER_WEIGHTS = (0.1, 0.05)
_CLIP_RANGE = 0.2
# An advantage looks ahead by about this share of the horizon: a car pays for not charging only when it leaves.
_LOOK_AHEAD_SHARE = 0.1
_MIN_LOOK_AHEAD = 2.5
_MAX_GRADIENT = 0.5
_RESCALING_RATE = 0.2
# Of the variance that scales a state's advantages, this share is that of all states.
_OVERALL_SHARE = 0.1


class _Choices(NamedTuple):
    """The pairs of a situation and an action that came up. Summing their advantages leaves PPO's objective as it is."""

    places: torch.Tensor
    """In the flattened `(situations, actions)`."""
    gains: torch.Tensor
    """The sum of each one's positive advantages."""
    losses: torch.Tensor
    """The sum of its negative ones."""


class Updater:
    """Improves a network, one batch at a time."""

    def __init__(self, network: SharedNetwork) -> None:
        self._network = network
        self._optimiser = torch.optim.Adam(network.parameters(), eps=1e-5, fused=True)
        self._reward_unit = 0.0

    def update(self, batch: Batch, rewards: Floats, step_size: float) -> None:
        """Learn from `rewards` in place of the batch's own. `step_size` scales the learning rate and the barrier."""
        network = self._network
        situations = batch.situations
        with torch.no_grad():
            values = network.values(situations).numpy()[batch.situation_of].reshape(rewards.shape)
            old_log_probabilities = network.log_probabilities(situations)
        advantages = _advantages(self._rescaled(rewards), values).ravel()

        # A step without a choice, such as a household's, teaches the actor nothing and must not set its scale.
        n_allowed = situations.allowed.sum(axis=1)
        chose = n_allowed[batch.situation_of] > 1
        if not chose.any():
            return
        gains = _normalised(advantages, situations.state[batch.situation_of], chose)
        choices = _choices(batch, gains)
        visits = np.bincount(batch.situation_of)
        targets = _tensor(np.bincount(batch.situation_of, advantages + values.ravel()) / visits)
        value_weights = _tensor(visits / visits.sum())
        barrier = np.interp(rewards.size, _BATCH_SIZES, _BARRIER_WEIGHTS)
        barrier_weights = _tensor(situations.allowed * (visits / n_allowed)[:, None] * barrier * step_size**2)

        rate = float(np.interp(rewards.size, _BATCH_SIZES, _LEARNING_RATES))
        self._optimiser.param_groups[0]["lr"] = rate * step_size
        for _ in range(_EPOCHS):
            log_probabilities = network.log_probabilities(situations)
            ratios = (log_probabilities - old_log_probabilities).ravel()[choices.places].exp()
            surrogate = choices.gains @ ratios.clamp(max=1 + _CLIP_RANGE) + choices.losses @ ratios.clamp(
                min=1 - _CLIP_RANGE
            )
            objective = (surrogate + (barrier_weights * log_probabilities).sum()) / int(chose.sum())
            value_error = value_weights @ (network.values(situations) - targets).square()
            self._optimiser.zero_grad()
            torch.autograd.backward(value_error / 2 - objective)
            torch.nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT)
            self._optimiser.step()

    def _rescaled(self, rewards: Floats) -> Floats:
        """In a unit that follows the size of the returns, so that the critic's targets stay near 1."""
        size = float(np.sqrt(np.mean(rewards.cumsum(axis=0) ** 2))) or self._reward_unit
        if self._reward_unit:
            size = self._reward_unit * (size / self._reward_unit) ** _RESCALING_RATE
        self._reward_unit = size
        return rewards / (size or 1.0)


def _tensor(array: NDArray[np.number]) -> torch.Tensor:
    return torch.from_numpy(array).float()


def _choices(batch: Batch, advantages: Floats) -> _Choices:
    pairs = batch.situation_of * batch.situations.allowed.shape[1] + batch.actions.ravel()
    places = np.flatnonzero(np.bincount(pairs))
    gains = np.bincount(pairs, np.maximum(advantages, 0))[places]
    losses = np.bincount(pairs, np.minimum(advantages, 0))[places]
    return _Choices(torch.from_numpy(places), _tensor(gains), _tensor(losses))


def _advantages(rewards: Floats, values: Floats) -> Floats:
    """Generalised advantage estimates, for whole episodes with time on the first axis."""
    decay = 1 - 1 / max(_LOOK_AHEAD_SHARE * len(rewards), _MIN_LOOK_AHEAD)
    advantages = rewards - values
    advantages[:-1] += values[1:]
    for t in reversed(range(len(rewards) - 1)):
        advantages[t] += decay * advantages[t + 1]
    return advantages


def _normalised(advantages: Floats, states: Ints, counted: Bools) -> Floats:
    """Centred, and scaled state by state: noise where rewards are large would drown a steady waste elsewhere."""
    centred = (advantages - advantages[counted].mean()) * counted
    overall = centred[counted].var() or 1.0
    of_state = np.bincount(states, centred**2) / np.maximum(np.bincount(states, counted), 1)
    normalised: Floats = centred / np.sqrt((1 - _OVERALL_SHARE) * of_state[states] + _OVERALL_SHARE * overall)
    return normalised
