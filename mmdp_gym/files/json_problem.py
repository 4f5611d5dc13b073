"""The JSON problem format, which `problem.schema.json` describes. `json_rules` reads an agent's rules."""

import math

import numpy as np

from mmdp_gym.files import sizes
from mmdp_gym.files.json_rules import Labels, Rules, per_step
from mmdp_gym.files.json_values import Node, parse
from mmdp_gym.files.source import shown, within
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Resource

VERSION = 1
NO_LIMIT = "inf"


def read_json(text: str) -> Problem:
    root = parse(text)
    root.check_version(VERSION)
    top = root.fields(("horizon", "resources", "agents"), ("$schema", "version", "order"))
    if "$schema" in top:
        top["$schema"].text()
    horizon = top["horizon"].size("steps")
    agents = top["agents"].items()
    entries = [node.fields(("states", "actions", "initial_state", "rules"), ("name", "count")) for node in agents]
    counts = [entry["count"].size("agents") if "count" in entry else 1 for entry in entries]
    resource_nodes = top["resources"].items()
    with within(root.place):
        sizes.check_team(sum(counts), len(entries), horizon, len(resource_nodes))
    resources = [_resource(node, horizon) for node in resource_nodes]
    names = Labels.of_names("resource", [node.members()["name"] for node in resource_nodes])
    tally = sizes.SizeCount()
    # All sizes are tallied before the first table is built.
    rules = [Rules(node, horizon, names, tally) for node in agents]
    types = [_agent(*pair) for pair in zip(entries, rules, strict=True)]
    order = _order(top["order"], counts) if "order" in top else np.repeat(np.arange(len(types)), counts).tolist()
    return Problem(map(types.__getitem__, order), horizon, resources)


def _resource(node: Node, horizon: int) -> Resource:
    fields = node.fields(("name",), ("limit", "budget"))
    name = fields["name"].text() or fields["name"].expected("a name")
    if ("limit" in fields) == ("budget" in fields):
        node.refuse(f"give {shown(name)} either a 'limit' for each step or a 'budget' for the whole episode")
    if "budget" in fields:
        return Budget(name, _limit(fields["budget"]))
    return Instantaneous(name, per_step(fields["limit"], horizon, _limit))


def _limit(node: Node) -> float:
    if node.value in (NO_LIMIT, math.inf):
        return math.inf
    if isinstance(node.value, float) and node.value >= 0:
        return node.value
    node.expected(f'a number of at least 0, or "{NO_LIMIT}" for no limit')


def _agent(entry: dict[str, Node], rules: Rules) -> AgentModel:
    initial = np.zeros(rules.states.count)
    states, chances = rules.states.distribution(entry["initial_state"])
    initial[states] = chances
    name = entry["name"].text() if "name" in entry else None
    transitions, rewards, consumption, allowed = rules.tables()
    with within(rules.place):
        return AgentModel(
            transitions,
            rewards,
            consumption,
            initial,
            allowed,
            name=name,
            state_names=rules.states.names,
            action_names=rules.actions.names,
        )


def _order(node: Node, counts: list[int]) -> list[int]:
    order = [item.whole(0, len(counts) - 1) for item in node.items()]
    for index, listed in enumerate(np.bincount(order, minlength=len(counts))):
        if listed != counts[index]:
            node.refuse(f"{index} is listed {listed} times, but agents[{index}] has a count of {counts[index]}")
    return order
