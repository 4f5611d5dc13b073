"""Who takes part in a comparison, a sweep or the benchmark, and how each gets its policy for a problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.model.problem import Problem, as_planned
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.rl.adapters.players import Player, player_of
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.plugins import OwnObject


class Aim(NamedTuple):
    """The risk that a planner is set to accept. Of several alphas, the largest."""

    alpha: float
    joint: bool


class Entrant(ABC):
    """A way to get a policy."""

    @property
    def planner(self) -> Planner[object] | None:
        """What makes its policy, unless that is there already."""
        return None

    @property
    def aim(self) -> Aim | None:
        """That of its planner, if it takes an alpha."""
        alpha = getattr(self.planner, "alpha", None)
        return None if alpha is None else Aim(float(np.max(alpha)), bool(getattr(self.planner, "joint", False)))

    @property
    def steps(self) -> int | None:
        """The training budget of its planner, if that is a learner."""
        steps = getattr(self.planner, "steps", None)
        return steps if isinstance(steps, int) else None

    @property
    def is_opaque(self) -> bool:
        """Whether two of them with one `repr` may give different results, so that no result can be reused."""
        return False

    @property
    def makes_plan(self) -> bool:
        """Whether its policy is known to be a `Plan`."""
        return False

    def with_settings(self, settings: Mapping[str, object]) -> "Entrant":
        """The same, with those of these settings that its planner has. None leaves a setting as it is."""
        return self

    @abstractmethod
    def player_for(self, problem: Problem) -> Player:
        """Get the policy."""


@dataclass(frozen=True)
class Planning(Entrant):
    """A planner or a learner."""

    method: Planner[object]

    @property
    def planner(self) -> Planner[object]:
        return self.method

    @property
    def makes_plan(self) -> bool:
        return self.method.makes_plan

    def with_settings(self, settings: Mapping[str, object]) -> Entrant:
        planner = copy.copy(self.method)  # `replace` would need a user's planner to be a dataclass itself
        own = vars(planner)
        own.update({key: value for key, value in settings.items() if key in own and value is not None})
        return type(self)(planner)

    def player_for(self, problem: Problem) -> Player:
        from mmdp_gym.planners.precompile import precompile  # loads numba

        precompile([self.method.name])
        progress.report("planning")
        return player_of(self.method.plan(problem))


class PlanningWithOwnSpending(Planning):
    """A planner whose agents see what they have spent of the budgets. Its plan is judged on the problem as given."""

    def player_for(self, problem: Problem) -> Player:
        if not self.makes_plan:
            raise NotApplicableError(f"own spending needs a plan, which {self.method.name} does not make")
        return super().player_for(problem.with_own_spending())


@dataclass(frozen=True)
class Given(Entrant):
    """A plan, a model or a function of the caller's.

    Attributes:
        must_fit: whether other shapes are an error. Where it meets many problems, it just does not apply to some.
    """

    policy: object
    must_fit: bool = False

    @property
    def is_opaque(self) -> bool:
        return True

    def player_for(self, problem: Problem) -> Player:
        player = player_of(self.policy)
        return player if self.must_fit else _if_it_applies(player, problem)


@dataclass(frozen=True)
class SavedPlan(Entrant):
    """The plan in a file, whose content `digest` stands for."""

    digest: str
    plan: Plan = field(repr=False)

    @property
    def makes_plan(self) -> bool:
        return True

    def player_for(self, problem: Problem) -> Player:
        return _if_it_applies(player_of(self.plan), problem)


@dataclass(frozen=True)
class SavedModel(Entrant):
    """The file that a Stable-Baselines3 model saved, whose content `digest` stands for."""

    digest: str
    content: bytes = field(repr=False)

    def load(self) -> object:
        """Its policy."""
        from mmdp_gym.rl.adapters.sb3_models import saved_policy  # loads torch

        return saved_policy(self.content)

    def player_for(self, problem: Problem) -> Player:
        return player_of(self.load())


@dataclass(frozen=True)
class NamedPolicy(Entrant):
    """A plan, a model or a function, by its name in a user's file."""

    reference: OwnObject

    @property
    def is_opaque(self) -> bool:
        return True

    def player_for(self, problem: Problem) -> Player:
        return _if_it_applies(player_of(self.reference.load()), problem)


def entrant_of(given: object, *, must_fit: bool = False) -> Entrant:
    """The entrant for a planner, or for anything that `evaluate` takes."""
    return Planning(given) if isinstance(given, Planner) else Given(given, must_fit)


def _if_it_applies(player: Player, problem: Problem) -> Player:
    if player.problem is not None:
        try:
            check_same_shapes(player.problem, as_planned(player.problem, problem) if player.plan else problem)
        except InputError as error:
            raise NotApplicableError(str(error)) from None
    return player
