"""The domains, and the instances of the benchmark, by name."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.domains.advertising import Advertising
from mmdp_gym.envs.domains.charging import Charging
from mmdp_gym.envs.domains.lottery import Lottery
from mmdp_gym.envs.domains.maze import Maze
from mmdp_gym.envs.domains.tcl import TCL
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days

DOMAINS: Mapping[str, type[Domain]] = MappingProxyType(
    {domain.name: domain for domain in (Lottery, TCL, Maze, Advertising, Charging)}
)
"""Each domain has a `description`, and `defaults()` lists its parameters."""


def make_problem(domain: str, /, **parameters: Any) -> Problem:
    """An instance of a domain: `make_problem("tcl", n_agents=100, instance_seed=1)`.

    Args:
        domain: a name in `DOMAINS`, or that of an instance of the benchmark, such as "tcl-10".
        **parameters: the arguments of its class, such as `TCL`.

    Returns:
        The problem.
    """
    return configured(domain, parameters).build()


class UnknownParameterError(InputError, TypeError):
    """Also a TypeError in Python's own words, on which TorchRL tries again without the `frameskip` that it added."""


ProblemLike: TypeAlias = Problem | Domain | type[Domain] | str
EnvDays: TypeAlias = Problem | Iterable[Problem | Domain]


class Setting(NamedTuple):
    """What an environment runs."""

    problem: Problem
    days: Days | None
    domain: Domain | None


def resolve(source: ProblemLike | None, days: EnvDays | None, parameters: Mapping[str, Any]) -> Setting:
    """From an environment's arguments: a Problem as it is, or an instance of a domain; and its days, if any."""
    if isinstance(source, str):
        source = _named(source)
    if source is None and days is not None:
        days = _checked_days(days, None)
        source = days[0]
    if not isinstance(source, Problem | Domain) and not (isinstance(source, type) and issubclass(source, Domain)):
        raise InputError(f"problem must be a Problem, a Domain or the name of a domain, not {type(source).__name__}")
    if days is not None and not isinstance(source, Problem) and "days" in source.defaults():
        return resolve(source, None, {**parameters, "days": days})  # a user's domain has a parameter of that name
    for name in parameters:
        _check_parameter(name, source)
    if isinstance(source, Problem):
        domain = None
        problem = source
    else:
        domain = replace(source, **parameters) if isinstance(source, Domain) else source(**parameters)
        problem = domain.build()
    return Setting(problem, None if days is None else _checked_days(days, problem), domain)


def _checked_days(days: EnvDays, problem: Problem | None) -> Days:
    if isinstance(days, Days | str) or not isinstance(days, Iterable):
        return Days.of(days, problem)
    return Days.of([day.build() if isinstance(day, Domain) else day for day in days], problem)


def _check_parameter(name: str, source: Problem | Domain | type[Domain]) -> None:
    try:
        if isinstance(source, Problem):
            raise InputError(f"unknown parameter {name!r}: only the domains take parameters")
        one_of(f"{getattr(source, 'name', 'domain')} parameter", name, source.defaults())
    except InputError as error:
        raise UnknownParameterError(f"the env got an unexpected keyword argument {name!r}: {error}") from None


def configured(name: str, parameters: Mapping[str, Any]) -> Domain:
    """A domain with its parameters checked, but not built yet."""
    source = _named(name)
    for parameter in parameters:
        one_of(f"{source.name} parameter", parameter, source.defaults())
    return replace(source, **parameters) if isinstance(source, Domain) else source(**parameters)


def _named(name: str) -> Domain | type[Domain]:
    if "-" in str(name):
        return INSTANCES[one_of("instance", name, INSTANCES)].source()
    return DOMAINS[one_of("domain", name, DOMAINS)]
