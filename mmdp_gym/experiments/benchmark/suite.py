"""What is known about each instance of the benchmark."""

import fnmatch
import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mmdp_gym.checks import one_of
from mmdp_gym.envs import instances
from mmdp_gym.envs.instances import Instance
from mmdp_gym.errors import InputError

NAME = "mmdp-15"
REFERENCES = Path(__file__).with_name("references.json")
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


@cache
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
