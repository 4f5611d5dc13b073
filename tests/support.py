"""Small problems and independent solvers that the tests share."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, Uncertain

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT.parent / "shared" / "reference"


def reference_path(name):
    path = REFERENCE / f"{name}.xml.gz"
    if not path.exists():
        pytest.skip("the reference instances are not here")
    return path


@cache
def reference_problem(name):
    return mmdp_gym.load_problem(reference_path(name))


def dense(agent, horizon):
    """(transitions, rewards, consumption, allowed), each dense and with a time axis."""
    tables = (agent.transitions.toarray(), 3), (agent.rewards, 2), (agent.consumption, 3), (agent.allowed, 2)
    return tuple(np.broadcast_to(table, (horizon, *table.shape[-rank:])) for table, rank in tables)


def random_agent(rng, horizon, n_resources, *, max_states=4, max_actions=3, max_use=2, min_use=0, free_action=True):
    """Sparse, masked and partly time-dependent. With `free_action`, action 0 is always allowed and uses nothing."""
    shape = rng.integers(2, max_states + 1), rng.integers(2, max_actions + 1)

    def maybe_timed(*tail):
        return (horizon,) * int(rng.random() < 0.4) + shape + tail

    transitions = rng.random(maybe_timed(shape[0]))
    transitions *= (rng.random(transitions.shape) < 0.6) | (transitions == transitions.max(-1, keepdims=True))
    consumption = rng.integers(min_use, max_use + 1, maybe_timed(n_resources)).astype(float)
    allowed = rng.random(maybe_timed()) < 0.8
    allowed[..., 0] = True
    if free_action:
        consumption[..., 0, :] = 0
    rewards = rng.normal(size=maybe_timed()) + np.arange(shape[1])
    initial = rng.dirichlet(np.ones(shape[0])) if rng.random() < 0.5 else 0
    return AgentModel(transitions / transitions.sum(-1, keepdims=True), rewards, consumption, initial, allowed)


def random_problem(
    seed, *, max_agents=5, max_horizon=4, max_resources=2, kinds=(Instantaneous, Budget), scenarios=0, **agent
):
    """Unlike and equal agents under limits that usually bind.

    With `scenarios`, every per-step limit is uncertain, with that many scenarios of unequal weights. With a negative
    `min_use`, agents can give, and limits can be negative. Feasible unless that is so, or `free_action` is turned off.
    """
    rng = np.random.default_rng(seed)
    n, horizon, k = (int(rng.integers(1, most + 1)) for most in (max_agents, max_horizon, max_resources))
    types = [random_agent(rng, horizon, k, **agent) for _ in range(rng.integers(1, n + 1))]
    low = min(agent.get("min_use", 0), 0) * n // 2
    weights = rng.dirichlet(np.ones(scenarios)) if scenarios else None

    def resource(name):
        if kinds[rng.integers(len(kinds))] is Budget:
            return Budget(name, rng.integers(low * horizon, 2 * n * horizon + 1) / 2)
        if scenarios:
            return Uncertain(name, rng.integers(low, 2 * n + 1, (scenarios, horizon)) / 2, weights)
        return Instantaneous(name, rng.integers(low, 2 * n + 1, horizon) / 2)

    resources = [resource(f"r{j}") for j in range(k)]
    return Problem([types[index] for index in rng.integers(len(types), size=n)], horizon, resources)


def upkeep(n_machines, most_wear=0.4):
    """Machines that wear, and share a budget of 3 each. A repair costs 1, and a replacement 2."""
    machines = []
    for wear in np.linspace(0.25, most_wear, n_machines):
        states = np.eye(4)
        waiting = (1 - wear) * states + wear * states[[1, 2, 3, 3]]
        repairing = 0.2 * states + 0.8 * states[[0, 0, 1, 2]]
        moves = np.stack([waiting, repairing, states[[0, 0, 0, 0]]], axis=1)
        output = np.repeat([[1], [0.8], [0.4], [0]], 3, axis=1)
        machines.append(AgentModel(moves, output, [[0, 1, 2]] * 4, state_names=["new", "used", "worn", "broken"]))
    return Problem(machines, 12, [Budget("money", 3 * n_machines)])
