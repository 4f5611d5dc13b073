"""Problems in the XML format of the ConstrainedPlanningToolbox (Algorithmics group, TU Delft).

A table repeats its element for the first axis and nests `item` for the others. The toolbox's Python writer spells a
last axis as a list: `<item>[2, 1]</item>`.
"""

from collections.abc import Sequence
from io import BufferedReader
from itertools import chain
from typing import Any

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.files import sizes
from mmdp_gym.files.source import within
from mmdp_gym.files.xml_stream import Element, Reader
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource
from mmdp_gym.runtime import progress

_GRAMMAR = {
    "": ("probleminstance",),
    "probleminstance": (
        *("numAgents", "numDecisions", "numDomainResources", "useBudgetConstraints"),
        *("costLimitsBudget", "costLimitsInstantaneous", "agents"),
    ),
    "agents": ("cmdp",),
    "cmdp": (
        *("numStates", "numActions", "initialState", "numDecisions", "feasibleActions"),
        *("hasTimeDependentReward", "rewardFunction", "timeRewardFunction"),
        *("hasTimeDependentTransitions", "transitionDestinations", "transitionProbabilities"),
        *("timeTransitionDestinations", "timeTransitionProbabilities", "numCostFunctions", "costFunctions"),
    ),
    "costFunctions": ("costFunction",),
}
_DECLARED_SIZES = {
    "numAgents": "agents",
    "numDecisions": "steps",
    "numDomainResources": "resources",
    "numCostFunctions": "resources",
    "numStates": "states",
    "numActions": "actions",
}

_Axes = Sequence[tuple[str, int]]


def read_toolbox(file: BufferedReader) -> Problem:
    team = _AgentCollector()
    root = Reader(_GRAMMAR, "cmdp", team.closed).read(file)
    horizon = _whole(_only(root, "numDecisions"))
    n_agents = len(team.agents)
    _check_declared(root, "numAgents", n_agents, "<cmdp>")
    if other := [(steps, line) for steps, line in team.horizons.items() if steps != horizon]:
        raise InputError(f"line {other[0][1]}: this agent has {other[0][0]} decisions, but the problem has {horizon}")
    resources = _resources(root, horizon)
    with within(f"line {root.line}"):
        sizes.check_team(n_agents, horizon, len(resources))
        return Problem(team.agents, horizon, resources)


class _AgentCollector:
    """Turns each `cmdp` element into a model as soon as it ends. Equal agents share one."""

    def __init__(self) -> None:
        self.agents: list[AgentModel] = []
        self.horizons: dict[int, int] = {}
        self.types: dict[AgentModel, AgentModel] = {}
        self._tally = sizes.SizeCount()

    def closed(self, element: Element) -> bool:
        if element.name in _DECLARED_SIZES:
            size = _whole(element)
            with within(f"line {element.line}: <{element.name}>"):
                sizes.check_size(_DECLARED_SIZES[element.name], size)
        if element.name != "cmdp":
            return True
        progress.report(f"reading agent {len(self.agents)}")
        with within(f"agent {len(self.agents)}"):
            horizon = _whole(_only(element, "numDecisions"))
            self.horizons.setdefault(horizon, element.line)
            agent = _agent(element, horizon)
            if agent not in self.types:
                tables = (agent.rewards, agent.consumption, agent.allowed, agent.rows.probability)
                self._tally.add(agent.rows.n_rows + sum(table.size for table in tables))
            self.agents.append(self.types.setdefault(agent, agent))
            sizes.check_size("agents", len(self.agents))
        return False


def _resources(root: Element, horizon: int) -> list[Resource]:
    has_budgets = _flag(root, "useBudgetConstraints")
    elements = _all(root, "costLimitsBudget" if has_budgets else "costLimitsInstantaneous")
    _check_declared(root, "numDomainResources", len(elements), f"<{elements[0].name}>")
    resources: list[Resource] = []
    for index, element in enumerate(elements):
        limits = _dense([element], [("episode", 1) if has_budgets else ("step", horizon)]).ravel()
        with within(f"line {element.line}"):
            name = f"resource {index}"
            resources.append(Budget(name, limits[0]) if has_budgets else Instantaneous(name, limits))
    return resources


def _agent(cmdp: Element, horizon: int) -> AgentModel:
    n_states, n_actions = _whole(_only(cmdp, "numStates")), _whole(_only(cmdp, "numActions"))
    with within(f"line {cmdp.line}"):
        sizes.check_agent(horizon, n_states, n_actions)
    step = ("step", horizon)
    pair = [("state", n_states), ("action", n_actions)]
    if _flag(cmdp, "hasTimeDependentReward"):
        rewards = _dense(_unless_constant(_all(cmdp, "timeRewardFunction", step)), pair)
    else:
        rewards = _dense(_all(cmdp, "rewardFunction", pair[0]), pair[1:])
    costs = _all(_only(cmdp, "costFunctions"), "costFunction")
    _check_declared(cmdp, "numCostFunctions", len(costs), "<costFunction>")
    consumption = np.moveaxis(_dense(costs, pair), 0, -1)
    allowed = _allowed(_unless_constant(_all(cmdp, "feasibleActions", step)), n_states, n_actions)
    transitions = _transitions(cmdp, step, pair)
    initial_state = _whole(_only(cmdp, "initialState"), least=0)
    with within(f"line {cmdp.line}"):
        return AgentModel(transitions, rewards, consumption, initial_state, allowed)


def _allowed(elements: list[Element], n_states: int, n_actions: int) -> Bools:
    lengths, actions = _lists(elements, [("state", n_states)])
    with within(f"line {elements[0].line}"):
        sizes.check_size("table entries", len(lengths) * n_actions)
    allowed = np.zeros((len(lengths), n_actions), dtype=np.bool_)
    allowed[np.repeat(np.arange(len(lengths)), lengths), _indices(elements, lengths, actions, "action", n_actions)] = 1
    return allowed.reshape(-1, n_states, n_actions)


def _transitions(cmdp: Element, step: tuple[str, int], pair: _Axes) -> Any:
    from scipy.sparse import csr_array

    timed = _flag(cmdp, "hasTimeDependentTransitions")
    prefix, first, rest = ("timeTransition", step, pair) if timed else ("transition", pair[0], pair[1:])
    targets = _all(cmdp, prefix + "Destinations", first)
    chances = _all(cmdp, prefix + "Probabilities", first)
    if timed and len(_unless_constant(targets)) == len(_unless_constant(chances)) == 1:
        targets = targets[:1]
        chances = chances[:1]
    (lengths, states) = _lists(targets, rest)
    (other_lengths, probabilities) = _lists(chances, rest)
    if (differ := np.flatnonzero(lengths != other_lengths)).size:
        row = int(differ[0])
        cause = f"has {other_lengths[row]} probabilities for {lengths[row]} destinations"
        raise _error_at(chances, rest, row, cause)
    n_states = pair[0][1]
    next_state = _indices(targets, lengths, states, "state", n_states)
    return csr_array((probabilities, next_state, offsets(lengths)), shape=(len(lengths), n_states))


def _all(parent: Element, name: str, axis: tuple[str, int] | None = None) -> list[Element]:
    """The children of this name: at least one, and one for each index of `axis`."""
    found = parent.children.get(name)
    if not found:
        raise InputError(f"line {parent.line}: <{parent.name}> has no <{name}>")
    if axis and len(found) != axis[1]:
        raise InputError(
            f"line {found[0].line}: there are {len(found)} <{name}> elements; expected {axis[1]}, one per {axis[0]}"
        )
    return found


def _only(parent: Element, name: str) -> Element:
    return _all(parent, name, (f"<{parent.name}>", 1))[0]


def _whole(element: Element, least: int = 1) -> int:
    match element.items:
        case [float(value)] if value >= least and value.is_integer():
            return int(value)
    raise InputError(f"line {element.line}: <{element.name}> must hold a whole number of at least {least}")


def _flag(parent: Element, name: str) -> bool:
    element = _only(parent, name)
    if element.items not in ([0], [1]):
        raise InputError(f"line {element.line}: <{name}> must be true or false")
    return bool(element.items[0])


def _check_declared(parent: Element, name: str, count: int, what: str) -> None:
    if name in parent.children and (declared := _whole(element := _only(parent, name))) != count:
        raise InputError(f"line {element.line}: <{name}> is {declared}, but there are {count} {what} elements")


def _unless_constant(steps: list[Element]) -> list[Element]:
    """Only the first step, if all are the same."""
    first = steps[0].items
    return steps[:1] if all(step.items is first or step.items == first for step in steps) else steps


def _error_at(elements: list[Element], axes: _Axes, position: int, cause: str) -> InputError:
    """An error about the entry at a flat position among those that `elements` and `axes` span."""
    element, *indices = np.unravel_index(position, (len(elements), *(size for _, size in axes)))
    place = "".join(f", {axis} {index}" for (axis, _), index in zip(axes, indices, strict=True))
    return InputError(f"line {elements[element].line}: <{elements[element].name}>{place} {cause}")


def _descend(elements: list[Element], axes: _Axes) -> list[Any]:
    """The items that lie `axes` deep in the elements, end to end."""
    level: list[Any] = [element.items for element in elements]
    for depth, (axis, size) in enumerate(axes):
        counts = [len(items) if isinstance(items, list) else 0 for items in level]
        if set(counts) != {size}:
            at = next(index for index, count in enumerate(counts) if count != size)
            raise _error_at(elements, axes[:depth], at, f"has {counts[at]} items; expected {size}, one per {axis}")
        level = list(chain.from_iterable(level))
    return level


def _all_are(kind: type, items: list[object]) -> bool:
    return set(map(type, items)) <= {kind}


def _dense(elements: list[Element], axes: _Axes) -> Floats:
    values = _descend(elements, axes)
    if not _all_are(float, values):
        raise _error_at(elements, axes, [*map(type, values)].index(list), "must hold one number")
    return np.array(values).reshape(len(elements), *(size for _, size in axes))


def _lists(elements: list[Element], axes: _Axes) -> tuple[Ints, Floats]:
    """For a table whose last axis varies in length: the lengths, and all numbers end to end."""
    lists = _descend(elements, axes)
    if not (_all_are(list, lists) and _all_are(float, values := list(chain.from_iterable(lists)))):
        at = [isinstance(items, list) and _all_are(float, items) for items in lists].index(False)
        raise _error_at(elements, axes, at, "must hold items with one number each")
    return np.fromiter(map(len, lists), np.int64, len(lists)), np.array(values)


def _indices(elements: list[Element], lengths: Ints, values: Floats, kind: str, count: int) -> Ints:
    if (bad := np.flatnonzero(~((values >= 0) & (values < count) & (values == np.floor(values))))).size:
        row = int(np.searchsorted(np.cumsum(lengths), bad[0], side="right"))
        element = elements[row // (len(lengths) // len(elements))]
        raise InputError(
            f"line {element.line}: <{element.name}> lists {kind} {values[bad[0]]:g}; the {kind}s are 0 to {count - 1}"
        )
    return values.astype(np.int64)
