"""Many types of agent without an object for each: their tables, where they start, and what they are called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TypeAlias

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.model.agent_tables import AgentTables
from mmdp_gym.model.duplicates import Blocks, first_equal, in_order_of_appearance

Names: TypeAlias = tuple[str, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Roster:
    """Types that differ only in their start or their names share one set of tables.

    Attributes:
        table_of: for each type, its set in `tables`.
        initial: each type's distribution over its first state, end to end.
        names, state_names, action_names: an entry for each type, None where it has none.
    """

    tables: AgentTables
    table_of: Ints
    initial: Floats
    names: Sequence[str | None]
    state_names: Sequence[Names]
    action_names: Sequence[Names]

    @classmethod
    def join(cls, parts: Sequence["Roster"]) -> "Roster":
        """All the parts' types, in order. Parts with equal tables share them."""
        distinct: dict[bytes, AgentTables] = {}
        for part in parts:
            distinct.setdefault(part.tables.digest, part.tables)
        start_of = dict(zip(distinct, offsets([len(tables) for tables in distinct.values()]).tolist(), strict=False))
        shifts = np.repeat([start_of[part.tables.digest] for part in parts], [len(part) for part in parts])
        return cls(
            AgentTables.join(list(distinct.values())),
            np.concatenate([part.table_of for part in parts]) + shifts,
            np.concatenate([part.initial for part in parts]),
            list(chain.from_iterable(part.names for part in parts)),
            list(chain.from_iterable(part.state_names for part in parts)),
            list(chain.from_iterable(part.action_names for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.table_of)

    @property
    def shapes(self) -> Ints:
        """`(types, 2)`: the numbers of states and of actions."""
        return self.tables.shapes[self.table_of]

    @cached_property
    def initial_edges(self) -> Ints:
        """Where each type starts in `initial`, and then where the last one ends."""
        return offsets(self.tables.shapes[self.table_of, 0])

    @cached_property
    def _single_sets(self) -> dict[int, AgentTables]:
        return {}

    def is_copy_of(self, other: "Roster") -> bool:
        """Whether all arrays and names are the same. Rosters of equal types may still differ in what they share."""
        return self is other or (
            np.array_equal(self.table_of, other.table_of)
            and np.array_equal(self.initial, other.initial)
            and self.labels() == other.labels()
            and self.tables.digest == other.tables.digest
        )

    def one(self, index: int) -> "Roster":
        """A single type, as views."""
        table = int(self.table_of[index])
        if table not in self._single_sets:
            self._single_sets[table] = self.tables.one(table)
        low, high = self.initial_edges[index : index + 2].tolist()
        labels = (self.names[index],), (self.state_names[index],), (self.action_names[index],)
        return Roster(self._single_sets[table], np.zeros(1, np.int64), self.initial[low:high], *labels)

    def take(self, types: Ints, first_step: int = 0) -> "Roster":
        """Those types, with only the tables that they need, from `first_step` on."""
        if first_step == 0 and np.array_equal(types, np.arange(len(self))):
            return self
        firsts, table_of = in_order_of_appearance(self.table_of[types])
        listed = types.tolist()
        return Roster(
            self.tables.take(self.table_of[types[firsts]], first_step),
            table_of,
            self.initial[spans(self.initial_edges[types], np.diff(self.initial_edges)[types])],
            [self.names[index] for index in listed],
            [self.state_names[index] for index in listed],
            [self.action_names[index] for index in listed],
        )

    def starting_in(self, states: Ints) -> "Roster":
        """With each type sure to start in its entry of `states`."""
        initial = np.zeros_like(self.initial)
        initial[self.initial_edges[:-1] + states] = 1.0
        return replace(self, initial=initial)

    def unshared(self) -> "Roster":
        """With a set of tables for each type, in the order of the types."""
        return replace(self, tables=self.tables.take(self.table_of), table_of=np.arange(len(self)))

    def merged(self, type_of: Ints) -> tuple["Roster", Ints]:
        """For agents of those types: each distinct type and set of tables once, as they appear, and the new types."""
        table_of = self.tables.first_equal()[self.table_of]
        if len(self) == len(self.tables) and np.array_equal(table_of, np.arange(len(self))):
            roster = self
            equals = table_of
        else:
            numbers: dict[object, int] = {}
            label_of = np.array([numbers.setdefault(label, len(numbers)) for label in self.labels()])
            parts = [Blocks.of_rows(np.column_stack([table_of, label_of])), Blocks(self.initial, self.initial_edges)]
            equals = first_equal(parts)
            firsts, table_of = in_order_of_appearance(table_of)
            roster = replace(self, tables=self.tables.take(self.table_of[firsts]), table_of=table_of)
        firsts, new_type_of = in_order_of_appearance(equals[type_of])
        return roster.take(type_of[firsts]), new_type_of

    def labels(self) -> list[tuple[str | None, Names, Names]]:
        return list(zip(self.names, self.state_names, self.action_names, strict=True))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Roster, (self.tables, self.table_of, self.initial, self.names, self.state_names, self.action_names)
