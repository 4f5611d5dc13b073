"""The agents' observed states from a sheet: a row for each agent."""

from collections import Counter

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.errors import InputError
from mmdp_gym.files.agent_names import AgentFinder
from mmdp_gym.files.sheets.numerals import parse_figure
from mmdp_gym.files.sheets.opening import open_sheet
from mmdp_gym.files.sheets.sheet import Row, TitleFinder, column_positions
from mmdp_gym.files.source import FilePath, reading, shown, within
from mmdp_gym.model.agent import agent_label
from mmdp_gym.model.problem import Problem

_AGENT_TITLES = ("agent", "agent name", "name")
_UNKNOWN = -1


def read_states(path: FilePath, problem: Problem) -> Ints:
    """Read each agent's state from a CSV file or an .xlsx workbook, for `Problem.remaining`.

    The column `state` holds names or numbers from 0, and so does the column `agent`. Rows with a name that several
    agents share go to those in order. Without that column, all rows do. With it, agents of one state need no row.

    Args:
        path: the sheet.
        problem: gives the agents and their states.

    Returns:
        The number of each agent's state.

    Raises:
        InputError: if an agent is unknown, missing or repeated, or lacks the state. It names the line.
    """
    with reading(path) as file:
        sheet = open_sheet(file, ["state", *_AGENT_TITLES], "start with the line agent,state")
        (state_column,) = column_positions(sheet.header, {"state": "state"}, required=True).values()
        titled = column_positions(sheet.header, {title: title for title in _AGENT_TITLES}, required=False)
        if titled:
            agents = _agents(sheet.rows, next(iter(titled.values())), problem)
        else:
            agents = list(range(problem.n_agents))
            _check_rows_can_go_in_order(sheet.header, state_column, sheet.rows, problem.n_agents)
        states = np.where(problem.type_shapes[problem.type_of, 0] == 1, 0, _UNKNOWN)
        for agent, row in zip(agents, sheet.rows, strict=True):
            states[agent] = _state(row, state_column, agent, problem)
        if (missing := np.flatnonzero(states == _UNKNOWN)).size:
            others = f", nor have {len(missing) - 1:,} more" * (len(missing) > 1)
            sheet.header.refuse(f"{_label(int(missing[0]), problem)} has no row under this header{others}")
    return states


def _check_rows_can_go_in_order(header: Row, state_column: int, rows: list[Row], n_agents: int) -> None:
    if others := [
        title
        for column, title in enumerate(header.cells)
        if column != state_column and any(row.cell(column) for row in rows)
    ]:
        header.refuse(f"no column is named agent, so {shown(others)} would be ignored; rename a column, or remove it")
    if len(rows) != n_agents:
        header.refuse(f"found {len(rows):,} rows for {n_agents:,} agents; give one for each, or a column named agent")


def _agents(rows: list[Row], column: int, problem: Problem) -> list[int]:
    finder, rows_so_far = AgentFinder(problem), Counter[str]()
    names = TitleFinder(filter(None, problem.roster.names))
    line_of: dict[int, int] = {}
    for row in rows:
        cell = row.cell(column).removeprefix("'")
        if cell not in finder and (number := _whole(cell)) is not None:
            if number >= problem.n_agents:
                row.refuse(f"there is no agent {number}; the agents are 0 to {problem.n_agents - 1}")
            agent = number
        else:
            name = cell if cell in finder else names.alike(cell) or cell
            with within(f"line {row.line}"):
                named = finder.all(name)
            agent = named[min(rows_so_far[name], len(named) - 1)]
            rows_so_far[name] += 1
        if line_of.setdefault(agent, row.line) != row.line:
            row.refuse(f"{_label(agent, problem)} already has a state, on line {line_of[agent]}")
    return list(line_of)


def _state(row: Row, column: int, agent: int, problem: Problem) -> int:
    index, cell = problem.type_of[agent], row.cell(column)
    names, count = problem.roster.state_names[index] or (), int(problem.type_shapes[index, 0])
    for name in (cell, cell.removeprefix("'")):
        if name in names:
            return names.index(name)
    if (number := _whole(cell)) is not None and number < count:
        return number
    if (alike := TitleFinder(names).alike(cell)) is not None:
        return names.index(alike)
    known = f"0 to {count - 1}" + f", or {shown(list(names))}" * bool(names)
    raise InputError(f"line {row.line}: {_label(agent, problem)} has no state {shown(cell)}; its states are {known}")


def _whole(cell: str) -> int | None:
    numbers = {number for mark in ".," if (number := parse_figure(cell, mark)) is not None}
    number = numbers.pop() if len(numbers) == 1 else -1.0
    return int(number) if number >= 0 and number.is_integer() else None


def _label(agent: int, problem: Problem) -> str:
    return agent_label(agent, problem.roster.names[problem.type_of[agent]])
