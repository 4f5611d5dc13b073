"""What is known about each instance of `mmdp-15`."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mmdp_gym.envs import instances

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
