"""The agents of a JSON problem.

Most of a large file is agents of a few forms, which differ only in their amounts: rewards, use and probabilities. So
each amount is first swapped for its position in a list of the agent's amounts. The rules of each form are then read
once, into tables of positions, and the amounts of all agents are put in at the end.
"""

import marshal
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.files import sizes
from mmdp_gym.files.json_rules import Labels, Rules
from mmdp_gym.files.json_values import Node
from mmdp_gym.model.agent_tables import CONSUMPTION, REWARDS, TRANSITIONS, AgentTables
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.transitions import SparseRows

_MIN_FINITE = -np.finfo(np.float64).max.item()
_PLAIN_MARSHAL = 2  # the last version in which equal values give equal bytes


def read_roster(agents: list[Node], horizon: int, resources: Labels, *, is_discounted: bool) -> Roster:
    """A type for each of the agents, whose nodes this alters. Sizes and indices are checked, but not sums."""
    names: list[str | None] = []
    amounts: list[list[float]] = []
    first_with_form: dict[object, int] = {}
    first_alike = []
    for index, agent in enumerate(agents):
        names.append(_take_text(agent.value, "name"))
        amounts.append(_take_amounts(agent.value))
        first_alike.append(first_with_form.setdefault(_form(agent), index))

    tally = sizes.SizeCount()
    # All sizes are tallied before the first table is built.
    forms = [
        Rules(agents[first], horizon, resources, tally, copies=copies, is_discounted=is_discounted)
        for first, copies in Counter(first_alike).items()
    ]
    form_of = np.searchsorted(list(first_with_form.values()), first_alike)
    positions = AgentTables.join([form.tables() for form in forms]).take(form_of)
    n_states = np.array([form.states.count for form in forms])
    initial = np.concatenate([form.initial() for form in forms])[spans(offsets(n_states)[form_of], n_states[form_of])]

    filler = _Filler(amounts)
    state_names = [form.states.names for form in forms]
    action_names = [form.actions.names for form in forms]
    return Roster(
        filler.tables(positions),
        np.arange(len(agents)),
        filler.amounts_at(initial, positions.state_edges),
        names,
        [state_names[form] for form in form_of.tolist()],
        [action_names[form] for form in form_of.tolist()],
    )


def _form(agent: Node) -> object:
    try:
        return marshal.dumps(agent.value, _PLAIN_MARSHAL)
    except ValueError:  # it has a repeated key, which the rules will report
        return agent.key


def _take_text(members: object, key: str) -> str | None:
    return members.pop(key) if type(members) is dict and type(members.get(key)) is str else None


def _take_amounts(agent: object) -> list[float]:
    """Swap each amount for its position. What is not valid stays as it is, for the rules to report."""
    # The rules supply 0 as a default and 1 for certainty, so each of those is its own position.
    amounts = [0.0, 1.0]
    if type(agent) is not dict or type(agent.get("rules")) is not list:
        return amounts

    def swap(holder: Any, keys: Iterable[str | int], least: float) -> None:
        for key in keys:
            value = holder[key]
            if type(value) is float:
                if least <= value < inf:
                    holder[key] = float(len(amounts))
                    amounts.append(value)
            elif type(value) is list and least < 0 and type(holder) is dict:
                swap(value, range(len(value)), least)

    _take_text(agent, "description")
    if type(chances := agent.get("initial_state")) is dict:
        swap(chances, chances, 0)
    if type(rewards := agent.get("terminal_reward")) is dict:
        swap(rewards, rewards, _MIN_FINITE)
    for rule in agent["rules"]:
        if type(rule) is dict:
            if type(chances := rule.get("next")) is dict:
                swap(chances, chances, 0)
            if "stay" in rule:
                swap(rule, ("stay",), 0)
            if "reward" in rule:
                swap(rule, ("reward",), _MIN_FINITE)
            if type(use := rule.get("use")) is dict:
                swap(use, use, _MIN_FINITE)
    return amounts


class _Filler:
    """Puts each agent's amounts in the place of their positions."""

    def __init__(self, amounts: list[list[float]]) -> None:
        self._firsts = offsets(list(map(len, amounts)))[:-1]
        self._amounts = np.array([amount for listed in amounts for amount in listed])

    def amounts_at(self, positions: Floats, edges: Ints) -> Floats:
        """Agent `i` has the entries from `edges[i]` to `edges[i + 1]`."""
        index = np.repeat(self._firsts, np.diff(edges))
        index += positions.ravel().astype(np.int64)
        return self._amounts[index].reshape(positions.shape)

    def tables(self, positions: AgentTables) -> AgentTables:
        edges = positions.edges
        n_resources = positions.consumption.shape[1]
        terminal = positions.terminal
        return replace(
            positions,
            rows=self._rows(positions),
            rewards=self.amounts_at(positions.rewards, edges[:, REWARDS]),
            consumption=self.amounts_at(positions.consumption, edges[:, CONSUMPTION] * n_resources),
            terminal=None if terminal is None else self.amounts_at(terminal, positions.state_edges),
        )

    def _rows(self, positions: AgentTables) -> SparseRows:
        """In order, and with each next state once, though "next" and "stay" may both lead to it."""
        from scipy.sparse import csr_array

        rows = positions.rows
        chances = self.amounts_at(rows.probability, rows.starts[positions.edges[:, TRANSITIONS]])
        matrix = csr_array((chances, rows.next_state, rows.starts), (rows.n_rows, int(positions.shapes[:, 0].max())))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), np.asarray(matrix.data))
