"""Entrants that need no planning, dressed as planners so that a sweep can send, key and run them like any other."""

from dataclasses import dataclass, field
from typing import Any

from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.experiments.trial import moved
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.plugins import OwnObject


@dataclass(frozen=True)
class SavedPlan(Planner):
    """The plan in a file, whose content `digest` stands for."""

    digest: str
    saved: Plan = field(repr=False)

    def plan(self, problem: Problem) -> Plan:
        """The plan on this problem, with the time that it once took."""
        return self._plan(problem, Clock())

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        try:
            return moved(self.saved, problem)
        except InputError as error:
            raise NotApplicableError(str(error)) from None


@dataclass(frozen=True)
class OwnPolicy(Planner[Any]):
    """A function or a model in a user's file."""

    makes_plan = False

    policy: OwnObject

    def _plan(self, problem: Problem, clock: Clock) -> Any:
        return self.policy.load()
