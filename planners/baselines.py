"""Two reference rows that ignore the limits."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.plan import Plan, Status
from mmdp_gym.planners.base import Clock, Planner
from mmdp_gym.planners.pricing import Pricer
from mmdp_gym.policies import Policies
from mmdp_gym.problem import Problem


@dataclass(frozen=True)
class Unconstrained(Planner):
    """Every agent's own optimum: the most that any plan can earn."""

    name = "unconstrained"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        policies = Pricer(problem).policies_at(np.zeros(len(problem.limits)))
        return Plan(policies, self.name, Status.OPTIMAL, bound=policies.expectations[0])


@dataclass(frozen=True)
class Random(Planner):
    """Every agent picks uniformly among its allowed actions."""

    name = "random"

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        return Plan(Policies.uniform(problem), self.name, Status.CONVERGED)
