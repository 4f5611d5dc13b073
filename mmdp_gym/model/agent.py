"""One agent's finite-horizon MDP."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, first_true, frozen
from mmdp_gym.checks import float_array
from mmdp_gym.errors import InputError
from mmdp_gym.model.transitions import NORMALISED, SUM_TOLERANCE, SparseRows, compress, initial_distribution

if TYPE_CHECKING:
    import gymnasium as gym
    from scipy.sparse import coo_array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class AgentModel:
    """An agent with S states and A actions that uses k resources. Immutable, and checked when built.

    Args:
        transitions: `(S, A, S)`, dense or a SciPy sparse array; or a sparse `(S * A, S)` matrix.
        rewards: `(S, A)`.
        consumption: `(S, A, k)`, not negative; `(S, A)` stands for one resource.
        initial_state: a state, or a distribution over states.
        allowed: `(S, A)` booleans, all true by default. A forbidden action needs no transitions.
        name, state_names, action_names: labels for messages, files and exports.

    Each of the four tables may have a leading time axis, as long as the problem's horizon.
    """

    rewards: Floats
    consumption: Floats
    allowed: Bools
    initial_distribution: Floats
    name: str | None
    state_names: tuple[str, ...] | None
    action_names: tuple[str, ...] | None
    rows: SparseRows
    _digest: bytes

    def __init__(
        self,
        transitions: Any,
        rewards: ArrayLike,
        consumption: ArrayLike,
        initial_state: int | ArrayLike = 0,
        allowed: ArrayLike | None = None,
        *,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        fields = vars(self)
        fields["name"] = None if name is None else str(name)
        try:
            fields["rewards"] = _rewards(rewards)
            shape = self.rewards.shape[-2:]
            fields["state_names"] = _names("state_names", state_names, self.n_states)
            fields["action_names"] = _names("action_names", action_names, self.n_actions)
            fields["consumption"] = _consumption(consumption, shape)
            fields["allowed"] = _allowed(allowed, shape)
            fields["initial_distribution"] = initial_distribution(initial_state, self.n_states)
            fields["rows"] = compress(transitions, self.n_states, self.n_actions)
            self._check_tables()
            self._check_and_normalise_rows()
        except InputError as error:
            raise InputError(f"agent {name!r}: {error}" if name else str(error)) from None
        self._seal()

    @classmethod
    def from_gymnasium(
        cls,
        env: "gym.Env[Any, Any]",
        use: Callable[[int, int], ArrayLike] | ArrayLike,
        *,
        initial_state: int | ArrayLike | None = None,
        name: str | None = None,
        action_names: Sequence[str] | None = None,
    ) -> "AgentModel":
        """The model of a toy-text environment such as FrozenLake, from its `P` table and its start distribution.

        `use(state, action)` returns an amount, or one for each resource; an `(S, A[, k])` table works too.
        States keep the environment's numbers. Terminal states absorb, with no reward and no use.
        """
        from mmdp_gym.model.adapters import gymnasium_tables

        return cls(*gymnasium_tables(env, use, initial_state), name=name, action_names=action_names)

    @classmethod
    def from_mdptoolbox(
        cls,
        P: Any,
        R: Any,
        consumption: ArrayLike,
        initial_state: int | ArrayLike = 0,
        allowed: ArrayLike | None = None,
        *,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> "AgentModel":
        """A model from pymdptoolbox's arrays. Sparse input is never made dense; the rest is as in the constructor.

        `P` is `(A, S, S)`, or a list of A dense or sparse matrices. `R` is `(S,)`, `(S, A)` or laid out like `P`.
        """
        from mmdp_gym.model.adapters import mdptoolbox_tables

        tables = (*mdptoolbox_tables(P, R), consumption, initial_state, allowed)
        return cls(*tables, name=name, state_names=state_names, action_names=action_names)

    @property
    def n_states(self) -> int:
        return int(self.rewards.shape[-2])

    @property
    def n_actions(self) -> int:
        return int(self.rewards.shape[-1])

    @property
    def n_resources(self) -> int:
        return int(self.consumption.shape[-1])

    @property
    def transitions(self) -> "coo_array[np.float64, Any]":
        """A sparse copy of the `([T,] S, A, S)` table."""
        from scipy.sparse import coo_array

        steps = self.time_axes()["transitions"]
        shape = (steps,) * (steps > 1) + (self.n_states, self.n_actions)
        coordinates: Any = (*np.unravel_index(self.rows.row_of_entries(), shape), self.rows.next_state)
        return coo_array((self.rows.probability, coordinates), shape=(*shape, self.n_states), copy=True)

    def time_axes(self) -> dict[str, int]:
        """The number of steps that each table covers; 1 where it holds for all steps."""
        pairs = self.n_states * self.n_actions
        return {
            "transitions": self.rows.n_rows // pairs,
            "rewards": self.rewards.size // pairs,
            "consumption": self.consumption.size // (pairs * self.n_resources),
            "allowed": self.allowed.size // pairs,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AgentModel) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        label = f"{self.name!r}, " if self.name else ""
        return f"AgentModel({label}{self.n_states} states, {self.n_actions} actions, {self.n_resources} resources)"

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._seal()

    def _seal(self) -> None:
        digest = hashlib.sha256(repr((self.name, self.state_names, self.action_names)).encode())
        for array in (self.rewards, self.consumption, self.allowed, self.initial_distribution, *self.rows):
            digest.update(repr(array.shape).encode())
            digest.update(frozen(array).data)
        vars(self)["_digest"] = digest.digest()

    def _place(self, index: Sequence[int], *, has_action: bool = True) -> str:
        """Words for an index `([t,] state[, action])`."""
        *step, state = index[:-1] if has_action else index
        words = [f"step {t}" for t in step] + [_label("state", state, self.state_names)]
        return ", ".join(words + [_label("action", index[-1], self.action_names)] * has_action)

    def _check_tables(self) -> None:
        timed = {table: steps for table, steps in self.time_axes().items() if steps > 1}
        if len(set(timed.values())) > 1:
            raise InputError("the time axes differ: " + ", ".join(f"{key} has {n} steps" for key, n in timed.items()))
        if (bad := ~np.isfinite(self.rewards)).any():
            at = first_true(bad)
            raise InputError(f"rewards is {self.rewards[at]} at {self._place(at)}; rewards must be finite, not NaN")
        if (bad := ~np.isfinite(self.consumption)).any():
            at = first_true(bad)
            raise InputError(
                f"consumption is {self.consumption[at]} at {self._place(at[:-1])}, resource {at[-1]}; "
                "use must be finite, not NaN"
            )
        if (bad := self.allowed.sum(axis=-1) == 0).any():
            raise InputError(f"no action is allowed at {self._place(first_true(bad), has_action=False)}")

    def _check_and_normalise_rows(self) -> None:
        rows, steps = self.rows, self.time_axes()["transitions"]
        shape = (steps,) * (steps > 1) + (self.n_states, self.n_actions)
        row_of = rows.row_of_entries()
        if (bad := ~(np.isfinite(rows.probability) & (rows.probability >= 0))).any():
            (entry,) = first_true(bad)
            place = self._place([int(index) for index in np.unravel_index(row_of[entry], shape)])
            raise InputError(
                f"transitions has probability {rows.probability[entry]} at {place}, next state "
                f"{rows.next_state[entry]}; probabilities must be finite, not NaN and not negative"
            )
        sums = np.bincount(row_of, rows.probability, rows.n_rows)
        needed = self.allowed if steps > 1 or self.allowed.ndim == 2 else self.allowed.any(axis=0)
        error = np.abs(sums - 1)
        if (bad := (error > SUM_TOLERANCE).reshape(shape) & needed).any():
            at = first_true(bad)
            raise InputError(f"transitions at {self._place(at)} sum to {sums.reshape(shape)[at]:.9g}, not 1")
        rows.probability[:] /= np.where((error > NORMALISED) & (error <= SUM_TOLERANCE), sums, 1.0)[row_of]


def _label(kind: str, index: int, names: tuple[str, ...] | None) -> str:
    return f"{kind} {index}" + (f" ({names[index]!r})" if names else "")


def _names(option: str, names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    labels = tuple(map(str, names))
    if isinstance(names, str) or len(labels) != count or len(set(labels)) != count:
        raise InputError(f"{option} must list {count} different names")
    return labels


def _without_unit_time_axis(table: Floats, rank: int) -> Floats:
    return table[0].copy() if table.ndim > rank and len(table) == 1 else table


def _rewards(rewards: ArrayLike) -> Floats:
    table = float_array("rewards", rewards)
    if table.ndim not in (2, 3) or table.size == 0:
        raise InputError(f"rewards has shape {table.shape}; expected (S, A) or (T, S, A), none of them 0")
    return _without_unit_time_axis(table, 2)


def _consumption(consumption: ArrayLike, shape: tuple[int, ...]) -> Floats:
    table = float_array("consumption", consumption, as_written=True)
    if table.shape == shape:
        table = table[..., None].copy()
    if table.ndim not in (3, 4) or table.shape[-3:-1] != shape or table.size == 0:
        raise InputError(f"consumption has shape {table.shape}; expected ([T,] S, A, k) with (S, A) = {shape}")
    return _without_unit_time_axis(table, 3)


def _allowed(allowed: ArrayLike | None, shape: tuple[int, ...]) -> Bools:
    if allowed is None:
        return np.ones(shape, dtype=np.bool_)
    table = float_array("allowed", allowed)
    if table.ndim not in (2, 3) or table.shape[-2:] != shape or table.size == 0:
        raise InputError(f"allowed has shape {table.shape}; expected ([T,] S, A) with (S, A) = {shape}")
    if (bad := (table != 0) & (table != 1)).any():
        raise InputError(f"allowed must hold booleans, but has {table[first_true(bad)]} at index {first_true(bad)}")
    return _without_unit_time_axis(table, 2).astype(np.bool_)
