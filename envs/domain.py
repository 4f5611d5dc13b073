"""The base class of domains: checked parameters, seeded instances and the one verb `build`."""

import math
from abc import ABC, abstractmethod
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from mmdp_gym.arrays import first_true
from mmdp_gym.checks import MAX_AGENTS, MAX_STEPS, float_array, number, whole_number
from mmdp_gym.envs.drawing import Census, Scene
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

MAX_NUMBERS = 2_000_000_000
"""In the tables of a built-in domain. That many take 16 GB, and building them several times as much."""


@dataclass(frozen=True, kw_only=True)
class Domain(ABC):
    """A family of problems. An instance of the class is one setting of its parameters.

    For a domain of your own, write a subclass under `@dataclass(frozen=True, kw_only=True)` with a field and a
    default for each parameter, `n_agents` and `horizon` among them, and a method `build`.

    Args:
        n_agents: the size of the team, at most 50,000,000.
        horizon: the number of steps, at most 10,000,000.
        instance_seed: seeds whatever `build` draws.

    Attributes:
        name: a short label, by which `DOMAINS` lists the built-in domains. Your own need none.
        description: one line about it, for `mmdp-gym list`.
    """

    name: ClassVar[str]
    description: ClassVar[str]

    n_agents: int
    horizon: int
    instance_seed: int = 0

    def __post_init__(self) -> None:
        self._check_counts("n_agents", most=MAX_AGENTS)
        self._check_counts("horizon", most=MAX_STEPS)
        self._check_counts("instance_seed", least=0, most=None)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Every parameter with its default. None stands for a value that follows from the others."""
        return {
            field.name: field.default if field.default_factory is MISSING else field.default_factory()
            for field in fields(cls)
            if field.init
        }

    @abstractmethod
    def build(self) -> Problem:
        """The problem with these parameters. Equal parameters give an equal problem."""

    def agent_rng(self, agent: int) -> np.random.Generator:
        """A random stream for one agent, so that a larger team keeps the agents of a smaller one.

        Args:
            agent: its number.

        Returns:
            A new generator, which depends only on that number and `instance_seed`.
        """
        return np.random.default_rng(np.random.SeedSequence(self.instance_seed, spawn_key=(1, agent)))

    _agent_rng = agent_rng  # its name in release 0.1

    def scene(self, problem: Problem) -> Scene:
        """Returns how `render` shows the agents of `problem`: by default, as a count for each state."""
        return Census(problem)

    def _limit_rng(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.instance_seed, spawn_key=(0,)))

    def _check_size(self, numbers: float, *names: str) -> None:
        """`numbers` is a low estimate of what the tables would hold, and `names` are the parameters behind it."""
        if numbers > MAX_NUMBERS:
            changed = [name for name in names if getattr(self, name) != self.defaults()[name]]
            given = " with ".join(f"{name}={getattr(self, name)}" for name in changed)
            raise InputError(
                f"{given} is too large for {self.name}: its tables would hold {numbers:.2g} numbers, "
                f"where the limit is {MAX_NUMBERS:,}"
            )

    def _check_counts(self, *names: str, least: int = 1, most: int | None = MAX_NUMBERS) -> None:
        for name in names:
            vars(self)[name] = whole_number(name, getattr(self, name), least, most=most)

    def _check_numbers(self, *names: str, low: float = 0, high: float = math.inf, strict: bool = False) -> None:
        for name in names:
            vars(self)[name] = value = number(name, getattr(self, name), low, high, strict=strict)
            if math.isinf(value):
                raise InputError(f"{name} must be finite")

    def _check_ranges(self, *names: str, low: float = 0, high: float = math.inf) -> None:
        for name in names:
            ends = float_array(name, given := getattr(self, name))
            if ends.shape != (2,) or not (np.isfinite(ends).all() and low <= ends[0] <= ends[1] <= high):
                order = "low <= high"
                if math.isfinite(low):
                    order = f"{low:g} <= {order}"
                if math.isfinite(high):
                    order = f"{order} <= {high:g}"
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
                where = f" at index {at}" if values.size > 1 else ""
                raise InputError(f"{name} is {values[at]}{where}; it must be finite")
            vars(self)[name] = tuple(values.tolist())
