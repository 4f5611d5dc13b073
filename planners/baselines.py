"""Reference rows that ignore the limits."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Status

# The plan of least use looks at its rewards only to break ties.
_TIE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Unconstrained(Planner):
    """Every agent's own optimum: the most that any plan can earn."""

    name = "unconstrained"
    description = "Ignores the limits; the most that can be earned"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        policies = Pricer(problem).policies_at(np.zeros(len(problem.limits)))
        return Plan(policies, self.name, Status.OPTIMAL, bound=policies.expected_value)


@dataclass(frozen=True)
class Random(Planner):
    """Every agent picks uniformly among its allowed actions."""

    name = "random"
    description = "Ignores the limits; uniform among allowed actions"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        return Plan(Policies.uniform(problem), self.name, Status.CONVERGED)


@dataclass(frozen=True)
class LeastUse(Planner):
    """Every agent uses as little as it can, and looks at its rewards only to break ties."""

    name = "least-use"
    description = "Uses as little as possible, whatever that earns"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        return Plan(least_use(problem), self.name, Status.CONVERGED)


def least_use(model: Problem) -> Policies:
    """The policies that use the least in expectation."""
    pricer = Pricer(model)
    return pricer.policies_at(1 / pricer.use_scale, reward_weight=_TIE_WEIGHT / pricer.value_scale)
