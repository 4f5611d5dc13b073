"""Rosters from arrays as users hold them: one agent's, or those of many agents stacked. Only shapes are checked."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Bools, Floats, Scalar, all_true, first_true
from mmdp_gym.checks import MAX_AGENTS, float_array, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent_tables import TABLE_NAMES, AgentTables
from mmdp_gym.model.roster import Names, Roster
from mmdp_gym.model.transitions import SparseRows, compress, initial_distribution

STACKED_HINT = "if a leading axis counts agents rather than steps, use AgentModel.from_stacked"


def single_roster(
    transitions: object,
    rewards: ArrayLike,
    consumption: ArrayLike,
    initial_state: ArrayLike,
    allowed: ArrayLike | None,
    terminal_reward: ArrayLike | None,
    labels: tuple[str | None, Sequence[str] | None, Sequence[str] | None],
) -> Roster:
    """From the arguments of `AgentModel`. `labels` has the agent's name, and those of its states and actions."""
    earned = float_array("rewards", rewards)
    if earned.ndim not in (2, 3) or earned.size == 0:
        hint = f"; {STACKED_HINT}" if earned.ndim == 4 else ""
        raise InputError(f"rewards has shape {earned.shape}; expected (S, A) or (T, S, A), none of them 0{hint}")
    shape = n_states, n_actions = earned.shape[-2:]

    use = float_array("consumption", consumption, as_written=True)
    if use.shape == shape:
        use = use[..., None]
    if use.ndim not in (3, 4) or use.shape[-3:-1] != shape or use.size == 0:
        hint = f"; {STACKED_HINT}" if use.ndim > 2 and use.shape[-2:] == shape else ""
        raise InputError(f"consumption has shape {use.shape}; expected ([T,] S, A, k) with (S, A) = {shape}{hint}")

    permitted = _unmarked(earned, shape) if allowed is None else _booleans(allowed)
    if permitted.ndim not in (2, 3) or permitted.shape[-2:] != shape or permitted.size == 0:
        raise InputError(f"allowed has shape {permitted.shape}; expected ([T,] S, A) with (S, A) = {shape}")

    terminal = None if terminal_reward is None else float_array("terminal_reward", terminal_reward)
    if terminal is not None and terminal.shape != (n_states,):
        raise InputError(f"terminal_reward has shape {terminal.shape}; expected one for each of {n_states} states")

    initial = initial_distribution(initial_state, n_states)
    tables = _tables(1, shape, compress(transitions, n_states, n_actions), earned, use, permitted, terminal)
    name, states, actions = labels
    names = (name,), (_names("state_names", states, n_states),), (_names("action_names", actions, n_actions),)
    return Roster(tables, np.zeros(1, np.int64), initial, *names)


def stacked_roster(
    transitions: ArrayLike,
    rewards: ArrayLike,
    consumption: ArrayLike,
    initial_state: ArrayLike,
    allowed: ArrayLike | None,
    terminal_reward: ArrayLike | None,
    labels: tuple[Sequence[str] | None, Sequence[str] | None, Sequence[str] | None],
) -> Roster:
    """From the arguments of `AgentModel.from_stacked`."""
    if hasattr(transitions, "tocoo"):
        raise InputError("from_stacked takes dense transitions; for sparse ones, build each AgentModel by itself")
    moves = float_array("transitions", transitions, copy=False)
    if moves.ndim not in (3, 4, 5) or moves.shape[-1] != moves.shape[-3] or moves.size == 0:
        raise InputError(f"transitions has shape {moves.shape}; expected (N, S, A, S), (N, T, S, A, S) or (S, A, S)")
    shape = n_states, n_actions = moves.shape[-3:-1]
    earned = _by_agent("rewards", float_array("rewards", rewards), shape)
    permitted = _unmarked(earned, shape) if allowed is None else _booleans(allowed)
    given: dict[str, NDArray[Any]] = {
        "transitions": _by_agent("transitions", moves, moves.shape[-3:]),
        "rewards": earned,
        "allowed": _by_agent("allowed", permitted, shape),
    }
    if terminal_reward is not None:
        given["terminal_reward"] = _stacked_terminal(terminal_reward, n_states)
    initial = _stacked_initial(initial_state, n_states)
    names = None if labels[0] is None else _agent_names(labels[0])
    counts = {option: len(array) for option, array in given.items()} | {"initial_state": len(initial)}
    given["consumption"] = _stacked_consumption(consumption, shape, max(*counts.values(), len(names or ())))
    counts["consumption"] = len(given["consumption"])
    n_agents = _agent_count(counts, names)

    n_sets = max(len(array) for array in given.values())
    rows = SparseRows.of_dense(given.pop("transitions").reshape(-1, n_states))
    if counts["transitions"] < n_sets:  # repeated only now that they are sparse
        rows = rows.take(np.zeros(n_sets, np.int64), np.full(n_sets, rows.n_rows))
    full = {option: _for_all(array, n_sets) for option, array in given.items()}
    others = full["rewards"], full["consumption"], full["allowed"], full.get("terminal_reward")
    return Roster(
        _tables(n_sets, shape, rows, *others),
        np.arange(n_agents) % n_sets,
        _for_all(initial, n_agents).ravel(),
        [None] * n_agents if names is None else names,
        [_names("state_names", labels[1], n_states)] * n_agents,
        [_names("action_names", labels[2], n_actions)] * n_agents,
    )


def _tables(
    count: int,
    shape: tuple[int, ...],
    rows: SparseRows,
    rewards: Floats,
    consumption: Floats,
    allowed: Bools,
    terminal: Floats | None,
) -> AgentTables:
    """`count` sets of one shape."""
    use = consumption.reshape(-1, consumption.shape[-1])
    entries = count * shape[0] * shape[1]
    steps = rows.n_rows // entries, rewards.size // entries, len(use) // entries, allowed.size // entries
    if len(set(steps) - {1}) > 1:
        timed = (f"{table} has {n} steps" for table, n in zip(TABLE_NAMES, steps, strict=True) if n > 1)
        raise InputError("the time axes differ: " + ", ".join(timed))
    shapes = _for_all(np.array([shape]), count)
    all_steps = _for_all(np.array([steps]), count)
    ending = terminal.ravel() if terminal is not None and terminal.any() else None
    return AgentTables(shapes, all_steps, rows, rewards.ravel(), use, allowed.ravel(), ending)


def _unmarked(rewards: Floats, shape: tuple[int, ...]) -> Bools:
    """The actions that no reward of -inf marks as forbidden: `shape` alone if there is none."""
    unmarked: Bools = rewards != -np.inf
    return np.ones(shape, np.bool_) if unmarked.shape != shape and all_true(unmarked) else unmarked


def _booleans(allowed: ArrayLike) -> Bools:
    if isinstance(allowed, np.ndarray) and allowed.dtype == np.bool_:
        return np.array(allowed, order="C")
    table = float_array("allowed", allowed)
    if (bad := (table != 0) & (table != 1)).any():
        raise InputError(f"allowed must hold booleans, but has {table[first_true(bad)]} at index {first_true(bad)}")
    return table.astype(np.bool_)


def _names(option: str, names: Sequence[str] | None, count: int) -> Names:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{option} must list {count} different names")
    return tuple(map(str, names))


def _agent_names(names: Sequence[str]) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must list a name for each agent, not {names!r}")
    return list(map(str, names))


def _by_agent(option: str, table: NDArray[Scalar], tail: tuple[int, ...]) -> NDArray[Scalar]:
    """`table` as `(agents or 1, steps or 1, *tail)`."""
    leading = table.ndim - len(tail)
    if leading not in (0, 1, 2) or table.shape[leading:] != tail or table.size == 0:
        sizes = ", ".join(map(str, tail))
        raise InputError(
            f"{option} has shape {table.shape}; expected (N, {sizes}), (N, T, {sizes}), or ({sizes}) for all agents"
        )
    return table.reshape(table.shape[:leading] + (1,) * (2 - leading) + tail)


def _stacked_consumption(consumption: ArrayLike, shape: tuple[int, ...], n_agents: int) -> Floats:
    use = float_array("consumption", consumption, as_written=True)
    # Where (N, S, A) and (S, A, k) both fit, the leading axis is the agents', as in every other argument.
    is_by_agent = use.shape[1:] == shape and (len(use) == n_agents or use.shape[:2] != shape)
    if use.shape == shape or is_by_agent:
        use = use[..., None]
    if use.shape[-3:-1] != shape:
        raise InputError(
            f"consumption has shape {use.shape}; expected (N, S, A), (N, S, A, k), (N, T, S, A, k), or (S, A[, k]) "
            f"for all agents, with (S, A) = {shape}"
        )
    return _by_agent("consumption", use, use.shape[-3:])


def _stacked_terminal(terminal_reward: ArrayLike, n_states: int) -> Floats:
    terminal = float_array("terminal_reward", terminal_reward)
    if terminal.ndim > 2 or terminal.shape[-1:] != (n_states,) or terminal.size == 0:
        raise InputError(
            f"terminal_reward has shape {terminal.shape}; expected (N, {n_states}), or ({n_states},) for all agents"
        )
    return terminal.reshape(-1, n_states)


def _stacked_initial(initial_state: ArrayLike, n_states: int) -> Floats:
    """`(agents or 1, S)`."""
    given = float_array("initial_state", initial_state)
    if given.ndim == 0 or (given.shape == (n_states,) and ((given > 0) & (given < 1)).any()):
        return initial_distribution(initial_state, n_states)[None]
    if given.size == 0 or given.shape[1:] not in ((), (n_states,)):
        raise InputError(
            f"initial_state has shape {given.shape}; expected a state, (N,) states or (N, {n_states}) probabilities"
        )
    if given.ndim == 2:
        return given
    if (bad := ~((given >= 0) & (given < n_states) & (given == given.round()))).any():
        (agent,) = first_true(bad)
        raise InputError(f"agent {agent}: initial_state is {given[agent]:g}; the states are 0 to {n_states - 1}")
    return np.where(given[:, None] == np.arange(n_states), 1.0, 0.0)


def _agent_count(counts: dict[str, int], names: list[str] | None) -> int:
    """The one length of the arguments' leading axes, other than 1."""
    lengths = {option: count for option, count in counts.items() if count > 1}
    if names is not None:
        lengths["names"] = len(names)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{option} has {count}" for option, count in lengths.items())
        raise InputError(f"the numbers of agents differ: {listed}; to share a time axis, put an axis of 1 before it")
    return whole_number("the number of agents", max(lengths.values(), default=1), most=MAX_AGENTS)


def _for_all(table: NDArray[Scalar], count: int) -> NDArray[Scalar]:
    return table if len(table) == count else table.repeat(count, axis=0)
