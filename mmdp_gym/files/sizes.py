"""How large a file may be. Readers check each size before they take memory for it."""

from mmdp_gym.agent import AgentModel
from mmdp_gym.errors import InputError

MOST = {
    "agents": 10_000_000,
    "steps": 100_000,
    "states": 10_000_000,
    "actions": 100_000,
    "resources": 10_000,
    "steps x resources": 10_000_000,
    "steps x states x actions in one agent": 1_000_000_000,
    "table entries": 250_000_000,
    "levels of nesting": 16,
    "elements in one agent": 10_000_000,
    "bytes between two tags": 1 << 20,
    "bytes of JSON": 1 << 28,
    "bytes of text": 1 << 25,
    "bytes unpacked": 1 << 32,
}


def check_size(what: str, size: int) -> int:
    if size > MOST[what]:
        raise InputError(f"too large: the limit is {MOST[what]:,} {what}")
    return size


def check_team(n_agents: int, horizon: int, n_resources: int) -> None:
    check_size("agents", n_agents)
    check_size("steps x resources", check_size("steps", horizon) * check_size("resources", n_resources))


def check_agent(horizon: int, n_states: int, n_actions: int) -> None:
    pairs = check_size("states", n_states) * check_size("actions", n_actions)
    check_size("steps x states x actions in one agent", check_size("steps", horizon) * pairs)


def table_entries(agent: AgentModel) -> int:
    return agent.rewards.size + agent.consumption.size + agent.allowed.size + agent.rows.n_rows
