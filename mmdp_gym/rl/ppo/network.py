"""The network that all agents share in `ppo` and `ppo-lagrangian`."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.rl.features import N_FEATURES

_WIDTH = 64
# So far below any logit that the action's probability is 0, yet finite, so that a mask can multiply it.
_FORBIDDEN_LOGIT = -1e8


class Situations(NamedTuple):
    """What agents know when they act, with a row for each."""

    features: NDArray[np.float32]
    time: Ints
    state: Ints
    allowed: Bools
    codes: Ints
    """A number that only equal situations share."""


class _Perceptron(nn.Module):
    """Two hidden layers. The first looks up the step and the state, which equals a layer on their one-hot codes."""

    def __init__(self, horizon: int, n_states: int, n_outputs: int, output_gain: float) -> None:
        super().__init__()
        self.of_time = nn.Parameter(torch.randn(horizon, _WIDTH))
        self.of_state = nn.Parameter(torch.randn(n_states, _WIDTH))
        self.of_features = nn.Linear(N_FEATURES, _WIDTH)
        self.hidden = nn.Linear(_WIDTH, _WIDTH)
        self.output = nn.Linear(_WIDTH, n_outputs)
        for layer, gain in ((self.hidden, 2**0.5), (self.output, output_gain)):
            nn.init.orthogonal_(layer.weight, gain)
            nn.init.zeros_(layer.bias)

    def forward(self, situations: Situations) -> Tensor:
        features, time, state = map(torch.from_numpy, (situations.features, situations.time, situations.state))
        first = self.of_features(features) + self.of_time.index_select(0, time) + self.of_state.index_select(0, state)
        outputs: Tensor = self.output(self.hidden(first.relu()).relu())
        return outputs


class SharedNetwork(nn.Module):
    """An actor and a critic. The untrained actor chooses all but uniformly among the allowed actions."""

    def __init__(self, horizon: int, n_states: int, n_actions: int) -> None:
        super().__init__()
        self.actor = _Perceptron(horizon, n_states, n_actions, output_gain=0.01)
        self.critic = _Perceptron(horizon, n_states, 1, output_gain=0.1)

    def log_probabilities(self, situations: Situations) -> Tensor:
        """`(rows, actions)`."""
        logits: Tensor = self.actor(situations)
        return logits.masked_fill(torch.from_numpy(~situations.allowed), _FORBIDDEN_LOGIT).log_softmax(dim=1)

    def probabilities(self, situations: Situations) -> NDArray[np.float32]:
        """`(rows, actions)`, outside of any gradient."""
        with torch.no_grad():
            return self.log_probabilities(situations).exp().numpy()

    def values(self, situations: Situations) -> Tensor:
        """`(rows,)`."""
        values: Tensor = self.critic(situations)
        return values[:, 0]
