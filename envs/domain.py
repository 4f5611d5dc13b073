"""What the domains share: checked parameters, seeded instances and the one verb `build`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from mmdp_gym.arrays import first_true
from mmdp_gym.checks import float_array, number, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Domain(ABC):
    """A family of problems. An instance of the class is one setting of its parameters."""

    name: ClassVar[str]
    description: ClassVar[str]

    n_agents: int
    horizon: int
    instance_seed: int = 0

    def __post_init__(self) -> None:
        self._check_counts("n_agents", "horizon")
        self._check_counts("instance_seed", least=0)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every parameter with its default. None stands for a value that follows from the others."""
        return {field.name: field.default for field in fields(cls)}

    @abstractmethod
    def build(self) -> Problem: ...

    def _limit_rng(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.instance_seed, spawn_key=(0,)))

    def _agent_rng(self, agent: int) -> np.random.Generator:
        """A stream for each agent, so that a larger team keeps the agents of a smaller one."""
        return np.random.default_rng(np.random.SeedSequence(self.instance_seed, spawn_key=(1, agent)))

    def _check_counts(self, *names: str, least: int = 1) -> None:
        for name in names:
            vars(self)[name] = whole_number(name, getattr(self, name), least)

    def _check_numbers(self, *names: str, low: float = 0, high: float = math.inf, strict: bool = False) -> None:
        for name in names:
            vars(self)[name] = value = number(name, getattr(self, name), low, high, strict=strict)
            if math.isinf(value):
                raise InputError(f"{name} must be finite")

    def _check_ranges(self, *names: str, low: float = 0, high: float = math.inf) -> None:
        for name in names:
            ends = float_array(name, given := getattr(self, name))
            if ends.shape != (2,) or not (np.isfinite(ends).all() and low <= ends[0] <= ends[1] <= high):
                order = f"{low:g} <= " * math.isfinite(low) + "low <= high" + f" <= {high:g}" * math.isfinite(high)
                raise InputError(f"{name} must be a finite pair (low, high) with {order}, not {given!r}")
            vars(self)[name] = tuple(ends.tolist())

    def _check_series(self, *names: str) -> None:
        """One number or several, kept as a tuple."""
        for name in names:
            values = np.atleast_1d(float_array(name, getattr(self, name)))
            if values.ndim > 1 or not values.size:
                raise InputError(f"{name} has shape {values.shape}; give one number, or a list of them")
            if (bad := ~np.isfinite(values)).any():
                (at,) = first_true(bad)
                raise InputError(f"{name} is {values[at]}{f' at index {at}' * (values.size > 1)}; it must be finite")
            vars(self)[name] = tuple(values.tolist())
