"""The domains by name."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.domains.advertising import Advertising
from mmdp_gym.envs.domains.charging import Charging
from mmdp_gym.envs.domains.lottery import Lottery
from mmdp_gym.envs.domains.maze import Maze
from mmdp_gym.envs.domains.tcl import TCL
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem

DOMAINS: Mapping[str, type[Domain]] = MappingProxyType(
    {domain.name: domain for domain in (Lottery, TCL, Maze, Advertising, Charging)}
)
"""Each domain has a `description`, and `defaults()` lists its parameters."""


def make_problem(domain: str, /, **parameters: Any) -> Problem:
    """An instance of a domain: `make_problem("tcl", n_agents=100, instance_seed=1)`.

    Args:
        domain: a name in `DOMAINS`.
        **parameters: the arguments of its class, such as `TCL`.

    Returns:
        The problem.
    """
    return configured(domain, parameters).build()


def resolve(source: Problem | str | None, parameters: Mapping[str, Any]) -> tuple[Problem, Domain | None]:
    """What an environment was asked to run: a Problem as it is, or an instance of a named domain."""
    if isinstance(source, str):
        domain = configured(source, parameters)
        return domain.build(), domain
    if not isinstance(source, Problem):
        raise InputError(f"problem must be a Problem or the name of a domain, not {type(source).__name__}")
    if parameters:
        raise InputError(f"unknown parameter {next(iter(parameters))!r}: only the domains take parameters")
    return source, None


def configured(name: str, parameters: Mapping[str, Any]) -> Domain:
    """A domain with its parameters checked, but not built yet."""
    domain = DOMAINS[one_of("domain", name, DOMAINS)]
    for parameter in parameters:
        one_of(f"{name} parameter", parameter, domain.defaults())
    return domain(**parameters)
