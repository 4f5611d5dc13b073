"""Asks a Stable-Baselines3 model for its action probabilities."""

import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from mmdp_gym.arrays import Bools
from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.rl.choosers import Choose
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rl.predictor import Memory


@dataclass(frozen=True)
class TrainedModel:
    """A model or its policy, with the VecNormalize that rescaled its observations in training, if any.

    It is a `Predictor` for observations as the env gives them.
    """

    model: BaseAlgorithm | BasePolicy
    normaliser: VecNormalize | None

    @classmethod
    def of(cls, model: object, normaliser: VecNormalize | None = None) -> "TrainedModel":
        """By default, the normaliser is the one that is still attached to the model."""
        if isinstance(model, TrainedModel):
            return model
        if not isinstance(model, BaseAlgorithm | BasePolicy):
            raise InputError(f"expected a Stable-Baselines3 model or its policy, not a {type(model).__name__}")
        if normaliser is None and isinstance(model, BaseAlgorithm):
            normaliser = model.get_vec_normalize_env()
            if normaliser is None and _was_normalised(vars(model)):
                warnings.warn(
                    "this model was trained under a VecNormalize, but has none now. If that rescaled observations, "
                    "the result is wrong: load the model with env=VecNormalize.load(...)",
                    stacklevel=2,
                )
        return cls(model, normaliser)

    @property
    def observation_space(self) -> spaces.Space[Any]:
        """That of its training."""
        return self.model.observation_space

    @property
    def action_space(self) -> spaces.Space[Any]:
        """That of its training."""
        return self.model.action_space

    @property
    def network(self) -> BasePolicy:
        """The model's policy."""
        return self.model.policy if isinstance(self.model, BaseAlgorithm) else self.model

    @property
    def takes_masks(self) -> bool:
        """Whether it was trained with action masks."""
        return isinstance(self.network, MaskableActorCriticPolicy)

    @property
    def is_recurrent(self) -> bool:
        """Whether it has a memory."""
        return isinstance(self.network, RecurrentActorCriticPolicy)

    @property
    def acts_for_one_agent(self) -> bool:
        """Whether its action is one agent's, rather than the team's."""
        return isinstance(self.model.action_space, spaces.Discrete)

    @property
    def is_stock(self) -> bool:
        """Whether it runs none of the user's code, and so cannot look at an env."""
        parts = [self.model, *self.network.modules()]
        known = all(
            type(part).__module__.startswith(("stable_baselines3.", "sb3_contrib.", "torch.")) for part in parts
        )
        return known and not any("predict" in vars(part) for part in parts)

    def as_trained(self, observations: Any) -> Any:
        """Observations as the model saw them in training."""
        return observations if self.normaliser is None else self.normaliser.normalize_obs(observations)

    def predict(
        self,
        observation: NDArray[Any] | dict[str, NDArray[Any]],
        state: Memory = None,
        episode_start: NDArray[Any] | None = None,
        deterministic: bool = False,
        **masks: Bools,
    ) -> tuple[NDArray[Any], Memory]:
        """The model's actions and its memory. One that `takes_masks` gets them as `action_masks`."""
        return self.model.predict(
            self.as_trained(observation), state, episode_start, deterministic=deterministic, **masks
        )

    def check_spaces(self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], advice: str) -> None:
        """Refuse an env with other spaces than those of training."""
        pairs = {
            "observation": (self.observation_space, observation_space),
            "action": (self.action_space, action_space),
        }
        for kind, (trained, given) in pairs.items():
            if trained != given:
                raise NotApplicableError(f"the model was trained on another {kind} space than this env has: {advice}")

    def start(self) -> Choose:
        """For a model that acts for one agent: its probabilities in the steps of one batch of episodes."""
        network = self.network
        memory = None
        network.set_training_mode(False)

        @torch.no_grad()
        def choose(observations: Any, allowed: Bools) -> NDArray[np.floating]:
            nonlocal memory
            observations = self.as_trained(observations)
            if not isinstance(network, ActorCriticPolicy | MaskableActorCriticPolicy):  # such as DQN, which is greedy
                greedy: NDArray[np.floating] = np.eye(allowed.shape[1])[network.predict(observations)[0]]
                return greedy
            inputs: Any = network.obs_to_tensor(observations)[0]
            choice: Any
            if isinstance(network, RecurrentActorCriticPolicy):
                layers, _, width = network.lstm_hidden_state_shape
                blank = torch.zeros(layers, len(allowed), width, device=network.device)
                choice, memory = network.get_distribution(inputs, memory or (blank, blank), blank[0, :, 0])
            else:
                choice = network.get_distribution(inputs, *([allowed] if self.takes_masks else []))
            chances: NDArray[np.floating] = choice.distribution.probs.cpu().numpy()
            return chances

        return choose


def saved_policy(content: bytes) -> BasePolicy:
    """The policy in what `model.save` wrote, whichever algorithm trained it."""
    try:
        saved: Any = load_from_zip_file(io.BytesIO(content), device="cpu")
        settings, parameters, _ = saved
        spaces = settings["observation_space"], settings["action_space"]
        with isolated(0):  # a new network draws its weights from torch's global generator
            policy: BasePolicy = settings["policy_class"](*spaces, lambda _: 0.0, **settings["policy_kwargs"])
        policy.load_state_dict(parameters["policy"])
        vars(policy)["num_timesteps"] = settings.get("num_timesteps")  # the benchmark holds this to its budget
    except Exception as error:
        raise InputError(f"cannot be loaded as a Stable-Baselines3 model: {type(error).__name__}: {error}") from error
    if _was_normalised(settings):
        raise InputError("it was trained under a VecNormalize: load the two in a file, and name it as FILE.py:model")
    return policy


def _was_normalised(settings: Mapping[str, object]) -> bool:
    """From what a model saves. Without a replay buffer, only a VecNormalize makes it keep an original observation."""
    return settings.get("_last_original_obs") is not None and "buffer_size" not in settings
