"""Entrants that need no planning, dressed as planners so that a sweep can send, key and run them like any other."""

from dataclasses import dataclass, field
from typing import Any

from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.experiments.trial import moved
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.plans.team_policy import TeamPolicy
from mmdp_gym.rollouts.actors import ActorSource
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
        _check_applies(self.saved.problem, problem)
        return moved(self.saved, problem)


@dataclass(frozen=True)
class SavedModel:
    """The file that a Stable-Baselines3 model saved, whose content `digest` stands for."""

    digest: str
    content: bytes = field(repr=False)

    def load(self) -> Any:
        """Its policy."""
        from mmdp_gym.rl.adapters.sb3_models import saved_policy  # loads torch

        return saved_policy(self.content)


@dataclass(frozen=True)
class OwnPolicy(Planner[Any]):
    """A function or a model: itself, saved, or by its name in a user's file."""

    makes_plan = False

    policy: Any

    def load(self) -> Any:
        """The function or the model."""
        return self.policy.load() if isinstance(self.policy, OwnObject | SavedModel) else self.policy

    def _plan(self, problem: Problem, clock: Clock) -> Any:
        if isinstance(policy := self.load(), ActorSource | TeamPolicy):
            _check_applies(policy.problem, problem)
        return policy


def _check_applies(own: Problem, problem: Problem) -> None:
    try:
        check_same_shapes(own, problem)
    except InputError as error:
        raise NotApplicableError(str(error)) from None
