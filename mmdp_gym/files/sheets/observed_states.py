"""The agents' observed states from a sheet: a row for each agent."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import replace

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.errors import InputError
from mmdp_gym.files.agent_names import AgentFinder
from mmdp_gym.files.sheets.numerals import parse_figure
from mmdp_gym.files.sheets.opening import find_sheet, opened
from mmdp_gym.files.sheets.row_numbers import emptied, row_number_columns
from mmdp_gym.files.sheets.sheet import (
    MissingHeaderError,
    Row,
    Sheet,
    TitleFinder,
    check_cells,
    column_positions,
    plain,
)
from mmdp_gym.files.source import FilePath, shown, within
from mmdp_gym.frames import label_text
from mmdp_gym.model.agent import agent_label
from mmdp_gym.model.problem import Problem

_AGENT_TITLES = ("agent", "agent name", "name")
_INDEX_TITLES = ("", "unnamed: 0")
_UNKNOWN = -1


def read_states(path: FilePath | object, problem: Problem) -> Ints:
    """Read each agent's state from a CSV, .xlsx or Parquet file or from a data frame, for `Problem.remaining`.

    The column `state` holds names or numbers from 0, and so does the column `agent`. Rows with a name that several
    agents share go to those in order. Without that column, all rows do. With it, agents of one state need no row.

    Args:
        path: the file or the table. The labels of a series, and the keys of a dict, are agents.
        problem: gives the agents and their states.

    Returns:
        The number of each agent's state.

    Raises:
        InputError: if an agent is unknown, missing or repeated, or lacks the state. It names the line.
    """
    with opened(path) as content:
        sheet = _sheet_of_states(content, problem.n_agents)
        state_column = column_positions(sheet.header, ["state"], required=True)["state"]
        titled = column_positions(sheet.header, _AGENT_TITLES)
        if titled:
            agents = _agents(sheet.rows, next(iter(titled.values())), problem)
        else:
            agents = list(range(problem.n_agents))
            _check_rows_can_go_in_order(sheet.header, state_column, sheet.rows, problem.n_agents)
        check_cells(sheet, sheet.rows, [state_column, *titled.values()])
        states = np.where(problem.type_shapes[problem.type_of, 0] == 1, 0, _UNKNOWN)
        for agent, row in zip(agents, sheet.rows, strict=True):
            states[agent] = _state(row, state_column, agent, problem)
        if (missing := np.flatnonzero(states == _UNKNOWN)).size:
            others = f", nor have {len(missing) - 1:,} more" if len(missing) > 1 else ""
            sheet.header.refuse(f"{_label(int(missing[0]), problem)} has no row under this header{others}")
    return states


def _sheet_of_states(content: object, n_agents: int) -> Sheet:
    if isinstance(content, Mapping) and not np.ndim(content.get("state", 0)):
        content = {"agent": list(content), "state": list(content.values())}
    try:
        sheet = find_sheet(content, ["state", *_AGENT_TITLES])
    except MissingHeaderError as error:
        raise InputError(f"{error}; start with the line agent,state") from None
    titles = list(sheet.header.cells)
    if not sheet.is_from_file and not hasattr(type(content), "columns") and not isinstance(content, Mapping):
        titles[-2:] = ["agent", "state"][-len(titles) :]  # a series
    elif not any(map(TitleFinder(_AGENT_TITLES), titles)):
        in_order = list(map(str, range(n_agents)))
        numbered = row_number_columns(sheet)
        if numbered and all([row.cell(column) for row in sheet.rows] == in_order for column in numbered):
            return emptied(sheet, numbered)
        if plain(titles[0]) in _INDEX_TITLES and all(row.cell(0) for row in sheet.rows):
            titles[0] = "agent"
    return replace(sheet, header=sheet.header._replace(cells=titles))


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
    finder = AgentFinder(problem)
    rows_so_far = Counter[str]()
    names = TitleFinder(filter(None, problem.roster.names))
    line_of: dict[int, int] = {}
    for row in rows:
        cell = _as_name(row.cell(column), finder)
        if cell not in finder and (number := _whole(cell)) is not None:
            if number >= problem.n_agents:
                row.refuse(f"there is no agent {number}; the agents are 0 to {problem.n_agents - 1}")
            agent = number
        else:
            name = cell if cell in finder else names.alike(cell) or cell
            with within(row.place):
                named = finder.all(name)
            agent = named[min(rows_so_far[name], len(named) - 1)]
            rows_so_far[name] += 1
        if line_of.setdefault(agent, row.line) != row.line:
            row.refuse(f"{_label(agent, problem)} already has a state, on {row.unit} {line_of[agent]}")
    return list(line_of)


def _state(row: Row, column: int, agent: int, problem: Problem) -> int:
    index = problem.type_of[agent]
    cell = row.cell(column)
    names = problem.roster.state_names[index] or ()
    count = int(problem.type_shapes[index, 0])
    if (name := _as_name(cell, names)) in names:
        return names.index(name)
    # Where names could be taken for the states' numbers, those numbers do not count.
    is_numbered = not any(name.isdecimal() and int(name) < count for name in names)
    if is_numbered and (number := _whole(cell)) is not None and number < count:
        return number
    if (alike := TitleFinder(names).alike(cell)) is not None:
        return names.index(alike)
    known = [f"0 to {count - 1}"] if is_numbered else []
    if names:
        known.append(shown(list(names)))
    row.refuse(f"{_label(agent, problem)} has no state {shown(cell)}; its states are {', or '.join(known)}")


def _as_name(cell: str, names: Container[str]) -> str:
    """The name that the cell holds, if any, even where a spreadsheet has made 1.0 of 1."""
    number = parse_figure(cell, ",") if "," in cell else parse_figure(cell, ".")
    return next((name for name in (cell, label_text(number), str(number)) if name in names), cell.removeprefix("'"))


def _whole(cell: str) -> int | None:
    numbers = {number for mark in ".," if (number := parse_figure(cell, mark)) is not None}
    number = numbers.pop() if len(numbers) == 1 else -1.0
    return int(number) if number >= 0 and number.is_integer() else None


def _label(agent: int, problem: Problem) -> str:
    return agent_label(agent, problem.roster.names[problem.type_of[agent]])
