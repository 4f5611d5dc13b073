"""What all planners share: a time limit, Ctrl-C, and the one verb `plan`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

from mmdp_gym.checks import number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt
from mmdp_gym.runtime.status import Status

__all__ = ["Clock", "Planner"]


@dataclass(frozen=True)
class Planner(ABC):
    """A planner is its settings. At `time_limit` seconds, or on Ctrl-C, it returns its best valid plan so far."""

    name: ClassVar[str]
    description: ClassVar[str] = ""
    keeps_limits: ClassVar[bool] = False
    """Whether its plans keep to the limits in some stated sense."""
    anytime: ClassVar[bool] = False
    """Whether it goes on improving for as long as it may, so that a comparison should ration its time."""
    suggested_time_limit: ClassVar[float | None] = None
    """The command line's default, for a search that would otherwise run for hours."""
    time_limit: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            number("time_limit", self.time_limit, 0)

    def plan(self, problem: Problem) -> Plan:
        if not isinstance(problem, Problem):
            raise InputError(f"plan takes a Problem, such as env.unwrapped.problem, not a {type(problem).__name__}")
        clock = Clock(self.time_limit)
        with stopping_on_interrupt(clock):
            plan = self._plan(problem, clock)
        # Even if the planner was about to finish anyway: the status is how the caller learns of the Ctrl-C.
        return replace(plan, seconds=clock.elapsed, status=Status.INTERRUPTED if clock.interrupted else plan.status)

    @abstractmethod
    def _plan(self, problem: Problem, clock: Clock) -> Plan: ...
