"""How large a file may be. Readers check each size before they take memory for it."""

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent_tables import CONSUMPTION, TRANSITIONS, AgentTables
from mmdp_gym.model.problem import Problem

MAX_SIZES = {
    "agents": 10_000_000,
    "steps": 100_000,
    "states": 10_000_000,
    "actions": 100_000,
    "resources": 10_000,
    "steps x resources": 10_000_000,
    "limits in all scenarios": 100_000_000,
    "steps x states x actions in one agent": 1_000_000_000,
    "table entries": 250_000_000,
    "entries set by one agent's rules": 250_000_000,
    "iterations": 10_000_000,
    "levels of nesting": 16,
    "elements in one agent": 10_000_000,
    "bytes between two tags": 1 << 20,
    "values in JSON": 20_000_000,
    "bytes of JSON": 1 << 27,
    "bytes of text": 1 << 25,
    "bytes in a workbook": 1 << 28,
    "cells in a worksheet's table": 1 << 24,
    "bytes in a Parquet table, once decoded": 1 << 30,
    "rows in a sheet": 1 << 20,
    "bytes unpacked": 1 << 32,
    "rows in an export": 1_000_000_000,
    "files in an export": 1_000_000,
}

_NOT_JSON_MARKS = bytes(set(range(256)) - set(b'"[]{},'))


def too_large(what: str) -> InputError:
    return InputError(f"too large: the limit is {MAX_SIZES[what]:,} {what}")


def check_size(what: str, size: int) -> int:
    if size > MAX_SIZES[what]:
        raise too_large(what)
    return size


def check_team(n_agents: int, horizon: int, n_resources: int) -> None:
    check_size("agents", n_agents)
    check_size("steps x resources", check_size("steps", horizon) * check_size("resources", n_resources))


def check_agent(horizon: int, n_states: int, n_actions: int) -> None:
    pairs = check_size("states", n_states) * check_size("actions", n_actions)
    check_size("steps x states x actions in one agent", check_size("steps", horizon) * pairs)


def check_agents(horizon: int, shapes: Ints) -> None:
    """`check_agent` for each row of `shapes`."""
    n_states, n_actions = shapes.astype(np.int64).T
    for largest in (n_states.argmax(), n_actions.argmax(), (n_states * n_actions).argmax()):
        check_agent(horizon, *shapes[largest].tolist())


def check_json(text: str) -> int:
    """A parsed value takes far more memory than its text, so values are counted first. Returns the depth of nesting."""
    data = text.encode(errors="backslashreplace")
    check_size("bytes of JSON", len(data))
    without_escapes = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(without_escapes.translate(None, _NOT_JSON_MARKS), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"'))]  # those outside strings
    opens, closes = (marks == ord("[")) | (marks == ord("{")), (marks == ord("]")) | (marks == ord("}"))
    check_size("values in JSON", int(np.count_nonzero(opens | (marks == ord(",")))))
    return int(np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32).max(initial=0))


class SizeCount:
    """Counts the table entries of all agent types together."""

    def __init__(self) -> None:
        self._entries = 0

    def add(self, entries: int) -> None:
        self._entries = check_size("table entries", self._entries + entries)


def table_entries(tables: AgentTables) -> Ints:
    """For each set of tables."""
    entries = np.diff(tables.edges, axis=0)
    entries[:, CONSUMPTION] *= tables.consumption.shape[1]
    total: Ints = entries.sum(axis=1) + np.diff(tables.rows.starts[tables.edges[:, TRANSITIONS]])
    return total


def entries_without_sharing(problem: Problem) -> int:
    """The table entries in a format that gives each type of agent tables of its own."""
    return int(table_entries(problem.roster.tables)[problem.roster.table_of].sum())


def least_plan_bytes(problem: Problem) -> int:
    """A plan has an action for each type of agent, step and state."""
    return problem.horizon * int(problem.type_shapes[:, 0].sum())


def check_problem(problem: Problem) -> None:
    """For writers: a file that no reader would open must not be written."""
    check_team(problem.n_agents, problem.horizon, len(problem.resources))
    check_agents(problem.horizon, problem.roster.tables.shapes)
    check_size("table entries", int(table_entries(problem.roster.tables).sum()))
    check_size("limits in all scenarios", problem.constraints.scenarios.size)
