"""How large a file may be. Readers check each size before they take memory for it."""

from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem

MOST = {
    "agents": 10_000_000,
    "agent types": 1_000_000,
    "steps": 100_000,
    "states": 10_000_000,
    "actions": 100_000,
    "resources": 10_000,
    "steps x resources": 10_000_000,
    "limits in all scenarios": 100_000_000,
    "steps x states x actions in one agent": 1_000_000_000,
    "table entries": 250_000_000,
    "iterations": 10_000_000,
    "levels of nesting": 16,
    "elements in one agent": 10_000_000,
    "bytes between two tags": 1 << 20,
    "values in JSON": 20_000_000,
    "bytes of JSON": 1 << 27,
    "bytes of text": 1 << 25,
    "bytes in a workbook": 1 << 28,
    "rows in a sheet": 1 << 20,
    "bytes unpacked": 1 << 32,
}


def too_large(what: str) -> InputError:
    return InputError(f"too large: the limit is {MOST[what]:,} {what}")


def check_size(what: str, size: int) -> int:
    if size > MOST[what]:
        raise too_large(what)
    return size


def check_team(n_agents: int, n_types: int, horizon: int, n_resources: int) -> None:
    check_size("agents", n_agents)
    check_size("agent types", n_types)
    check_size("steps x resources", check_size("steps", horizon) * check_size("resources", n_resources))


def check_agent(horizon: int, n_states: int, n_actions: int) -> None:
    pairs = check_size("states", n_states) * check_size("actions", n_actions)
    check_size("steps x states x actions in one agent", check_size("steps", horizon) * pairs)


def check_json(text: str) -> None:
    """A parsed value takes far more memory than its text, so the marks that can start one are counted first."""
    check_size("bytes of JSON", len(text.encode(errors="backslashreplace")))
    check_size("values in JSON", sum(map(text.count, ",[{")))


class SizeCount:
    """Counts the table entries of all agent types together."""

    def __init__(self) -> None:
        self._entries = 0

    def add(self, entries: int) -> None:
        self._entries = check_size("table entries", self._entries + entries)

    def add_agent(self, agent: AgentModel) -> None:
        tables = (agent.rewards, agent.consumption, agent.allowed, agent.rows.probability)
        self.add(agent.rows.n_rows + sum(table.size for table in tables))


def check_problem(problem: Problem) -> None:
    """For writers: a file that no reader would open must not be written."""
    check_team(problem.n_agents, len(problem.types), problem.horizon, len(problem.resources))
    tally = SizeCount()
    for agent in problem.types:
        check_agent(problem.horizon, agent.n_states, agent.n_actions)
        tally.add_agent(agent)
