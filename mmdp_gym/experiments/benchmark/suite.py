"""The instances of the benchmark, and what is known about each.

Published scores refer to these, so an instance is never changed: a new one gets a new name.
"""

import fnmatch
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mmdp_gym.checks import one_of
from mmdp_gym.envs.catalogue import configured
from mmdp_gym.envs.domain import Domain
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import Random, Unconstrained

NAME = "mmdp-15"
REFERENCES = Path(__file__).with_name("references.json")
SIGNATURE_TOLERANCE = 1e-7
"""Relative. Processors round differently, but far less than this."""


@dataclass(frozen=True)
class Instance:
    """One problem, and the risk that is accepted on it."""

    name: str
    domain: str
    n_agents: int
    alpha: float
    joint: bool = False
    parameters: Mapping[str, Any] = field(default_factory=dict)

    def source(self) -> Domain:
        """The domain with this instance's parameters, ready to build."""
        return configured(self.domain, {"n_agents": self.n_agents, **self.parameters})


INSTANCES = (
    Instance("lottery-8", "lottery", 8, 0.005),
    Instance("lottery-512", "lottery", 512, 0.005),
    Instance("tcl-10", "tcl", 10, 0.05),
    Instance("tcl-30-long", "tcl", 30, 0.001, parameters={"horizon": 96, "power_levels": 4}),
    Instance("tcl-100", "tcl", 100, 0.05),
    Instance("tcl-100-joint", "tcl", 100, 0.01, joint=True),
    Instance("tcl-10000", "tcl", 10_000, 0.05),
    Instance("maze-10", "maze", 10, 0.05),
    Instance("maze-100-scarce", "maze", 100, 0.05, parameters={"limit_range": (0.2, 0.7)}),
    Instance("advertising-20", "advertising", 20, 0.01, parameters={"horizon": 10}),
    Instance("advertising-1000", "advertising", 1000, 0.05),
    Instance("advertising-100000", "advertising", 100_000, 0.05),
    Instance("charging-20", "charging", 20, 0.05, joint=True),
    Instance(
        "charging-50-discharging", "charging", 50, 0.01, joint=True, parameters={"horizon": 64, "discharging": 0.3}
    ),
    Instance("charging-500", "charging", 500, 0.05),
)


class Reference(NamedTuple):
    """What is known about an instance. `benchmarks/suite_references.py` writes it.

    Attributes:
        best_known: the highest expected value of a decentralised plan that was verified within alpha.
        bound: no decentralised plan within alpha earns more.
        best_command: the command that gave the best known value.
        bound_command: the command that gave the bound.
        signature: of the problem that these hold for.
    """

    best_known: float
    bound: float
    best_command: str
    bound_command: str
    signature: list[float]


def read_references() -> dict[str, Reference]:
    """The reference of each instance, by its name."""
    entries = json.loads(REFERENCES.read_text(encoding="utf-8"))
    return {name: Reference(**entry) for name, entry in entries.items()}


def select(patterns: Sequence[str] | None) -> list[Instance]:
    """The instances that match any of these names, domains or patterns such as `tcl-100*`; None for all."""
    if patterns is None:
        return list(INSTANCES)
    chosen: set[str] = set()
    for pattern in patterns:
        matches = [one.name for one in INSTANCES if one.domain == pattern or fnmatch.fnmatchcase(one.name, pattern)]
        chosen.update(matches or [one_of("instance", pattern, [one.name for one in INSTANCES])])
    return [instance for instance in INSTANCES if instance.name in chosen]


def signature(problem: Problem) -> list[float]:
    """A few figures that move with a problem's dynamics, rewards, use and limits. A hash would move with rounding."""
    constraints, random = problem.constraints, Random().plan(problem)
    places = np.linspace(1, 2, len(constraints))  # so that swapping two constraints shows
    limits = np.where(np.isfinite(constraints.scenarios), constraints.scenarios, 0)
    return [
        random.expected_value,
        Unconstrained().plan(problem).expected_value,
        float(random.expected_use @ places),
        float(constraints.weights @ limits @ places),
        float(constraints.weights @ limits**2 @ places),
    ]
