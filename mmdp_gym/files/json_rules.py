"""The rules of one agent in a JSON problem, and the tables that they fill.

A rule selects steps, states and actions (all, by default) and sets some of their next states, reward, use and
permission. A later rule overrides an earlier one. A table has a time axis only if one of its rules needs it.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats, first_true, offsets, spans
from mmdp_gym.files import sizes
from mmdp_gym.files.json_values import Node
from mmdp_gym.files.source import shown, within
from mmdp_gym.model.agent_tables import AgentTables
from mmdp_gym.model.roster import Names
from mmdp_gym.model.transitions import SparseRows

_SELECTORS = ("step", "state", "action")
_EFFECTS = ("next", "stay", "reward", "use", "allowed")
_STAY = -1
_NUMBER = re.compile("0|[1-9][0-9]{0,9}")

_Selection: TypeAlias = tuple[tuple[int, ...], ...]
"""Steps, states and actions; an empty tuple selects all."""


@dataclass(frozen=True)
class Labels:
    """How a file refers to things of one kind: by their names or, where they have none, by their numbers."""

    kind: str
    count: int
    index_of: dict[str, int] | None = None

    @classmethod
    def declared(cls, kind: str, node: Node) -> "Labels":
        if isinstance(node.value, float):
            return cls(kind, node.size(f"{kind}s"))
        return cls.of_names(kind, node.items())

    @classmethod
    def of_names(cls, kind: str, names: list[Node]) -> "Labels":
        index_of: dict[str, int] = {}
        for index, name in enumerate(names):
            if index_of.setdefault(name.text(), index) != index:
                name.refuse(f"two {kind}s are named {shown(name.value)}")
        return cls(kind, len(names), index_of)

    @property
    def names(self) -> Names:
        return None if self.index_of is None else tuple(self.index_of)

    def name(self, index: int) -> str:
        return f"{self.kind} {shown(names[index] if (names := self.names) else index)}"

    def find(self, label: str, node: Node) -> int:
        if self.index_of is None:
            if _NUMBER.fullmatch(label) and int(label) < self.count:
                return int(label)
            hint = f"the {self.kind}s are 0 to {self.count - 1}"
        elif label in self.index_of:
            return self.index_of[label]
        elif forms := [form for form in (normalize("NFC", label), normalize("NFD", label)) if form in self.index_of]:
            return self.index_of[forms[0]]  # an accent can be typed in two ways that look the same
        else:
            close = difflib.get_close_matches(label[:60], list(self.index_of)[:10_000], n=1)
            hint = f"did you mean {shown(close[0])}?" if close else f"the {self.kind}s are {shown(list(self.index_of))}"
        node.refuse(f"there is no {self.kind} {shown(label)}; {hint}")

    def one(self, node: Node) -> int:
        if isinstance(node.value, str) and self.kind != "step":
            return self.find(node.value, node)
        number = node.whole(0)
        return number if self.index_of is None and number < self.count else self.find(str(number), node)

    def some(self, node: Node) -> tuple[int, ...]:
        return tuple(sorted(set(map(self.one, node.items())))) if isinstance(node.value, list) else (self.one(node),)

    def distribution(self, node: Node) -> tuple[list[int], list[float]]:
        """One label, or an object of labels and their probabilities."""
        if not node.is_object:
            return [self.one(node)], [1.0]
        members = node.members() or node.expected("at least one state")
        return [self.find(*member) for member in members.items()], [chance.number(0) for chance in members.values()]


def per_step(node: Node, horizon: int, read: Callable[[Node], float]) -> float | Floats:
    """One number for all steps, or a list with one for each."""
    if not isinstance(node.value, list):
        return read(node)
    if len(node.value) != horizon:
        node.expected(f"one number, or a list of {horizon} with one for each step")
    return np.array([read(item) for item in node.items()])


class _Setting(NamedTuple):
    value: float | Floats
    rule: str | int
    """Its position in the list of rules."""


class Rules:
    """Reads one agent. Its tables are added to `tally` once for each of the `copies` that will be made of them."""

    def __init__(
        self, agent: Node, horizon: int, resources: Labels, tally: sizes.SizeCount, *, copies: int, is_discounted: bool
    ) -> None:
        fields = agent.fields(("states", "actions", "initial_state", "rules"), ("name", "count", "terminal_reward"))
        if "name" in fields:
            fields["name"].text()
        self.place = agent.place
        self.states = Labels.declared("state", fields["states"])
        self.actions = Labels.declared("action", fields["actions"])
        self._node = fields["rules"]
        self._resources = resources
        self._tally = tally
        self._copies = copies
        self._axes = (Labels("step", horizon), self.states, self.actions)
        self._initial = self.states.distribution(fields["initial_state"])
        final = fields["terminal_reward"].members() if "terminal_reward" in fields else {}
        self._terminal = {self.states.find(state, reward): reward.number() for state, reward in final.items()}
        # For "next", "reward", "allowed" and each resource's index, what the rules set. "next" indexes `_outcomes`.
        self._settings: defaultdict[str | int, dict[_Selection, _Setting]] = defaultdict(dict)
        self._outcomes: list[tuple[list[int], list[float]]] = [([], [])]
        self._timed: set[str] = set()
        for rule in self._node.items():
            self._add(rule)
        reward_steps = horizon if is_discounted or self._terminal else self._steps("reward")
        layers = self._steps("next") + reward_steps + self._steps("allowed") + resources.count * self._steps("use")
        with within(self.place):
            sizes.check_agent(horizon, self.states.count, self.actions.count)
            tally.add(copies * layers * self.states.count * self.actions.count)
            # Filling the tables is work too, and one short rule can select everything.
            sizes.check_size("entries set by one agent's rules", sum(map(self._cells, self._settings)))

    def tables(self) -> AgentTables:
        use = np.stack([self._filled(resource, 0.0).ravel() for resource in range(self._resources.count)], axis=-1)
        allowed = self._filled("allowed", True)
        terminal = self._by_state(list(self._terminal), list(self._terminal.values())) if self._terminal else None
        return AgentTables(
            np.array([[self.states.count, self.actions.count]]),
            np.array([[self._steps(table) for table in ("next", "reward", "use", "allowed")]]),
            self._transitions(allowed),
            self._filled("reward", 0.0).ravel(),
            use,
            allowed.ravel(),
            terminal,
        )

    def initial(self) -> Floats:
        return self._by_state(*self._initial)

    def _by_state(self, states: list[int], values: list[float]) -> Floats:
        table = np.zeros(self.states.count)
        table[states] = values
        return table

    def _add(self, rule: Node) -> None:
        fields = rule.fields((), _SELECTORS + _EFFECTS)
        horizon = self._axes[0].count
        selection = tuple(axis.some(fields[axis.kind]) if axis.kind in fields else () for axis in self._axes)
        values: dict[str | int, float | Floats] = {}
        if "next" in fields or "stay" in fields:
            states, chances = self.states.distribution(fields["next"]) if "next" in fields else ([], [])
            if "stay" in fields:
                states = [*states, _STAY]
                chances = [*chances, fields["stay"].number(0)]
            values["next"] = len(self._outcomes)
            self._outcomes.append((states, chances))
        if "reward" in fields:
            values["reward"] = per_step(fields["reward"], horizon, Node.number)
        if "allowed" in fields:
            values["allowed"] = fields["allowed"].flag()
        if "use" in fields:
            for name, amount in (fields["use"].members() or fields["use"].expected("at least one resource")).items():
                values[self._resources.find(name, amount)] = per_step(amount, horizon, Node.number)
        if not values:
            rule.refuse(f"this rule sets nothing; give it one of {', '.join(_EFFECTS)}")
        for key, value in values.items():
            if (earlier := self._settings[key].setdefault(selection, _Setting(value, rule.key)).rule) != rule.key:
                rule.refuse(f"rules[{earlier}] already sets {_table(key)!r} for the same steps, states and actions")
            if "step" in fields or isinstance(value, np.ndarray):
                self._timed.add(_table(key))

    def _steps(self, table: str) -> int:
        return self._axes[0].count if table in self._timed else 1

    def _shape(self, key: str | int) -> tuple[int, int, int]:
        return self._steps(_table(key)), self.states.count, self.actions.count

    def _cells(self, key: str | int) -> int:
        """How many cells the rules for this key write."""
        shape = self._shape(key)
        return sum(
            (len(steps) or shape[0]) * (len(states) or shape[1]) * (len(actions) or shape[2])
            for steps, states, actions in self._settings[key]
        )

    def _filled(self, key: str | int, default: float) -> NDArray[Any]:
        table = np.full(self._shape(key), default)
        for selection, (value, _) in self._settings[key].items():
            index = _index(selection, table.shape)
            table[index] = value[index[0]].reshape(-1, 1, 1) if isinstance(value, np.ndarray) else value
        return table

    def _transitions(self, allowed: Bools) -> SparseRows:
        """A row may be out of order, and have a next state twice."""
        outcome_of = self._filled("next", 0)
        if (missing := (outcome_of == 0) & allowed).any():
            step, state, action = first_true(missing)
            when = f" at step {step}" if len(missing) > 1 else ""
            self._node.refuse(
                f"no rule says where {self.actions.name(action)} leads from {self.states.name(state)}{when}; "
                'give "next" or "stay", or forbid it with "allowed": false'
            )
        edges = offsets([len(states) for states, _ in self._outcomes])
        lengths = np.diff(edges)[outcome_of.ravel()]
        with within(self.place):
            self._tally.add(self._copies * int(lengths.sum()))
        entries = spans(edges[outcome_of.ravel()], lengths)
        targets = np.array([state for states, _ in self._outcomes for state in states], dtype=np.int64)[entries]
        chances = np.array([chance for _, chances in self._outcomes for chance in chances])[entries]
        origins = np.repeat(np.arange(len(lengths)) // self.actions.count % self.states.count, lengths)
        targets = np.where(targets == _STAY, origins, targets)
        return SparseRows(offsets(lengths), targets, chances)


def _table(key: str | int) -> str:
    return key if isinstance(key, str) else "use"


def _index(selection: _Selection, shape: tuple[int, ...]) -> tuple[Any, ...]:
    steps, states, actions = selection
    if len(steps) <= 1 and len(states) <= 1 and len(actions) <= 1:  # the usual rule, and several times faster
        return tuple(slice(selected[0], selected[0] + 1) if selected else slice(None) for selected in selection)
    return np.ix_(*(selected or np.arange(size) for selected, size in zip(selection, shape, strict=True)))
