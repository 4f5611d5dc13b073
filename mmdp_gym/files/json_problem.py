"""The JSON problem format, which `problem.schema.json` describes. `json_agents` reads the agents."""

import gc
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mmdp_gym.arrays import Ints
from mmdp_gym.files import sizes
from mmdp_gym.files.json_agents import read_roster
from mmdp_gym.files.json_rules import Labels, per_step
from mmdp_gym.files.json_values import Node, parse
from mmdp_gym.files.source import shown, within
from mmdp_gym.model.agent import agents_of
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource, Uncertain, shared_weights

NO_LIMIT = "inf"

_KINDS = ("limit", "budget", "scenarios")


def read_json(text: str) -> Problem:
    with _without_garbage_collection():
        return _problem(parse(text))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A document has no cycles, and searching its millions of objects for them would take longer than reading it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _problem(root: Node) -> Problem:
    root.version()
    top = root.fields(("horizon", "resources", "agents"), ("$schema", "version", "order", "discount", "step_seconds"))
    if "$schema" in top:
        top["$schema"].text()
    horizon = top["horizon"].size("steps")
    discount = top["discount"].number(0, 1) if "discount" in top else 1.0
    step_length = top["step_seconds"].duration() if "step_seconds" in top else None
    agents = top["agents"].items()
    resource_nodes = top["resources"].items()
    counts = list(map(_count, agents))
    with within(root.place):
        sizes.check_team(sum(counts), horizon, len(resource_nodes))
    resources = _resources(top["resources"], horizon)
    names = Labels.of_names("resource", [node.members()["name"] for node in resource_nodes])
    roster = read_roster(agents, horizon, names, is_discounted=discount != 1)
    type_of = _order(top["order"], counts) if "order" in top else np.repeat(np.arange(len(counts)), counts)
    team = agents_of(roster, type_of, "agents[{}]".format)
    return Problem(team, horizon, resources, discount=discount, step_length=step_length)


def _count(agent: Node) -> int:
    """Takes the count out of the agent, since it makes no difference to the tables."""
    if not isinstance(agent.value, dict) or "count" not in agent.value:
        return 1
    count = agent.value.pop("count")
    return 1 if count == 1 and isinstance(count, float) else Node(count, agent, "count").size("agents")


def _resources(listed: Node, horizon: int) -> list[Resource]:
    entries = [node.fields(("name",), (*_KINDS, "weights")) for node in listed.items()]
    n_scenarios = max(len(entry["scenarios"].items()) if "scenarios" in entry else 1 for entry in entries)
    with within(listed.place):
        n_constraints = sum(1 if "budget" in entry else horizon for entry in entries)
        sizes.check_size("limits in all scenarios", n_scenarios * n_constraints)
    resources = [_resource(node, entry, horizon) for node, entry in zip(listed.items(), entries, strict=True)]
    with within(listed.place):
        shared_weights(resources)
    return resources


def _resource(node: Node, fields: dict[str, Node], horizon: int) -> Resource:
    name = fields["name"].text() or fields["name"].expected("a name")
    if sum(kind in fields for kind in _KINDS) != 1:
        node.refuse(f"give {shown(name)} either a 'limit' for each step, a 'budget' for the episode, or 'scenarios'")
    if "scenarios" in fields:
        rows = [np.broadcast_to(per_step(row, horizon, _limit), horizon) for row in fields["scenarios"].items()]
        weights = [weight.number(0) for weight in fields["weights"].items()] if "weights" in fields else None
        with within(node.place):
            return Uncertain(name, rows, weights)
    if "weights" in fields:
        fields["weights"].refuse("only 'scenarios' have weights")
    if "budget" in fields:
        return Budget(name, _limit(fields["budget"]))
    return Instantaneous(name, per_step(fields["limit"], horizon, _limit))


def _limit(node: Node) -> float:
    if node.value == NO_LIMIT:
        return math.inf
    if isinstance(node.value, float) and node.value > -math.inf:
        return node.value
    node.expected(f'a number, or "{NO_LIMIT}" for no limit')


def _order(node: Node, counts: list[int]) -> Ints:
    order = np.array([item.whole(0, len(counts) - 1) for item in node.items()])
    for index, listed in enumerate(np.bincount(order, minlength=len(counts)).tolist()):
        if listed != counts[index]:
            node.refuse(f"{index} is listed {listed} times, but agents[{index}] has a count of {counts[index]}")
    return order
