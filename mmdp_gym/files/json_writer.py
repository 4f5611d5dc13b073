"""Any problem in the JSON format, a rule to a line, such that it reads back equal."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.files import sizes
from mmdp_gym.files.json_problem import NO_LIMIT
from mmdp_gym.files.versions import version_of_problem
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Resource, Uncertain

_VALUES_PER_TYPE = 8  # at least, besides those of its transitions

_inline = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def json_text(problem: Problem) -> str:
    """Raises an InputError if the text would be past a size limit."""
    sizes.check_size("table entries", sizes.entries_without_sharing(problem))
    sizes.check_size(
        "values in JSON", problem.roster.tables.rows.probability.size + _VALUES_PER_TYPE * len(problem.types)
    )
    names = [resource.name for resource in problem.resources]
    agents = [_agent(*pair, names) for pair in zip(problem.types, problem.type_counts.tolist(), strict=True)]
    members = {
        "version": str(version_of_problem(problem)),
        "horizon": str(problem.horizon),
        "resources": _block("[]", list(map(_resource, problem.resources)), 1),
        "agents": _block("[]", agents, 1),
    }
    if problem.step_length:
        members["step_seconds"] = _inline(problem.step_length.total_seconds())
    if (np.diff(problem.type_of) < 0).any():
        members["order"] = _inline(problem.type_of.tolist())
    text = _object(members, 0) + "\n"
    sizes.check_json(text)
    return text


def _block(brackets: str, lines: list[str], depth: int) -> str:
    indent = "\n" + "  " * depth
    return f"{brackets[0]}{indent}  " + f",{indent}  ".join(lines) + indent + brackets[1]


def _object(members: dict[str, str], depth: int) -> str:
    return _block("{}", [f'"{key}": {text}' for key, text in members.items()], depth)


def _resource(resource: Resource) -> str:
    rows = [_limits(row) for row in resource.limit_table.tolist()]
    if not isinstance(resource, Uncertain):
        return _inline({"name": resource.name, "budget" if resource.cumulative else "limit": rows[0]})
    members = {
        "name": _inline(resource.name),
        "scenarios": _block("[]", list(map(_inline, rows)), 3),
        "weights": _inline(resource.weights.tolist()),
    }
    return _object(members, 2)


def _limits(row: list[float]) -> object:
    limits = [NO_LIMIT if limit == math.inf else limit for limit in row]
    return limits if len(set(limits)) > 1 else limits[0]


def _agent(agent: AgentModel, count: int, resources: list[str]) -> str:
    states: Sequence[str | int] = agent.state_names or range(agent.n_states)
    starts = np.flatnonzero(agent.initial_distribution)
    members = {} if agent.name is None else {"name": _inline(agent.name)}
    members |= {
        "count": str(count),
        "states": _inline(agent.state_names or agent.n_states),
        "actions": _inline(agent.action_names or agent.n_actions),
        "initial_state": _inline(_distribution(states, starts.tolist(), agent.initial_distribution[starts].tolist())),
        "rules": _block("[]", list(map(_inline, _rules(agent, states, resources))), 3),
    }
    return _object(members, 2)


def _distribution(labels: Sequence[str | int], states: list[int], chances: list[float]) -> object:
    if chances == [1.0]:
        return labels[states[0]]
    return {labels[state]: chance for state, chance in zip(states, chances, strict=True)}


def _by_pair(table: Floats) -> list[float | list[float] | None]:
    """For each (state, action) of a `([T,] S, A)` table: a number, a list by step, or None for the default of 0."""
    columns = table.reshape(-1, table.shape[-2] * table.shape[-1])
    needed = ((columns != 0) | np.signbit(columns)).any(axis=0)
    needed[0] |= len(columns) > 1 and not needed.any()  # or the time axis would be lost
    values = (columns.T if len(columns) > 1 else columns[0]).tolist()
    return [value if keep else None for value, keep in zip(values, needed.tolist(), strict=True)]


def _rules(agent: AgentModel, states: Sequence[str | int], resources: list[str]) -> Iterator[dict[str, object]]:
    actions: Sequence[str | int] = agent.action_names or range(agent.n_actions)
    pairs = agent.n_states * agent.n_actions
    steps = agent.time_axes()
    edges, targets, chances = (array.tolist() for array in agent.rows)
    rewards = _by_pair(agent.rewards)
    uses = {name: _by_pair(agent.consumption[..., index]) for index, name in enumerate(resources)}
    forbidden = ~agent.allowed.reshape(-1, pairs).T
    if steps["allowed"] > 1 and not forbidden.any():
        yield {"step": 0, "allowed": True}  # or the time axis would be lost
    for pair, is_forbidden in enumerate(forbidden.sum(axis=1) > 0):
        where: dict[str, object] = {"state": states[pair // agent.n_actions], "action": actions[pair % agent.n_actions]}
        rule: dict[str, object] = {}
        for step in range(steps["transitions"]):
            low, high = edges[step * pairs + pair], edges[step * pairs + pair + 1]
            if low < high:
                outcome = {"next": _distribution(states, targets[low:high], chances[low:high])}
                if steps["transitions"] > 1:
                    yield where | {"step": step} | outcome
                else:
                    rule |= outcome
        if rewards[pair] is not None:
            rule["reward"] = rewards[pair]
        if use := {name: amounts[pair] for name, amounts in uses.items() if amounts[pair] is not None}:
            rule["use"] = use
        if is_forbidden and steps["allowed"] > 1:
            yield where | {"step": np.flatnonzero(forbidden[pair]).tolist(), "allowed": False}
        elif is_forbidden:
            rule["allowed"] = False
        if rule:
            yield where | rule
