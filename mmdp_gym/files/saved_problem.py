"""A problem in an archive. The tables of all agent types lie end to end, so that many types cost few members."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Ints, offsets
from mmdp_gym.files import sizes
from mmdp_gym.files.archive import Archive, require
from mmdp_gym.files.json_values import Node
from mmdp_gym.files.source import within
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource
from mmdp_gym.model.transitions import SparseRows

_TABLES = ("transitions", "rewards", "consumption", "allowed")


def pack_problem(problem: Problem) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The problem's part of the header, and its arrays."""
    types = problem.types
    name_lists: dict[tuple[str, ...] | None, int] = {None: 0}
    list_of = [
        [name_lists.setdefault(names, len(name_lists)) for names in (agent.state_names, agent.action_names)]
        for agent in types
    ]
    header = {
        "horizon": problem.horizon,
        "agents": problem.n_agents,
        "resources": [{"name": r.name, "is_budget": isinstance(r, Budget)} for r in problem.resources],
        "type_names": [agent.name for agent in types],
        "name_lists": list(name_lists),
    }
    arrays: dict[str, NDArray[Any]] = {
        "limits": problem.limits,
        "type_of": problem.type_of.astype(np.int32),
        "shapes": problem.type_shapes.astype(np.int32),
        "steps": np.array([[axes[table] for table in _TABLES] for axes in map(AgentModel.time_axes, types)], np.int32),
        "name_list_of": np.array(list_of, np.int32),
        "row_lengths": np.concatenate([np.diff(agent.rows.starts) for agent in types]).astype(np.int32),
        "next_state": np.concatenate([agent.rows.next_state for agent in types]).astype(np.int32),
        "probability": np.concatenate([agent.rows.probability for agent in types]),
        "rewards": np.concatenate([agent.rewards.ravel() for agent in types]),
        "consumption": np.concatenate([agent.consumption.ravel() for agent in types]),
        "allowed": np.concatenate([agent.allowed.ravel() for agent in types]).astype(np.uint8),
        "initial": np.concatenate([agent.initial_distribution for agent in types]),
    }
    return header, arrays


def unpack_problem(archive: Archive) -> Problem:
    header = archive.header["problem"].fields(("horizon", "agents", "resources", "type_names", "name_lists"))
    horizon, n_agents = header["horizon"].size("steps"), header["agents"].size("agents")
    names = [None if name.value is None else name.text() for name in header["type_names"].items()]
    resource_nodes = header["resources"].items()
    sizes.check_team(n_agents, len(names), horizon, len(resource_nodes))
    resources = _resources(archive, resource_nodes, horizon)
    name_lists = [
        None if listed.value is None else [name.text() for name in listed.items()]
        for listed in header["name_lists"].items()
    ]
    type_of = archive.array("type_of", "int32", n_agents)
    require("type_of", (type_of >= 0) & (type_of < len(names)), "agent types")
    types = _types(archive, horizon, len(resources), names, name_lists)
    return Problem(map(types.__getitem__, type_of.tolist()), horizon, resources)


def _resources(archive: Archive, nodes: list[Node], horizon: int) -> list[Resource]:
    entries = [node.fields(("name", "is_budget")) for node in nodes]
    lengths = np.array([1 if entry["is_budget"].flag() else horizon for entry in entries])
    return [
        Budget(entry["name"].text(), limits[0])
        if entry["is_budget"].flag()
        else Instantaneous(entry["name"].text(), limits)
        for entry, limits in zip(entries, _blocks(archive, "limits", "float64", lengths), strict=True)
    ]


def _types(
    archive: Archive, horizon: int, k: int, names: Sequence[str | None], name_lists: Sequence[list[str] | None]
) -> list[AgentModel]:
    shapes = archive.array("shapes", "int32", len(names), 2).astype(np.int64)
    steps = archive.array("steps", "int32", len(names), len(_TABLES)).astype(np.int64)
    list_of = archive.array("name_list_of", "int32", len(names), 2)
    require("shapes", shapes >= 1, "positive numbers")
    require("steps", (steps == 1) | (steps == horizon), "1 or the horizon")
    require("name_list_of", (list_of >= 0) & (list_of < len(name_lists)), "positions in name_lists")
    for n_states, n_actions in shapes.tolist():
        sizes.check_agent(horizon, n_states, n_actions)
    entries = steps * shapes.prod(axis=1, keepdims=True) * [1, 1, k, 1]
    tally = sizes.SizeCount()
    tally.add(sum(entries.ravel().tolist()))
    rows = _rows(archive, entries[:, 0], shapes[:, 0], tally)
    rewards = _blocks(archive, "rewards", "float64", entries[:, 1])
    consumption = _blocks(archive, "consumption", "float64", entries[:, 2])
    allowed = _blocks(archive, "allowed", "uint8", entries[:, 3])
    initial = _blocks(archive, "initial", "float64", shapes[:, 0])
    types = []
    for index, (shape, (states, actions)) in enumerate(zip(shapes.tolist(), list_of.tolist(), strict=True)):
        with within(f"the file is damaged: agent type {index}"):
            agent = AgentModel(
                rows[index],
                rewards[index].reshape(-1, *shape),
                consumption[index].reshape(-1, *shape, k),
                initial[index],
                allowed[index].reshape(-1, *shape),
                name=names[index],
                state_names=name_lists[states],
                action_names=name_lists[actions],
            )
        types.append(agent)
    return types


def _blocks(archive: Archive, name: str, dtype: str, lengths: Ints) -> list[NDArray[Any]]:
    edges = offsets(lengths).tolist()
    array = archive.array(name, dtype, edges[-1])
    return [array[low:high] for low, high in pairwise(edges)]


def _rows(archive: Archive, n_rows: Ints, n_states: Ints, tally: sizes.SizeCount) -> list[SparseRows]:
    """AgentModel takes compressed rows on trust, and the kernels index by them unchecked: so they are checked here."""
    lengths = archive.array("row_lengths", "int32", int(n_rows.sum()))
    require("row_lengths", lengths >= 0, "lengths")
    starts, row_edges = offsets(lengths), offsets(n_rows)
    total = int(starts[-1])
    tally.add(total)
    next_state = archive.array("next_state", "int32", total)
    require("next_state", (next_state >= 0) & (next_state < np.repeat(n_states, np.diff(starts[row_edges]))), "states")
    in_order = np.append(np.diff(next_state, prepend=-1) > 0, True)
    in_order[starts] = True
    require("next_state", in_order, "each row's states in rising order")
    probability = archive.array("probability", "float64", total)
    require("probability", probability > 0, "positive numbers")
    rows = []
    for first, last in pairwise(row_edges.tolist()):
        low, high = starts[first], starts[last]
        rows.append(SparseRows(starts[first : last + 1] - low, next_state[low:high], probability[low:high]))
    return rows
