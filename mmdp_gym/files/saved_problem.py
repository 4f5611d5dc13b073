"""A problem in an archive. The tables of all agent types lie end to end, as in memory, so no step loops over types."""

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Ints, offsets
from mmdp_gym.files import sizes
from mmdp_gym.files.archive import Archive, require
from mmdp_gym.files.json_values import Node
from mmdp_gym.files.source import within
from mmdp_gym.model.agent import agents_of
from mmdp_gym.model.agent_tables import ALLOWED, CONSUMPTION, REWARDS, TABLE_NAMES, TRANSITIONS, AgentTables
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource, Uncertain
from mmdp_gym.model.roster import Names, Roster
from mmdp_gym.model.transitions import SparseRows


def problem_header(problem: Problem) -> tuple[dict[str, object], Ints]:
    """What all versions have in the header, and for each type the positions of its two lists of names in it."""
    roster = problem.roster
    lists = [*roster.state_names, *roster.action_names]
    # By identity first, since hashing a long list of names again for each type takes long.
    _, firsts, object_of = np.unique(np.fromiter(map(id, lists), np.uint64), return_index=True, return_inverse=True)
    name_lists: dict[Names, int] = {None: 0}
    positions = np.empty(len(firsts), np.int32)
    for index in np.argsort(firsts).tolist():
        positions[index] = name_lists.setdefault(lists[firsts[index]], len(name_lists))
    header: dict[str, object] = {
        "horizon": problem.horizon,
        "agents": problem.n_agents,
        "resources": list(map(_resource_entry, problem.resources)),
        "type_names": list(roster.names),
        "name_lists": list(name_lists),
    }
    return header, positions[object_of].reshape(2, -1).T


def pack_problem(problem: Problem, version: int) -> tuple[dict[str, object], dict[str, NDArray[np.generic]]]:
    """The problem's part of the header, and its arrays."""
    header, name_list_of = problem_header(problem)
    roster = problem.roster.unshared() if version == 1 else problem.roster
    tables = roster.tables
    arrays: dict[str, NDArray[np.generic]] = {
        "limits": np.concatenate([resource.limit_table.ravel() for resource in problem.resources]),
        "type_of": problem.type_of.astype(np.int32),
        "shapes": tables.shapes.astype(np.int32),
        "steps": tables.steps.astype(np.int32),
        "name_list_of": name_list_of,
        "row_lengths": np.diff(tables.rows.starts).astype(np.int32),
        "next_state": tables.rows.next_state.astype(np.int32, copy=False),
        "probability": tables.rows.probability,
        "rewards": tables.rewards,
        "consumption": tables.consumption,
        "allowed": tables.allowed.view(np.uint8),
        "initial": roster.initial,
    }
    if problem.step_length:
        header["step_seconds"] = problem.step_length.total_seconds()
    if version > 1:
        header["table_sets"] = len(tables)
        arrays["table_of"] = roster.table_of.astype(np.int32)
        weights = [resource.weights for resource in problem.resources if isinstance(resource, Uncertain)]
        arrays["scenario_weights"] = np.concatenate([np.zeros(0), *weights])
    return header, arrays


def _resource_entry(resource: Resource) -> dict[str, object]:
    entry: dict[str, object] = {"name": resource.name, "is_budget": resource.cumulative}
    if isinstance(resource, Uncertain):
        entry["scenarios"] = len(resource.scenarios)
    return entry


def unpack_problem(archive: Archive) -> Problem:
    keys = ("horizon", "agents", "resources", "type_names", "name_lists")
    header = archive.header["problem"].fields(
        keys if archive.version == 1 else (*keys, "table_sets"), ("step_seconds",)
    )
    horizon = header["horizon"].size("steps")
    n_agents = header["agents"].size("agents")
    resource_nodes = header["resources"].items()
    sizes.check_team(n_agents, horizon, len(resource_nodes))
    resources = _resources(archive, resource_nodes, horizon)
    roster = _roster(archive, header, horizon, len(resources))
    type_of = _positions(archive, "type_of", (n_agents,), len(roster), "agent types")
    step_length = header["step_seconds"].duration() if "step_seconds" in header else None
    with within("the file is damaged"):
        return Problem(agents_of(roster, type_of), horizon, resources, step_length=step_length)


def _positions(archive: Archive, name: str, shape: tuple[int, ...], count: int, what: str) -> Ints:
    positions = archive.array(name, "int32", *shape)
    require(name, (positions >= 0) & (positions < count), what)
    return positions.astype(np.int64)


def _resources(archive: Archive, nodes: list[Node], horizon: int) -> list[Resource]:
    entries = [node.fields(("name", "is_budget"), ("scenarios",)) for node in nodes]
    scenarios = [entry["scenarios"].whole() if "scenarios" in entry else 0 for entry in entries]
    widths = [1 if entry["is_budget"].flag() else horizon for entry in entries]
    sizes.check_size("limits in all scenarios", max(scenarios) * sum(widths))
    limit_edges = offsets(np.maximum(scenarios, 1) * widths)
    weight_edges = offsets(scenarios)
    limits = np.split(archive.array("limits", "float64", int(limit_edges[-1])), limit_edges[1:-1])
    all_weights = archive.array("scenario_weights", "float64", int(weight_edges[-1])) if any(scenarios) else np.zeros(0)
    resources: list[Resource] = []
    for entry, table, weights in zip(entries, limits, np.split(all_weights, weight_edges[1:-1]), strict=True):
        name = entry["name"].text()
        if len(weights):
            resources.append(Uncertain(name, table.reshape(len(weights), -1), weights))
        else:
            resources.append(Budget(name, table[0]) if entry["is_budget"].flag() else Instantaneous(name, table))
    return resources


def _roster(archive: Archive, header: dict[str, Node], horizon: int, n_resources: int) -> Roster:
    names = header["type_names"].texts(or_null=True)
    name_lists = [None if node.value is None else tuple(node.texts()) for node in header["name_lists"].items()]
    list_of = _positions(archive, "name_list_of", (len(names), 2), len(name_lists), "positions in name_lists")
    state_names, action_names = (list(map(name_lists.__getitem__, column)) for column in list_of.T.tolist())
    if archive.version == 1:
        n_sets = len(names)
        table_of = np.arange(len(names))
    else:
        n_sets = header["table_sets"].whole(1, len(names))
        table_of = _positions(archive, "table_of", (len(names),), n_sets, "sets of tables")
        require("table_of", np.bincount(table_of, minlength=n_sets) > 0, "every set of tables")
    tables = _tables(archive, n_sets, horizon, n_resources)
    initial = archive.array("initial", "float64", int(tables.shapes[table_of, 0].sum()))
    return Roster(tables, table_of, initial, names, state_names, action_names)


def _tables(archive: Archive, n_sets: int, horizon: int, n_resources: int) -> AgentTables:
    shapes = archive.array("shapes", "int32", n_sets, 2).astype(np.int64)
    steps = archive.array("steps", "int32", n_sets, len(TABLE_NAMES)).astype(np.int64)
    require("shapes", shapes >= 1, "positive numbers")
    require("steps", (steps == 1) | (steps == horizon), "1 or the horizon")
    sizes.check_agents(horizon, shapes)
    entries = steps * shapes.prod(axis=1, keepdims=True)
    totals = entries.sum(axis=0).tolist()
    tally = sizes.SizeCount()
    tally.add(sum(totals) + totals[CONSUMPTION] * (n_resources - 1))
    rows = _rows(archive, entries[:, TRANSITIONS], shapes[:, 0], tally)
    rewards = archive.array("rewards", "float64", totals[REWARDS])
    consumption = archive.array("consumption", "float64", totals[CONSUMPTION], n_resources)
    allowed = archive.array("allowed", "uint8", totals[ALLOWED])
    require("allowed", allowed <= 1, "0 or 1")
    return AgentTables(shapes, steps, rows, rewards, consumption, allowed.view(np.bool_))


def _rows(archive: Archive, n_rows: Ints, n_states: Ints, tally: sizes.SizeCount) -> SparseRows:
    """The model takes compressed rows on trust, and the kernels index by them unchecked: so they are checked here."""
    lengths = archive.array("row_lengths", "int32", int(n_rows.sum()))
    require("row_lengths", lengths >= 0, "lengths")
    starts = offsets(lengths)
    total = int(starts[-1])
    tally.add(total)
    next_state = archive.array("next_state", "int32", total)
    states_of_entry = np.repeat(n_states.astype(np.int32), np.diff(starts[offsets(n_rows)]))
    require("next_state", (next_state >= 0) & (next_state < states_of_entry), "states")
    in_order = np.append(np.diff(next_state, prepend=-1) > 0, True)
    in_order[starts] = True
    require("next_state", in_order, "each row's states in rising order")
    probability = archive.array("probability", "float64", total)
    require("probability", probability > 0, "positive numbers")
    return SparseRows(starts, next_state, probability)
