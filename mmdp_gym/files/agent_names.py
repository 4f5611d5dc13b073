"""Finding a problem's agents by name."""

import difflib
from collections import defaultdict

from mmdp_gym.errors import InputError
from mmdp_gym.files.source import shown
from mmdp_gym.model.problem import Problem

_MAX_NAMES_TO_COMPARE = 10_000


class AgentFinder:
    def __init__(self, problem: Problem) -> None:
        names = problem.roster.names
        self._agents: defaultdict[str, list[int]] = defaultdict(list)
        for agent, index in enumerate(problem.type_of.tolist()):
            if name := names[index]:
                self._agents[name].append(agent)

    def __contains__(self, name: object) -> bool:
        return name in self._agents

    def all(self, name: str) -> list[int]:
        """The numbers of the agents with this name, of which there is at least one."""
        if name in self._agents:
            return self._agents[name]
        names = list(self._agents)[:_MAX_NAMES_TO_COMPARE]
        close = difflib.get_close_matches(name[:60], names, n=1)
        hint = f"did you mean {shown(close[0])}?" if close else f"the names are {shown(names)}"
        raise InputError(f"no agent is named {shown(name)}; {hint if names else 'they go by their numbers from 0'}")

    def only(self, name: str) -> int:
        first, *others = agents = self.all(name)
        if others:
            raise InputError(f"{len(agents):,} agents are named {shown(name)}; give a number of {shown(agents)}")
        return first
