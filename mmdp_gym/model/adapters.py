"""Agent models from what people already have. The public forms are the classmethods of AgentModel."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import float_array, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.transitions import initial_distribution

_Outcome: TypeAlias = tuple[float, int, float, bool]
"""Probability, next state, reward and whether the episode ends."""
_Outcomes: TypeAlias = Mapping[tuple[int, int], list[_Outcome]]
_Sparse: TypeAlias = "coo_array[Any, Any]"

_CHANGING_WRAPPERS = (gym.ActionWrapper, gym.ObservationWrapper, gym.RewardWrapper)


def gymnasium_tables(
    env: object, use: Callable[[int, int], ArrayLike] | ArrayLike, initial_state: ArrayLike | None
) -> tuple[_Sparse, Floats, Floats, Floats]:
    """Transitions, rewards, consumption and the initial distribution of a toy-text environment."""
    base = _unwrapped(env)
    n_states, n_actions = int(base.observation_space.n), int(base.action_space.n)
    outcomes = {(s, a): _outcomes(base.P, s, a, n_states) for s in range(n_states) for a in range(n_actions)}
    if initial_state is None and (initial_state := getattr(base, "initial_state_distrib", None)) is None:
        raise InputError(f"{type(base).__name__} has no initial_state_distrib; pass initial_state")
    initial = initial_distribution(initial_state, n_states)

    # Gymnasium ends an episode on a transition, not in a state. Where an episode can also go on in the state that
    # such a transition enters, the transition leads to one extra terminal state instead.
    live = _live_states(outcomes, initial, n_actions)
    endings = {state for results in outcomes.values() for _, state, _, ends in results if ends}
    terminal = endings - live
    size = n_states + bool(endings & live)
    rewards = np.zeros((size, n_actions))
    entries = [
        (state, action, state, 1.0) for state in [*terminal, *range(n_states, size)] for action in range(n_actions)
    ]
    for (state, action), results in outcomes.items():
        for chance, target, reward, ends in results if state not in terminal else ():
            entries.append((state, action, n_states if ends and target in live else target, chance))
            rewards[state, action] += chance * reward
    columns = np.reshape(entries, (-1, 4)).T
    transitions = coo_array((columns[3], tuple(columns[:3].astype(np.int64))), shape=(size, n_actions, size))

    acting = [state for state in range(n_states) if state not in terminal]
    amounts = _amounts(use, acting, n_states, n_actions)
    consumption = np.zeros((size, *amounts.shape[1:]))
    consumption[acting] = amounts
    return transitions, rewards, consumption, np.pad(initial, (0, size - n_states))


def _unwrapped(env: object) -> Any:
    if not isinstance(env, gym.Env):
        raise InputError(f"env must be an environment, such as gymnasium.make('FrozenLake-v1'), not {env!r}")
    while isinstance(env, gym.Wrapper):
        if isinstance(env, _CHANGING_WRAPPERS):
            raise InputError(f"the P table knows nothing of {type(env).__name__}; pass env.unwrapped to leave it out")
        env = env.env
    spaces = (getattr(env, "observation_space", None), getattr(env, "action_space", None))
    if not hasattr(env, "P") or not all(isinstance(space, gym.spaces.Discrete) and not space.start for space in spaces):
        raise InputError(
            f"{type(env).__name__} is not a toy-text environment: it needs a P table and Discrete spaces from 0"
        )
    if getattr(env, "fickle_passenger", False):
        raise InputError("Taxi's P table leaves out the fickle passenger; make it with fickle_passenger=False")
    return env


def _outcomes(table: Sequence[Sequence[Iterable[_Outcome]]], state: int, action: int, n_states: int) -> list[_Outcome]:
    place = f"P[{state}][{action}]"
    try:
        listed = [
            (float(chance), target, float(reward), bool(ends)) for chance, target, reward, ends in table[state][action]
        ]
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{place} must list (probability, next state, reward, terminated)") from None
    for _, target, _, _ in listed:
        if whole_number(f"a next state in {place}", target, least=0) >= n_states:
            raise InputError(f"{place} leads to state {target}; the states are 0 to {n_states - 1}")
    return [outcome for outcome in listed if outcome[0]]


def _live_states(outcomes: _Outcomes, initial: Floats, n_actions: int) -> set[int]:
    """The states in which an episode can be under way."""
    frontier: set[int] = set(np.flatnonzero(initial).tolist())
    live: set[int] = set()
    while frontier:
        live |= frontier
        steps = (outcomes[state, action] for state in frontier for action in range(n_actions))
        frontier = {target for results in steps for _, target, _, ends in results if not ends} - live
    return live


def _amounts(
    use: Callable[[int, int], ArrayLike] | ArrayLike, states: list[int], n_states: int, n_actions: int
) -> Floats:
    if callable(use):
        amounts = [[use(state, action) for action in range(n_actions)] for state in states]
        if any(amount is None for row in amounts for amount in row):
            raise InputError("use(state, action) returned None; return 0 where an action uses nothing")
        if (table := float_array("the results of use(state, action)", amounts, as_written=True)).ndim > 3:
            raise InputError("use(state, action) must return an amount or a list of amounts, one for each resource")
        return table
    table = float_array("use", use, as_written=True)
    if table.shape[:2] != (n_states, n_actions) or table.ndim > 3:
        raise InputError(
            f"use has shape {table.shape}; expected a function, or (S, A[, k]) with (S, A) = {(n_states, n_actions)}"
        )
    return table[states]


def mdptoolbox_tables(transitions: object, rewards: object) -> tuple[_Sparse, Floats]:
    """Sparse `(S, A, S)` transitions and `(S, A)` rewards, from pymdptoolbox's P and R."""
    matrices = _by_action("P", transitions)
    n_states, n_actions = matrices[0].shape[0], len(matrices)
    matrices = [coo_array(matrix) for matrix in matrices]
    coordinates = (
        np.concatenate([matrix.row for matrix in matrices]),
        np.repeat(np.arange(n_actions), [matrix.nnz for matrix in matrices]),
        np.concatenate([matrix.col for matrix in matrices]),
    )
    chances = np.concatenate([matrix.data for matrix in matrices])
    table = coo_array((chances, coordinates), shape=(n_states, n_actions, n_states))
    return table, _expected_rewards(rewards, matrices)


def _is_sparse(value: object) -> bool:
    return hasattr(value, "tocoo")


def _holds_matrices(value: Any) -> bool:
    if _is_sparse(value) or (isinstance(value, np.ndarray) and value.dtype != object):
        return len(value.shape) == 3
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0 or not len(value):
        return False
    return len(value[0].shape if _is_sparse(value[0]) else np.asarray(value[0], dtype=object).shape) == 2


def _by_action(name: str, value: Any) -> list[Any]:
    """One square matrix for each action, each as sparse or as dense as it came."""
    if not _holds_matrices(value) or 0 in getattr(value, "shape", ()):
        raise InputError(f"{name} must be an (A, S, S) array, or a list of one (S, S) matrix for each action")
    if _is_sparse(value):
        n_actions, height, width = value.shape
        stacked = value.reshape((n_actions * height, width)).tocsr()
        value = [stacked[action * height : (action + 1) * height] for action in range(n_actions)]
    matrices = [part if _is_sparse(part) else float_array(f"{name}[{index}]", part) for index, part in enumerate(value)]
    expected = (matrices[0].shape[0],) * 2
    for index, matrix in enumerate(matrices):
        if matrix.shape != expected:
            raise InputError(f"{name}[{index}] has shape {matrix.shape}; expected (S, S) = {expected}, in (A, S, S)")
    return matrices


def _expected_rewards(rewards: Any, transitions: list[_Sparse]) -> Floats:
    shape = n_states, n_actions = transitions[0].shape[0], len(transitions)
    if _holds_matrices(rewards):
        matrices = _by_action("R", rewards)
        if (given := (len(matrices), *matrices[0].shape)) == (n_actions, n_states, n_states):
            return np.stack([_expectation(*pair) for pair in zip(transitions, matrices, strict=True)], axis=1)
    else:
        given = (rewards := rewards if _is_sparse(rewards) else float_array("R", rewards)).shape
        if given in (shape, (n_states,), (n_states, 1)):
            return np.broadcast_to(float_array("R", rewards).reshape(n_states, -1), shape)
    raise InputError(f"R has shape {given}; expected (S,), (S, A) or (A, S, S) with (S, A) = {shape}")


def _expectation(chances: _Sparse, rewards: Any) -> Floats:
    """Only possible transitions count, so the reward of an impossible one may be anything."""
    possible = chances.data != 0
    row = chances.row[possible]
    column = chances.col[possible]
    weights = chances.data[possible].astype(np.float64)
    if not len(row):
        return np.zeros(chances.shape[0])
    earned = (csr_array(rewards) if _is_sparse(rewards) else rewards)[row, column]
    total = np.bincount(row, weights, chances.shape[0])
    return np.bincount(row, weights * earned, len(total)) / np.where(total > 0, total, 1.0)
