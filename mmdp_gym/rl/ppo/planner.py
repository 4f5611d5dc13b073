"""The settings of the two learning baselines. They run like any planner, but guarantee nothing."""

from dataclasses import dataclass, field

import numpy as np

from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.days import Days, DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.extra import require_extra
from mmdp_gym.runtime.clock import Clock


@dataclass(frozen=True, kw_only=True)
class PPO(Planner):
    """Proximal policy optimisation (Schulman et al. 2017) of one network that all agents share. Ignores the limits.

    The plan's `history` has an entry per batch: the team's return in training, and the estimated risk of the worst
    constraint, or the joint one. A run that spends its budget has the status `iteration limit`.

    Args:
        steps: the training budget in agent steps, rounded up to whole batches. The learning rate fades over it, so
            for a shorter run lower this rather than `time_limit`.
        seed: one seed gives one plan, on one machine. The global generators of torch, NumPy and Python are left as
            they were found.
        days: train on these, of which each episode draws one, in place of the problem's own dynamics and limits. No
            agent sees the day. The plan is for the problem, which has their shapes and resources.
        time_limit: at this many seconds, or on Ctrl-C, training stops and the policy so far is tabulated. Loading
            torch's optimiser counts, and takes a few seconds once.
    """

    name = "ppo"
    description = "Reinforcement learning that ignores the limits"

    steps: int = 10_000_000
    seed: int = 0
    days: DaysLike | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("steps", self.steps)
        whole_number("seed", self.seed, least=0)
        if self.days is not None:
            vars(self)["days"] = Days.of(self.days)
        require_extra(self.name)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        return self._train(problem, clock)

    def _train(self, problem: Problem, clock: Clock, alpha: float | None = None, joint: bool = False) -> Plan:
        from mmdp_gym.rl.ppo.training import train  # loads torch

        days = None if self.days is None else Days.of(self.days, problem)
        return train(problem, days, self.name, self.steps, self.seed, alpha, joint, clock)


@dataclass(frozen=True, kw_only=True)
class PPOLagrangian(PPO):
    """PPO in which each agent pays for its own use, at prices that follow the violations measured in training.

    Args:
        alpha: the violation probability to stay within, for each constraint. The prices aim at 70% of it. Nothing is
            proven: the plan's `note` has the risk as estimated in training, and `exact_risk` gives the true one.
        joint: let alpha be for any violation in an episode instead, as `Risk.any_violation_bound` counts it.
        steps: as for `PPO`.
        seed: as for `PPO`.
        days: as for `PPO`. Alpha is then for an episode on a day that is drawn from them.
        time_limit: as for `PPO`.
    """

    name = "ppo-lagrangian"
    description = "Reinforcement learning with a price on each constraint"

    alpha: float = 0.05
    joint: bool = False

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, strict=True)
        if not isinstance(self.joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {self.joint!r}")
        super().__post_init__()

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        return self._train(problem, clock, self.alpha, bool(self.joint))
