"""One agent's finite-horizon MDP, and sequences of them that build each only when it is asked for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmdp_gym.arrays import Bools, Floats, Ints, Scalar, frozen
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent_tables import ALLOWED, CONSUMPTION, REWARDS, TABLE_NAMES, TRANSITIONS
from mmdp_gym.model.duplicates import in_order_of_appearance
from mmdp_gym.model.given_arrays import single_roster, stacked_roster
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.roster_checks import checked_roster
from mmdp_gym.model.transitions import SparseRows

if TYPE_CHECKING:
    import gymnasium as gym
    from scipy.sparse import coo_array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class AgentModel:
    """An agent with S states and A actions that uses k resources. Immutable, and checked when built.

    Each of the four tables may have a leading time axis, as long as the problem's horizon. For many agents in one
    array, see `from_stacked`.

    Args:
        transitions: `(S, A, S)`, dense or a SciPy sparse array; or a sparse `(S * A, S)` matrix. A row may miss 1 by
            what rounding to four decimals explains, and is then scaled.
        rewards: `(S, A)`. If `allowed` is not given, `-inf` forbids an action.
        consumption: `(S, A, k)`; `(S, A)` stands for one resource. An agent that gives has negative use.
        initial_state: a state, or a distribution over states.
        allowed: `(S, A)` booleans, all true by default. At a forbidden action the other tables may hold anything,
            NaN included.
        terminal_reward: `(S,)`, earned for the state that the agent is in after the last step.
        name: a label for messages, files and exports.
        state_names: labels for the states.
        action_names: labels for the actions.
    """

    _roster: Roster

    def __init__(
        self,
        transitions: object,
        rewards: ArrayLike,
        consumption: ArrayLike,
        initial_state: int | ArrayLike = 0,
        allowed: ArrayLike | None = None,
        *,
        terminal_reward: ArrayLike | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        labels = None if name is None else str(name), state_names, action_names
        try:
            roster = single_roster(transitions, rewards, consumption, initial_state, allowed, terminal_reward, labels)
            vars(self)["_roster"] = checked_roster(roster, lambda _: "")
        except InputError as error:
            raise InputError(f"agent {name!r}: {error}" if name else str(error)) from None

    @classmethod
    def from_stacked(
        cls,
        transitions: ArrayLike,
        rewards: ArrayLike,
        consumption: ArrayLike,
        initial_state: int | ArrayLike = 0,
        allowed: ArrayLike | None = None,
        *,
        terminal_reward: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> "AgentSequence":
        """N agents of one shape, from dense arrays whose first axis counts the agents.

        An argument that is the same for all agents may leave that axis out, or give it length 1. A time axis comes
        second, as in `(N, T, S, A)` or `(1, T, S, A)`. The values mean what they do in the constructor.

        Args:
            transitions: `(N, S, A, S)`.
            rewards: `(N, S, A)`.
            consumption: `(N, S, A, k)`, or `(N, S, A)` for one resource. With a time axis, k cannot be left out.
            initial_state: a state or a distribution for all, `(N,)` states, or `(N, S)` distributions.
            allowed: `(N, S, A)` booleans.
            terminal_reward: `(N, S)`.
            names: one for each agent.
            state_names: labels for the states, the same for all agents.
            action_names: labels for the actions, the same for all agents.

        Returns:
            A sequence of models that `Problem` takes whole, without building an object for each. To add other
            agents at no more cost, write `stacked + [other]`.
        """
        labels = names, state_names, action_names
        roster = stacked_roster(transitions, rewards, consumption, initial_state, allowed, terminal_reward, labels)
        return agents_of(roster, label=lambda index: agent_label(index, roster.names[index]))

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
        """The model of a toy-text environment such as FrozenLake, from its `P` table.

        Args:
            env: the environment.
            use: `use(state, action)` returns an amount, or one for each resource; an `(S, A[, k])` table works too.
            initial_state: a state or a distribution; the environment's own by default.
            name: a label for the agent.
            action_names: labels for the actions.

        Returns:
            A model whose states keep the environment's numbers. Terminal states absorb, with no reward and no use.
        """
        from mmdp_gym.model.adapters import gymnasium_tables

        return cls(*gymnasium_tables(env, use, initial_state), name=name, action_names=action_names)

    @classmethod
    def from_mdptoolbox(
        cls,
        P: object,
        R: object,
        consumption: ArrayLike,
        initial_state: int | ArrayLike = 0,
        allowed: ArrayLike | None = None,
        *,
        terminal_reward: ArrayLike | None = None,
        name: str | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> "AgentModel":
        """A model from pymdptoolbox's arrays. Sparse input is never made dense.

        Args:
            P: `(A, S, S)`, or a list of A dense or sparse matrices.
            R: `(S,)`, `(S, A)` or laid out like `P`.
            consumption: as in the constructor, like all that follow.
            initial_state: a state, or a distribution over states.
            allowed: `(S, A)` booleans.
            terminal_reward: `(S,)`, the `h` of pymdptoolbox's `FiniteHorizon`.
            name: a label for the agent.
            state_names: labels for the states.
            action_names: labels for the actions.

        Returns:
            The model.
        """
        from mmdp_gym.model.adapters import mdptoolbox_tables

        tables = (*mdptoolbox_tables(P, R), consumption, initial_state, allowed)
        return cls(
            *tables, terminal_reward=terminal_reward, name=name, state_names=state_names, action_names=action_names
        )

    @property
    def n_states(self) -> int:
        """S."""
        return int(self._roster.tables.shapes[0, 0])

    @property
    def n_actions(self) -> int:
        """A."""
        return int(self._roster.tables.shapes[0, 1])

    @property
    def n_resources(self) -> int:
        """k."""
        return int(self._roster.tables.consumption.shape[1])

    @property
    def name(self) -> str | None:
        """The agent's label, if it has one."""
        return self._roster.names[0]

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """A label for each state, if they have any."""
        return self._roster.state_names[0]

    @property
    def action_names(self) -> tuple[str, ...] | None:
        """A label for each action, if they have any."""
        return self._roster.action_names[0]

    @property
    def transitions(self) -> "coo_array[np.float64, Any]":
        """A sparse copy of the `([T,] S, A, S)` table."""
        from scipy.sparse import coo_array

        shape = self._shape_of(TRANSITIONS)
        coordinates: Any = (*np.unravel_index(self.rows.row_of_entries(), shape), self.rows.next_state)
        return coo_array((self.rows.probability, coordinates), shape=(*shape, self.n_states), copy=True)

    @cached_property
    def rows(self) -> SparseRows:
        """The transitions as compressed rows, without a copy."""
        starts, next_state, probability = self._roster.tables.rows
        return SparseRows(_read_only(starts), _read_only(next_state), _read_only(probability))

    @cached_property
    def rewards(self) -> Floats:
        """`([T,] S, A)`."""
        return _read_only(self._roster.tables.rewards.reshape(self._shape_of(REWARDS)))

    @cached_property
    def consumption(self) -> Floats:
        """`([T,] S, A, k)`."""
        return _read_only(self._roster.tables.consumption.reshape(*self._shape_of(CONSUMPTION), -1))

    @cached_property
    def allowed(self) -> Bools:
        """`([T,] S, A)`."""
        return _read_only(self._roster.tables.allowed.reshape(self._shape_of(ALLOWED)))

    @cached_property
    def initial_distribution(self) -> Floats:
        """`(S,)`: the probability of starting in each state."""
        return _read_only(self._roster.initial)

    @property
    def terminal_reward(self) -> Floats:
        """`(S,)`. It is 0 for the agents of a `Problem`, where it has become part of the last step's rewards."""
        terminal = self._roster.tables.terminal
        return _read_only(np.zeros(self.n_states) if terminal is None else terminal)

    def time_axes(self) -> dict[str, int]:
        """The number of steps that each table covers; 1 where it holds for all steps."""
        return dict(zip(TABLE_NAMES, self._roster.tables.steps[0].tolist(), strict=True))

    def _shape_of(self, table: int) -> tuple[int, ...]:
        steps = int(self._roster.tables.steps[0, table])
        return (steps, self.n_states, self.n_actions) if steps > 1 else (self.n_states, self.n_actions)

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        roster = self._roster
        return roster.tables.digest, roster.initial.tobytes(), self.name, self.state_names, self.action_names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AgentModel) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        label = f"{self.name!r}, " if self.name else ""
        return f"AgentModel({label}{self.n_states} states, {self.n_actions} actions, {self.n_resources} resources)"

    def __reduce__(self) -> tuple[Callable[[Roster], "AgentModel"], tuple[Roster]]:
        return _model_of, (self._roster,)


class AgentSequence(Sequence[AgentModel]):
    """Agents that act like a tuple of `AgentModel`s, each of which is built when it is first asked for.

    Attributes:
        roster: the types of agent, as flat arrays.
        type_of: for each agent, its type in `roster`.
    """

    def __init__(self, roster: Roster, type_of: Ints, models: dict[int, AgentModel] | None = None) -> None:
        self.roster = roster
        self.type_of = type_of
        self._models = {} if models is None else models

    @classmethod
    def of(cls, agents: Iterable[AgentModel]) -> "AgentSequence":
        """The same agents, with equal ones as one type. They must use the same number of resources."""
        if isinstance(agents, AgentSequence):
            return agents
        models, type_of = distinct_models(list(agents))
        return cls(roster_of(models), type_of, dict(enumerate(models)))

    def take(self, positions: Ints | slice) -> "AgentSequence":
        """The agents at those positions."""
        return AgentSequence(self.roster, self.type_of[positions], self._models)

    def __len__(self) -> int:
        return len(self.type_of)

    @overload
    def __getitem__(self, position: int) -> AgentModel: ...
    @overload
    def __getitem__(self, position: slice) -> "AgentSequence": ...
    def __getitem__(self, position: int | slice) -> "AgentModel | AgentSequence":
        return self.take(position) if isinstance(position, slice) else self._model(int(self.type_of[position]))

    def __iter__(self) -> Iterator[AgentModel]:
        return map(self._model, self.type_of.tolist())

    def __add__(self, others: Sequence[AgentModel]) -> "AgentSequence":
        if not isinstance(others, Sequence):
            return NotImplemented
        if not others:
            return self
        after = AgentSequence.of(others)
        type_of = np.concatenate([self.type_of, after.type_of + len(self.roster)])
        return AgentSequence(_joined([self.roster, after.roster]), type_of)

    def __radd__(self, others: Sequence[AgentModel]) -> "AgentSequence":
        if not isinstance(others, Sequence):
            return NotImplemented
        return AgentSequence.of(others) + self if others else self

    def __mul__(self, count: int) -> "AgentSequence":
        return AgentSequence(self.roster, np.tile(self.type_of, max(count, 0)), self._models)

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AgentSequence | tuple | list) or len(self) != len(other):
            return False
        return all(ours == theirs for ours, theirs in zip(self, other, strict=True))

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"AgentSequence({len(self)} agents)"

    def __reduce__(self) -> tuple[type, tuple[Roster, Ints]]:
        return AgentSequence, (self.roster, self.type_of)

    def _model(self, index: int) -> AgentModel:
        if index not in self._models:
            self._models[index] = _model_of(self.roster.one(index))
        return self._models[index]


def agents_of(
    roster: Roster, type_of: Ints | None = None, label: Callable[[int], str] = "agent type {}".format
) -> AgentSequence:
    """Agents of a roster's types, one of each by default. Its values are checked, but not its sizes and indices.

    An error starts with `label(type)`.
    """
    return AgentSequence(checked_roster(roster, label), np.arange(len(roster)) if type_of is None else type_of)


def agent_label(index: int, name: str | None) -> str:
    """What messages call an agent."""
    return f"agent {index} ({name!r})" if name else f"agent {index}"


def distinct_models(agents: Sequence[AgentModel]) -> tuple[list[AgentModel], Ints]:
    """Each distinct model once, as they appear, and which of them each agent is."""
    # By identity first, so that a million references to one model cost one comparison.
    firsts, object_of = in_order_of_appearance(np.fromiter(map(id, agents), dtype=np.uint64, count=len(agents)))
    types: dict[AgentModel, int] = {}
    type_of_object = []
    for position in firsts.tolist():
        if not isinstance(agent := agents[position], AgentModel):
            hint = "; join sequences of agents with +" if isinstance(agent, AgentSequence) else ""
            raise InputError(f"agent {position} is a {type(agent).__name__}, not an AgentModel{hint}")
        type_of_object.append(types.setdefault(agent, len(types)))
    return list(types), np.array(type_of_object)[object_of]


def roster_of(models: Sequence[AgentModel]) -> Roster:
    """With a type for each model."""
    return _joined([model._roster for model in models])  # noqa: SLF001 (the class is in this module)


def _joined(rosters: list[Roster]) -> Roster:
    if len(counts := {roster.tables.consumption.shape[1] for roster in rosters}) > 1:
        raise InputError(f"some agents' consumption covers {min(counts)} resources, and others' {max(counts)}")
    return Roster.join(rosters)


def _model_of(roster: Roster) -> AgentModel:
    """The model of a checked roster with one type."""
    model = object.__new__(AgentModel)
    vars(model)["_roster"] = roster
    return model


def _read_only(array: NDArray[Scalar]) -> NDArray[Scalar]:
    # The array behind it stays writeable, since numba would compile every kernel again for one that is not.
    return frozen(array.view())
