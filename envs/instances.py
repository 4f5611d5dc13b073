"""The instances of the benchmark. Published scores refer to them, so they are never changed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.domains.advertising import Advertising
from mmdp_gym.envs.domains.charging import Charging
from mmdp_gym.envs.domains.lottery import Lottery
from mmdp_gym.envs.domains.maze import Maze
from mmdp_gym.envs.domains.tcl import TCL


@dataclass(frozen=True)
class Instance:
    """One problem, and the risk that is accepted on it."""

    name: str
    kind: type[Domain]
    n_agents: int
    alpha: float
    joint: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @property
    def domain(self) -> str:
        """The name of its domain."""
        return self.kind.name

    def source(self) -> Domain:
        """The domain with this instance's parameters, ready to build."""
        return self.kind(n_agents=self.n_agents, **self.parameters)


_ALL = (
    Instance("lottery-8", Lottery, 8, 0.005),
    Instance("lottery-512", Lottery, 512, 0.005),
    Instance("tcl-10", TCL, 10, 0.05),
    Instance("tcl-30-long", TCL, 30, 0.001, parameters={"horizon": 96, "power_levels": 4}),
    Instance("tcl-100", TCL, 100, 0.05),
    Instance("tcl-100-joint", TCL, 100, 0.01, joint=True),
    Instance("tcl-10000", TCL, 10_000, 0.05),
    Instance("maze-10", Maze, 10, 0.05),
    Instance("maze-100-scarce", Maze, 100, 0.05, parameters={"limit_range": (0.2, 0.7)}),
    Instance("advertising-20", Advertising, 20, 0.01, parameters={"horizon": 10}),
    Instance("advertising-1000", Advertising, 1000, 0.05),
    Instance("advertising-100000", Advertising, 100_000, 0.05),
    Instance("charging-20", Charging, 20, 0.05, joint=True),
    Instance("charging-50-discharging", Charging, 50, 0.01, joint=True, parameters={"horizon": 64, "discharging": 0.3}),
    Instance("charging-500", Charging, 500, 0.05),
)
INSTANCES = {instance.name: instance for instance in _ALL}
