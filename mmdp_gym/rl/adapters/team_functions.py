"""A user's function from the team's observation to its action, as an actor in rollouts."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from mmdp_gym.arrays import Bools, Ints, Keys
from mmdp_gym.envs.masks import ActionMasks
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.choosers import padded_masks, takes_two_arguments
from mmdp_gym.rl.predictor import PolicyFunction
from mmdp_gym.rollouts.actors import Act, joint_actions
from mmdp_gym.rollouts.stages import EnvStage, Stage, VectorEnvStage


class FunctionActor:
    """`policy(observation)` or `policy(observation, masks)` gives the team's action."""

    centralised = True
    parallel = False
    largest_batch = 1  # so that a policy with a memory sees each episode's steps in order

    def __init__(self, policy: PolicyFunction, problem: Problem) -> None:
        self._policy = policy
        self._masks = ActionMasks(problem) if takes_two_arguments(policy) else None
        self._n_actions = problem.type_shapes[problem.type_of, 1]

    def playing(self, stage: Stage, seeds: Keys) -> AbstractContextManager[Act]:
        def act(t: int) -> Ints:
            arguments = [stage.observations()]
            if self._masks:
                masks = padded_masks(current_masks(self._masks, stage, t), self._n_actions, self._n_actions.max())
                arguments.append(masks.reshape(stage.size, len(self._n_actions), -1))
            chosen = [self._policy(*_entry(tuple(arguments), index)) for index in range(stage.size)]
            return joint_actions(chosen, stage.problem)

        return nullcontext(act)


def current_masks(masks: ActionMasks, stage: Stage, t: int) -> Bools:
    """A row for each episode. They come from the env where there is one, since its wrappers may have changed them."""
    if isinstance(stage, EnvStage):
        return np.reshape(stage.env.get_wrapper_attr("action_masks")(), (1, -1))
    if isinstance(stage, VectorEnvStage):
        core: Any = stage.env.unwrapped
        return np.array(core.call("action_masks") if hasattr(core, "call") else core.action_masks())
    return masks.at(np.full(stage.size, t), stage.states().T)


def _entry(batch: Any, index: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _entry(value, index) for key, value in batch.items()}
    return tuple(_entry(value, index) for value in batch) if isinstance(batch, tuple) else batch[index]
