"""What is known about each instance of the benchmark."""

import fnmatch
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmdp_gym.checks import one_of
from mmdp_gym.envs import instances
from mmdp_gym.envs.instances import Instance
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import Random, Unconstrained

NAME = "mmdp-15"
REFERENCES = Path(__file__).with_name("references.json")
SIGNATURE_TOLERANCE = 1e-7
"""Relative. Processors round differently, but far less than this."""
INSTANCES = tuple(instances.INSTANCES.values())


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


def select(patterns: str | Sequence[str] | None) -> list[Instance]:
    """The instances that match any of these names, domains or patterns such as `tcl-100*`; None for all."""
    if patterns is None:
        return list(INSTANCES)
    if not patterns:
        raise InputError("instances is empty; None stands for all")
    chosen: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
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
