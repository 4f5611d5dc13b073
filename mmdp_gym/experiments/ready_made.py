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
    """A function or a model, or its name in a user's file."""

    makes_plan = False

    policy: Any

    def load(self) -> Any:
        """The function or the model."""
        return self.policy.load() if isinstance(self.policy, OwnObject) else self.policy

    def _plan(self, problem: Problem, clock: Clock) -> Any:
        return self.load()


@dataclass(frozen=True)
class SavedModel(Planner[Any]):
    """The file that a Stable-Baselines3 model saved, whose content `digest` stands for."""

    makes_plan = False

    digest: str
    content: bytes = field(repr=False)

    def load(self) -> Any:
        """Its policy."""
        from mmdp_gym.rl.adapters.sb3_models import saved_policy  # loads torch

        return saved_policy(self.content)

    def _plan(self, problem: Problem, clock: Clock) -> Any:
        return self.load()
