"""Agents whose state includes what they have spent of the budgets.

State `level * S + s` is state `s` at that level of spending. Further budgets are added in the same way, one by one.
The level only informs the policy: use and rewards are the original's, so every value and risk stays exact.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import NotApplicableError
from mmdp_gym.model.agent import AgentModel, AgentSequence
from mmdp_gym.model.resources import Resource
from mmdp_gym.model.spending_levels import Levels, levels_in_names, names_with_spending
from mmdp_gym.model.transitions import SparseRows

# Where not every total has a level, the levels reach at least this many equal shares of the budget.
_SHARES = 2
# About 4 GB.
_MAX_TRANSITIONS = 200_000_000


class Team(Protocol):
    """What this module reads of a `Problem`."""

    @property
    def horizon(self) -> int: ...
    @property
    def resources(self) -> tuple[Resource, ...]: ...
    @property
    def types(self) -> Sequence[AgentModel]: ...
    @property
    def type_of(self) -> Ints: ...
    @property
    def type_shapes(self) -> Ints: ...


def spending_levels(team: Team, g: int) -> list[Levels]:
    """The levels that type `g` has in its state, budget by budget. Empty if it does not see its spending."""
    return levels_in_names(team.types[g].state_names, team.resources)


def has_own_spending(team: Team) -> bool:
    """Whether it came from `Problem.with_own_spending`."""
    return all(spending_levels(team, g) for g in range(len(team.types)))


def agents_with_own_spending(team: Team, useful: dict[int, float], levels: int) -> AgentSequence:
    """`useful` has, for each budget to count, the total above which one agent breaks it for certain."""
    whole_number("levels", levels, least=2 ** len(useful))
    per_budget = math.floor(levels ** (1 / len(useful)) + 1e-9)
    chosen = []
    for agent in team.types:
        own = []
        for j, most in useful.items():
            amounts = _amounts_by_step(agent, j, team.horizon)
            largest = max(float(np.abs(step[step <= most]).max(initial=0.0)) for step in amounts)
            wanted = max(_SHARES * most / len(team.type_of), largest)
            own.append(Levels.of(j, amounts, per_budget, most, wanted))
        chosen.append(own)
    return _extended(team.types, chosen, team.resources).take(team.type_of)


def agents_as_planned(planned: Team, other: Team) -> AgentSequence | None:
    """The agents of `other`, with the levels of those of `planned`. None unless that makes their shapes agree."""
    sizes = [(len(team.type_of), team.horizon, len(team.resources)) for team in (planned, other)]
    if sizes[0] != sizes[1] or np.array_equal(planned.type_shapes[planned.type_of], other.type_shapes[other.type_of]):
        return None
    pairs, pair_of = np.unique(np.column_stack([planned.type_of, other.type_of]), axis=0, return_inverse=True)
    chosen = []
    for ours, theirs in pairs.tolist():
        levels = spending_levels(planned, ours)
        if not levels or (planned.type_shapes[ours] != other.type_shapes[theirs] * [_count(levels), 1]).any():
            return None
        chosen.append(levels)
    return _extended([other.types[g] for g in pairs[:, 1]], chosen, planned.resources).take(pair_of.ravel())


def _count(levels: list[Levels]) -> int:
    return math.prod(len(one.labels) for one in levels)


def _amounts_by_step(agent: AgentModel, resource: int, horizon: int) -> list[Floats]:
    shape = -1, agent.n_states, agent.n_actions
    use, allowed = np.broadcast_arrays(agent.consumption[..., resource].reshape(shape), agent.allowed.reshape(shape))
    amounts = [np.unique(step[is_allowed]) for step, is_allowed in zip(use, allowed, strict=True)]
    return amounts * (horizon // len(amounts))


def _extended(agents: Sequence[AgentModel], levels: list[list[Levels]], resources: Sequence[Resource]) -> AgentSequence:
    transitions = 0
    for agent, own in zip(agents, levels, strict=True):
        steps = agent.time_axes()
        transitions += len(agent.rows.probability) * _count(own) * max(1, steps["consumption"] // steps["transitions"])
    if transitions > _MAX_TRANSITIONS:
        raise NotApplicableError(
            f"with their own spending the agents would have {transitions:,} transitions, and the most is "
            f"{_MAX_TRANSITIONS:,}; ask for fewer levels, or do without, as a large team gains little"
        )
    extended = []
    for agent, own in zip(agents, levels, strict=True):
        for one in own:
            agent = _with_levels(agent, one, resources[one.resource].name)
        extended.append(agent)
    return AgentSequence.of(extended)


def _with_levels(agent: AgentModel, levels: Levels, budget: str) -> AgentModel:
    count = len(levels.labels)
    initial = np.zeros((count, agent.n_states))
    initial[levels.level_of(np.zeros(1))] = agent.initial_distribution
    names = agent.state_names or [str(state) for state in range(agent.n_states)]
    return AgentModel(
        _transitions(agent, levels),
        np.concatenate([agent.rewards] * count, axis=-2),
        np.concatenate([agent.consumption] * count, axis=-3),
        initial.ravel(),
        np.concatenate([agent.allowed] * count, axis=-2),
        name=agent.name,
        state_names=names_with_spending(names, levels, budget),
        action_names=agent.action_names,
    )


def _transitions(agent: AgentModel, levels: Levels) -> SparseRows:
    """Both `row` and `next_level` are by step, level, and pair of state and action."""
    rows = agent.rows
    pairs = agent.n_states * agent.n_actions
    use = np.nan_to_num(agent.consumption[..., levels.resource], posinf=0, neginf=0).reshape(-1, 1, pairs)
    row, next_level = np.broadcast_arrays(
        np.arange(rows.n_rows).reshape(-1, 1, pairs), levels.level_of(levels.totals[:, None] + use)
    )
    sizes = np.diff(rows.starts)[row.ravel()]
    entries = spans(rows.starts[row.ravel()], sizes)
    next_state = rows.next_state[entries] + agent.n_states * np.repeat(next_level.ravel(), sizes)
    return SparseRows(offsets(sizes), next_state.astype(np.int32), rows.probability[entries])
