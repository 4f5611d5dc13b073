"""The checks of the values in agents' tables, for one agent or a million at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, all_true, first_true, offsets
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent_tables import ALLOWED, CONSUMPTION, REWARDS, TRANSITIONS
from mmdp_gym.model.roster import Names, Roster
from mmdp_gym.model.transitions import NORMALISED, SparseRows, sum_tolerance


def checked_roster(roster: Roster, label: Callable[[int], str]) -> Roster:
    """The roster with its probabilities normalised, and without NaN or infinite fillers at forbidden actions.

    An error starts with `label(type)`, unless that is empty.
    """
    checks = _Checks(roster, label)
    checks.names()
    initial = checks.initial()
    checks.some_action_allowed()
    checks.terminal()
    rewards = checks.rewards()
    consumption = checks.consumption()
    rows = checks.rows()
    tables = roster.tables
    if rewards is not tables.rewards or consumption is not tables.consumption or rows is not tables.rows:
        roster = replace(roster, tables=replace(tables, rows=rows, rewards=rewards, consumption=consumption))
    return roster if initial is roster.initial else replace(roster, initial=initial)


class _Checks:
    """Each check returns its table itself if nothing had to change, and first tries the few operations that show so."""

    def __init__(self, roster: Roster, label: Callable[[int], str]) -> None:
        self._roster = roster
        self._tables = roster.tables
        self._label = label

    def names(self) -> None:
        roster = self._roster
        for axis, option, lists in (0, "state_names", roster.state_names), (1, "action_names", roster.action_names):
            if lists.count(None) == len(lists):
                continue
            pairs = list(zip(lists, self._tables.shapes[:, axis].take(roster.table_of).tolist(), strict=True))
            for names, count in dict.fromkeys(pairs):
                if names is not None and not len(names) == len(set(names)) == count:
                    self._refuse(pairs.index((names, count)), f"{option} must list {count} different names")

    def initial(self) -> Floats:
        initial = self._roster.initial
        if len(self._roster) == np.count_nonzero(initial) == np.count_nonzero(initial == 1) == 1:
            return initial
        edges = self._roster.initial_edges
        if not all_true(valid := _is_probability(initial)):
            (entry,) = first_true(~valid)
            index = _block_of(edges, entry)
            self._refuse(index, f"initial_state gives state {entry - edges[index]} probability {initial[entry]}")
        sums = np.add.reduceat(initial, edges[:-1])
        error = np.abs(sums - 1)
        if all_true(error <= NORMALISED):
            return initial
        if (bad := error > sum_tolerance(np.add.reduceat(initial > 0, edges[:-1], dtype=np.int64))).any():
            (index,) = first_true(bad)
            self._refuse(index, f"the probabilities in initial_state sum to {sums[index]:.9g}, not 1")
        divisors: Floats = np.repeat(np.where(error > NORMALISED, sums, 1.0), np.diff(edges))
        return initial / divisors

    def some_action_allowed(self) -> None:
        tables = self._tables
        if all_true(tables.allowed):
            return
        starts = tables.allowed_rows()[:-1]
        if (bad := ~np.logical_or.reduceat(tables.allowed, starts)).any():
            index, place = self._place(ALLOWED, int(starts[first_true(bad)]), with_action=False)
            self._refuse(index, f"no action is allowed at {place}")

    def terminal(self) -> None:
        terminal = self._tables.terminal
        tables = self._tables
        if terminal is not None and (bad := ~np.isfinite(terminal)).any():
            (entry,) = first_true(bad)
            table = _block_of(tables.state_edges, entry)
            index = self._first_type_with(table)
            state = _labelled("state", entry - int(tables.state_edges[table]), self._roster.state_names[index])
            self._refuse(index, f"terminal_reward is {terminal[entry]} at {state}; it must be finite, not NaN")

    def rewards(self) -> Floats:
        rewards = self._tables.rewards
        if all_true(finite := np.isfinite(rewards)):
            return rewards
        if (bad := ~finite & self._tables.in_play(REWARDS)).any():
            (entry,) = first_true(bad)
            index, place = self._place(REWARDS, entry)
            reason = (
                "that marks a forbidden action, but `allowed` permits it"
                if rewards[entry] == -np.inf
                else "rewards must be finite, not NaN"
            )
            self._refuse(index, f"rewards is {rewards[entry]} at {place}; {reason}")
        return np.where(finite, rewards, 0.0)

    def consumption(self) -> Floats:
        use = self._tables.consumption
        if all_true(finite := np.isfinite(use)):
            return use
        if (bad := ~finite & self._tables.in_play(CONSUMPTION)[:, None]).any():
            entry, resource = first_true(bad)
            index, place = self._place(CONSUMPTION, entry)
            self._refuse(
                index,
                f"consumption is {use[entry, resource]} at {place}, resource {resource}; use must be finite, not NaN",
            )
        return np.where(finite, use, 0.0)

    def rows(self) -> SparseRows:
        rows = self._tables.rows
        if not all_true(_is_probability(rows.probability)):
            rows = self._without_fillers(rows)
        row_of = rows.row_of_entries()
        sums = np.bincount(row_of, rows.probability, rows.n_rows)
        error = np.abs(sums - 1)
        if all_true(error <= NORMALISED):
            return rows
        is_near = error <= sum_tolerance(np.diff(rows.starts))
        if (bad := ~is_near & self._tables.in_play(TRANSITIONS)).any():
            (row,) = first_true(bad)
            index, place = self._place(TRANSITIONS, row)
            self._refuse(index, f"transitions at {place} sum to {sums[row]:.9g}, not 1")
        if not (is_off := is_near & (error > NORMALISED)).any():
            return rows
        return rows._replace(probability=rows.probability / np.where(is_off, sums, 1.0)[row_of])

    def _without_fillers(self, rows: SparseRows) -> SparseRows:
        valid = _is_probability(rows.probability)
        row_of = rows.row_of_entries()
        if (bad := ~valid & self._tables.in_play(TRANSITIONS)[row_of]).any():
            (entry,) = first_true(bad)
            index, place = self._place(TRANSITIONS, int(row_of[entry]))
            self._refuse(
                index,
                f"transitions has probability {rows.probability[entry]} at {place}, next state "
                f"{rows.next_state[entry]}; probabilities must be finite, not NaN and not negative",
            )
        starts = offsets(np.bincount(row_of[valid], minlength=rows.n_rows))
        return SparseRows(starts, rows.next_state[valid], rows.probability[valid])

    def _place(self, table: int, entry: int, *, with_action: bool = True) -> tuple[int, str]:
        """The first type that has this entry, and words for where it is."""
        table_set, step, state, action = self._tables.locate(table, entry)
        index = self._first_type_with(table_set)
        words = [] if step is None else [f"step {step}"]
        words.append(_labelled("state", state, self._roster.state_names[index]))
        if with_action:
            words.append(_labelled("action", action, self._roster.action_names[index]))
        return index, ", ".join(words)

    def _first_type_with(self, table_set: int) -> int:
        return first_true(self._roster.table_of == table_set)[0]

    def _refuse(self, index: int, message: str) -> NoReturn:
        label = self._label(index)
        raise InputError(f"{label}: {message}" if label else message)


def _is_probability(values: Floats) -> Bools:
    return np.isfinite(values) & (values >= 0)


def _block_of(edges: Ints, entry: int) -> int:
    return int(edges.searchsorted(entry, side="right")) - 1


def _labelled(kind: str, index: int, names: Names) -> str:
    return f"{kind} {index}" + (f" ({names[index]!r})" if names else "")
