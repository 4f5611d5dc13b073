"""A user's function from the team's observation to its action, as an actor in rollouts."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mmdp_gym.arrays import Ints, Keys
from mmdp_gym.model.problem import Problem
from mmdp_gym.rl.choosers import padded_masks, takes_two_arguments
from mmdp_gym.rl.predictor import PolicyFunction
from mmdp_gym.rollouts.actors import Act, joint_actions
from mmdp_gym.rollouts.stages import Stage


class FunctionActor:
    """`policy(observation)` or `policy(observation, masks)` gives the team's action."""

    centralised = True
    parallel = False
    largest_batch = 1  # so that a policy with a memory sees each episode's steps in order

    def __init__(self, policy: PolicyFunction, problem: Problem) -> None:
        self._policy = policy
        self._takes_masks = takes_two_arguments(policy)
        self._n_actions = problem.type_shapes[problem.type_of, 1]

    def playing(self, stage: Stage, seeds: Keys) -> AbstractContextManager[Act]:
        def act(t: int) -> Ints:
            arguments = [stage.observations()]
            if self._takes_masks:
                masks = padded_masks(stage.action_masks(), self._n_actions, self._n_actions.max())
                arguments.append(masks.reshape(stage.size, len(self._n_actions), -1))
            chosen = [self._policy(*_entry(tuple(arguments), index)) for index in range(stage.size)]
            return joint_actions(chosen, stage.problem)

        return nullcontext(act)


def _entry(batch: Any, index: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: _entry(value, index) for key, value in batch.items()}
    return tuple(_entry(value, index) for value in batch) if isinstance(batch, tuple) else batch[index]
