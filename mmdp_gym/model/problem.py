"""A team of agents, a horizon and the limits that they share."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, frozen
from mmdp_gym.checks import MOST_STEPS, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.constraints import Constraints
from mmdp_gym.model.resources import Resource, checked_resources
from mmdp_gym.model.tables import USE, Tables, pack


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Independent agents that share limited resources for `horizon` steps. Immutable.

    The constraints form one flat vector: the resources in order, with `horizon` entries for an instantaneous
    one and one entry for a budget. `limits` and `constraint_names` follow that order.

    Equal agents are stored once: agent `i` is `types[type_of[i]]`.
    """

    horizon: int
    resources: tuple[Resource, ...]
    types: tuple[AgentModel, ...]
    type_of: Ints

    def __init__(self, agents: Iterable[AgentModel], horizon: int, resources: Iterable[Resource]) -> None:
        horizon = whole_number("horizon", horizon, most=MOST_STEPS)
        types, type_of = _distinct(_listed("agents", agents))
        checked = checked_resources(_listed("resources", resources), horizon)
        vars(self).update(horizon=horizon, resources=checked, types=types, type_of=frozen(type_of))
        for index, agent in enumerate(types):
            if misfit := _misfit(agent, horizon, len(checked)):
                label = f" ({agent.name!r})" if agent.name else ""
                raise InputError(f"agent {np.argmax(type_of == index)}{label}: {misfit}")

    @cached_property
    def agents(self) -> tuple[AgentModel, ...]:
        return tuple(map(self.types.__getitem__, self.type_of.tolist()))

    @property
    def n_agents(self) -> int:
        return len(self.type_of)

    @cached_property
    def constraints(self) -> Constraints:
        """The limits as one vector, with their scenarios and thresholds."""
        lowest = np.minimum.reduceat(self.tables.use, self.tables.layout[:, USE], axis=1)
        return Constraints(self.resources, self.horizon, self.n_agents, np.maximum(-lowest, 0) @ self.type_counts)

    @property
    def limits(self) -> Floats:
        """One entry per constraint; of an uncertain limit, the mean."""
        return self.constraints.mean

    @cached_property
    def constraint_names(self) -> tuple[str, ...]:
        return self.constraints.names

    def with_resources(self, resources: Iterable[Resource]) -> "Problem":
        """The same team under other limits."""
        return Problem(self.agents, self.horizon, resources)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the problem to a file that `mmdp_gym.load_problem` opens."""
        from mmdp_gym.files import save_problem

        save_problem(self, path)

    @cached_property
    def type_counts(self) -> Ints:
        return frozen(np.bincount(self.type_of))

    @cached_property
    def type_shapes(self) -> Ints:
        """`(types, 2)`: the numbers of states and of actions."""
        return frozen(np.array([agent.rewards.shape[-2:] for agent in self.types], dtype=np.int64))

    @property
    def is_budget(self) -> Bools:
        return self.constraints.cumulative

    @property
    def constraint_of(self) -> Ints:
        """`(horizon, k)`: the constraint that use of a resource in a step counts towards."""
        return self.constraints.index

    def per_constraint(self, step_use: Floats) -> Floats:
        """Fold `(..., horizon, k)` use into `(..., constraints)`."""
        return self.constraints.fold(step_use)

    @cached_property
    def tables(self) -> Tables:
        return pack(self.types)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and (self.horizon, self.resources, self.types) == (other.horizon, other.resources, other.types)
            and np.array_equal(self.type_of, other.type_of)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.resources, self.types))

    def __repr__(self) -> str:
        resources = ", ".join(f"{type(resource).__name__}({resource.name!r})" for resource in self.resources)
        return f"Problem({self.n_agents} agents of {len(self.types)} types, horizon {self.horizon}, {resources})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Problem, (self.agents, self.horizon, self.resources)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        # gym.make deep-copies its keyword arguments, and an immutable object can stand for its own copy.
        return self


def _listed(name: str, items: Iterable[Any]) -> list[Any]:
    if not isinstance(items, Iterable):
        raise InputError(f"{name} must be a list, not {type(items).__name__}")
    if not (listed := list(items)):
        raise InputError(f"{name} is empty; a problem needs at least one")
    return listed


def _distinct(agents: list[AgentModel]) -> tuple[tuple[AgentModel, ...], Ints]:
    # By identity first, so that a million references to one model cost one comparison.
    identities = np.fromiter(map(id, agents), dtype=np.uint64, count=len(agents))
    _, first_use, object_of = np.unique(identities, return_index=True, return_inverse=True)
    types: dict[AgentModel, int] = {}
    type_of_object = np.empty(len(first_use), dtype=np.int32)
    for position in np.argsort(first_use):
        agent = agents[first_use[position]]
        if not isinstance(agent, AgentModel):
            raise InputError(f"agent {first_use[position]} is a {type(agent).__name__}, not an AgentModel")
        type_of_object[position] = types.setdefault(agent, len(types))
    return tuple(types), type_of_object[object_of]


def _misfit(agent: AgentModel, horizon: int, n_resources: int) -> str | None:
    if agent.n_resources != n_resources:
        return f"consumption covers {agent.n_resources} resources, but the problem has {n_resources}"
    for table, steps in agent.time_axes().items():
        if steps not in (1, horizon):
            return f"{table} covers {steps} steps, but the horizon is {horizon}"
    return None
