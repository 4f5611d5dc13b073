"""The instances that a call of the benchmark names, ours or the user's, in the one form that runs need."""

import fnmatch
import hashlib
import json
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.benchmark import day_suite, suite
from mmdp_gym.experiments.benchmark.foresight import value_with_foresight
from mmdp_gym.experiments.benchmark.instance import Instance
from mmdp_gym.experiments.sources import built, find_source
from mmdp_gym.experiments.specs import Settings
from mmdp_gym.experiments.sweep.cells import DaySource
from mmdp_gym.files.source import within
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days

SUITES = (suite.NAME, day_suite.NAME)
DAY_REFERENCES = Path(__file__).with_name("day_references.json")


@dataclass(frozen=True)
class Task:
    """An instance, which need not be built yet.

    Attributes:
        suite: None for a user's own.
        domain: the name of its domain, or else its own.
        fingerprint: equal for equal problems and days.
        reference: the value that scores 100.
        bound: no decentralised plan within alpha earns more; None if unknown.
        steps: the training budget that its suite states.
    """

    name: str
    suite: str | None
    domain: str
    source: Domain | Problem
    fingerprint: str
    alpha: float
    joint: bool
    reference: float
    bound: float | None = None
    days: DaySource | None = None
    steps: int | None = None


@dataclass(frozen=True)
class _GivenDays:
    training_days: Days | None
    test_days: Days

    def training(self) -> Days | None:
        return self.training_days

    def test(self) -> Days:
        return self.test_days


def load_suite(name: str) -> dict[str, Instance]:
    """The instances of a suite as an entrant may know them, to train or plan on before `benchmark` judges the result.

    Args:
        name: "mmdp-15" or "mmdp-days".

    Returns:
        By name, each instance with its problem, its alpha and any training days. The test days are left out.
    """
    return {
        task.name: Instance(
            task.source.build() if isinstance(task.source, Domain) else task.source,
            alpha=task.alpha,
            joint=task.joint,
            days=task.days.training() if task.days else None,
            reference=task.reference,
        )
        for task in tasks_of(name)
    }


def tasks_of(name: str) -> list[Task]:
    """All instances of a suite."""
    return _fixed_tasks() if one_of("suite", name, SUITES) == suite.NAME else _day_tasks()


def matching(pattern: str, suite_name: str | None) -> list[Task]:
    """The instances that a name, a domain or a pattern such as `tcl-100*` stands for.

    Without a suite, they are those of the first suite that has any.
    """
    for name in SUITES if suite_name is None else [suite_name]:
        found = [task for task in tasks_of(name) if task.domain == pattern or fnmatch.fnmatchcase(task.name, pattern)]
        if found:
            return found
    return []


def select(patterns: str | Sequence[str] | None, suite_name: str | None = None) -> list[Task]:
    """The instances that match any of these patterns, in the order of their suites; None for a whole suite."""
    if patterns is None:
        return tasks_of(suite_name or suite.NAME)
    known = [task for name in (SUITES if suite_name is None else [suite_name]) for task in tasks_of(name)]
    chosen: set[str] = set()
    for pattern in _listed(patterns):
        names = [task.name for task in matching(pattern, suite_name)]
        chosen.update(names or [one_of("instance", pattern, [task.name for task in known])])
    return [task for task in known if task.name in chosen]


def _listed(patterns: object) -> list[str]:
    listed = list(patterns) if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]
    if not listed:
        raise InputError("instances is empty; None stands for all")
    if not all(isinstance(pattern, str) for pattern in listed):
        raise InputError('instances must be names; give problems of your own in a dict, as in {"mine": problem}')
    return [str(pattern) for pattern in listed]


def own_tasks(instances: Mapping[str, object], alpha: float | None, joint: bool) -> list[Task]:
    """For the user's dict of instances. `alpha` and `joint` are for those that bring none."""
    if not instances:
        raise InputError("instances is empty; None stands for all")
    ours = {task.name: task for name in SUITES for task in tasks_of(name)}
    tasks = []
    for name, given in instances.items():
        with within(f"the instance {name!r}"):
            if isinstance(given, str) and given in ours:
                tasks.append(replace(ours[given], name=str(name)))
            elif isinstance(given, Instance):
                tasks.append(_own_task(str(name), given))
            else:
                instance = Instance(_problem_of(given), alpha=Settings.alpha if alpha is None else alpha, joint=joint)
                tasks.append(_own_task(str(name), instance))
    return tasks


def _problem_of(given: object) -> Problem:
    if isinstance(given, Problem):
        return given
    if isinstance(given, Domain):
        return given.build()
    if isinstance(given, str | Path):
        return built(find_source(str(given), {}))
    raise InputError(f"expected a Problem, a Domain, an Instance, a name or a path, not a {type(given).__name__}")


def _own_task(name: str, instance: Instance) -> Task:
    if instance.days and not instance.test_days:
        raise InputError("it has training days but no test_days; to be judged on a suite's own, give just the name")
    reference = instance.reference
    if reference is None:
        reference = value_with_foresight(instance.test_days or Days(instance.problem))
    return Task(
        name=name,
        suite=None,
        domain=name,
        source=instance.problem,
        fingerprint=_digest(instance),
        alpha=instance.alpha,
        joint=instance.joint,
        reference=reference,
        days=_GivenDays(instance.days, instance.test_days) if instance.test_days else None,
    )


def _digest(instance: Instance) -> str:
    digest = hashlib.sha256(pickle.dumps(instance.problem))
    for days in (instance.days, instance.test_days):
        digest.update(repr(days.weights.tolist() if days else None).encode())
        for part in days.parts() if days else ():
            digest.update(pickle.dumps(part.problem))
    return digest.hexdigest()


def _fixed_tasks() -> list[Task]:
    references = suite.read_references()
    return [
        Task(
            name=instance.name,
            suite=suite.NAME,
            domain=instance.domain,
            source=instance.source(),
            fingerprint=repr(instance.source()),
            alpha=instance.alpha,
            joint=instance.joint,
            reference=references[instance.name].best_known,
            bound=references[instance.name].bound,
        )
        for instance in suite.INSTANCES
    ]


def _day_tasks() -> list[Task]:
    return [
        Task(
            name=instance.name,
            suite=day_suite.NAME,
            domain=instance.domain.name,
            source=instance.domain,
            fingerprint=f"{day_suite.NAME} {instance.name}",
            alpha=day_suite.ALPHA,
            joint=True,
            reference=_day_references()[instance.name],
            days=instance,
            steps=day_suite.STEPS,
        )
        for instance in day_suite.INSTANCES.values()
    ]


@cache
def _day_references() -> dict[str, float]:
    """`benchmarks/day_references.py` writes them."""
    return dict(json.loads(DAY_REFERENCES.read_text(encoding="utf-8")))
