"""From a shared network to a Plan: its action probabilities for every kind of agent, step and state."""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.rl.features import fingerprint
from mmdp_gym.rl.shared_env import is_shared_space
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.status import Status

Model = BaseAlgorithm | BasePolicy

_INPUTS_AT_ONCE = 2**22
_TYPES_PER_REPORT = 500


def network_of(model: Model) -> BasePolicy:
    return model.policy if isinstance(model, BaseAlgorithm) else model


def as_trained(model: Model, observations: Any) -> Any:
    """Observations as the model saw them in training, which VecNormalize may have rescaled."""
    normaliser = model.get_vec_normalize_env() if isinstance(model, BaseAlgorithm) else None
    return observations if normaliser is None else normaliser.normalize_obs(observations)


def tabulate(model: Model, problem: Problem, *, deterministic: bool = False) -> Plan:
    """The plan that acts on `problem` exactly as a Stable-Baselines3 model trained on a `SharedVecEnv` does."""
    if not isinstance(problem, Problem):
        raise InputError(f"tabulate takes a Problem, such as env.problem, not a {type(problem).__name__}")
    if not isinstance(model, Model) or not is_shared_space(model.observation_space):
        raise InputError("only a Stable-Baselines3 model trained on a SharedVecEnv can be tabulated")
    if isinstance(network_of(model), RecurrentActorCriticPolicy):
        raise InputError("a recurrent policy acts on its past as well as its state, so it cannot be tabulated")
    steps, states, actions = trained = _sizes(model)
    needed = problem.horizon, *problem.type_shapes.max(axis=0).tolist()
    if problem.horizon != steps or needed[1] > states or needed[2] > actions:
        raise InputError(
            f"the model was trained for (steps, states, actions) = {trained}, but the problem has {needed}"
        )
    network_of(model).set_training_mode(False)
    tables = []
    for agent in problem.types:
        tables.append(_table(model, agent, deterministic))
        if len(tables) % _TYPES_PER_REPORT == 0:
            progress.report("tabulating the policy", len(tables) / len(problem.types))
    policies = Policies.from_tables(problem, problem.type_of, tables)
    return Plan(policies, "learned", Status.ITERATION_LIMIT, note="a learned policy, with no bound on its risk")


def _sizes(model: Any) -> tuple[int, int, int]:
    space = model.observation_space
    return int(space["time"].n) - 1, int(space["state"].n), int(model.action_space.n)


def _table(model: Model, agent: AgentModel, deterministic: bool) -> Floats:
    horizon, n_states, n_actions = _sizes(model)
    allowed: Bools = np.zeros((horizon, agent.n_states, n_actions), dtype=np.bool_)
    allowed[..., : agent.n_actions] = agent.allowed
    allowed = allowed.reshape(-1, n_actions)
    rows, features = np.arange(len(allowed)), fingerprint(agent)
    table = np.empty(allowed.shape)
    for part in np.array_split(rows, 1 + len(rows) * (horizon + n_states) // _INPUTS_AT_ONCE):
        time, state = np.divmod(part, agent.n_states)
        observations = {"features": np.tile(features, (len(part), 1)), "state": state, "time": time}
        table[part] = _probabilities(network_of(model), as_trained(model, observations), allowed[part])
    if deterministic:
        table = np.eye(n_actions)[table.argmax(axis=1)]
    # As in the environment, a forbidden action runs the first allowed one.
    table[rows, allowed.argmax(axis=1)] += table.sum(axis=1, where=~allowed)
    table *= allowed
    table /= table.sum(axis=1, keepdims=True)
    return table[:, : agent.n_actions].reshape(horizon, agent.n_states, agent.n_actions)


def _probabilities(network: BasePolicy, observations: dict[str, Any], allowed: Bools) -> Any:
    if not isinstance(network, ActorCriticPolicy | MaskableActorCriticPolicy):  # such as DQN, whose policy is greedy
        return network.predict(observations)[0][:, None] == np.arange(allowed.shape[1])
    masks = [allowed] if isinstance(network, MaskableActorCriticPolicy) else []
    with torch.no_grad():
        choice: Any = network.get_distribution(network.obs_to_tensor(observations)[0], *masks)
        return choice.distribution.probs.cpu().numpy()
