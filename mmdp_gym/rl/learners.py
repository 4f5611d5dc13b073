"""The settings of the two learning baselines. They run like any planner, but guarantee nothing."""

from dataclasses import dataclass
from importlib import import_module

from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import MissingExtraError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.multipliers import Multipliers
from mmdp_gym.runtime.clock import Clock


def require_extra(feature: str) -> None:
    try:
        import_module("sb3_contrib")
    except ImportError as error:
        raise MissingExtraError.of("rl", feature) from error


@dataclass(frozen=True, kw_only=True)
class PPO(Planner):
    """Proximal policy optimisation (Schulman et al. 2017) of one network that all agents share. Ignores the limits.

    Args:
        steps: the training budget in agent steps, rounded up to whole rollouts.
        seed: one seed gives one plan, on one machine.
    """

    name = "ppo"

    steps: int = 1_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("steps", self.steps)
        whole_number("seed", self.seed, least=0)
        require_extra(self.name)

    def _multipliers(self, problem: Problem) -> Multipliers | None:
        return None

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        from mmdp_gym.rl.training import train

        return train(problem, self.name, self.steps, self.seed, self._multipliers(problem), clock)


@dataclass(frozen=True, kw_only=True)
class PPOLagrangian(PPO):
    """PPO in which each agent pays for its own use, at a learned price per constraint.

    Args:
        alpha: the violation probability that the prices aim at, for each constraint. At 0.5 they aim to meet the
            limits in expectation. It is an aim, not a bound: check the plan with `exact_risk`.
    """

    name = "ppo-lagrangian"

    alpha: float = 0.05

    def __post_init__(self) -> None:
        number("alpha", self.alpha, 0, 1, strict=True)
        super().__post_init__()

    def _multipliers(self, problem: Problem) -> Multipliers:
        return Multipliers(problem, self.alpha)
