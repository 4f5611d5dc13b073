"""What a planner returns."""

import math
from dataclasses import dataclass
from os import PathLike

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.policies import AgentPolicy, Policies
from mmdp_gym.runtime.status import Iteration, Status


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A policy for every agent, and how it came about.

    Attributes:
        planner: the planner's name, as on the command line.
        bound: no plan of the kind that the planner looks for earns more; `inf` if unknown.
        history: the planner's iterations.
        seconds: the time that planning took.
        alpha: for Hoeffding, Dynamic and Direct, the verified cap on each constraint's violation probability
            or, where `joint` is set, a single cap on the probability of any violation.
        note: anything that the user should know about this plan, in a sentence.
    """

    policies: Policies
    planner: str
    status: Status
    bound: float = math.inf
    history: tuple[Iteration, ...] = ()
    seconds: float = 0.0
    alpha: Floats | float | None = None
    joint: bool = False
    cohort_grants: Floats | None = None
    note: str = ""

    @property
    def problem(self) -> Problem:
        return self.policies.problem

    @property
    def expected_value(self) -> float:
        """The expected return of the policies themselves, not a solver's objective."""
        return self.policies.expected_value

    @property
    def expected_use(self) -> Floats:
        """One entry per constraint."""
        return self.policies.expected_use

    @property
    def gap(self) -> float:
        """How far `bound` lies above the value, relative to the larger of the two."""
        distance = max(self.bound - self.expected_value, 0.0)
        return distance / max(abs(self.bound), abs(self.expected_value)) if 0 < distance < math.inf else distance

    @property
    def allocation(self) -> Floats | None:
        """For preallocation, `(agents, horizon, k)`: how much of each resource each agent holds in each step."""
        return None if self.cohort_grants is None else self.cohort_grants[self.policies.cohort_of]

    def policy(self, agent: int, rng: np.random.Generator) -> AgentPolicy:
        """Draw an agent's policy for one episode. Call it again for each agent and each episode."""
        if whole_number("agent", agent, least=0) >= self.problem.n_agents:
            raise InputError(f"there is no agent {agent}: the agents are 0 to {self.problem.n_agents - 1}")
        if not isinstance(rng, np.random.Generator):
            raise InputError(f"rng must be a numpy Generator, such as numpy.random.default_rng(0), not {rng!r}")
        return AgentPolicy(self.policies.mixture(self.policies.cohort_of[agent]), rng)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plan, with its problem, to a file that `mmdp_gym.load_plan` opens."""
        from mmdp_gym.files import save_plan

        save_plan(self, path)

    def __repr__(self) -> str:
        parts = [self.planner, str(self.status), f"value {self.expected_value:.8g}"]
        if math.isfinite(self.bound):
            parts.append(f"bound {self.bound:.8g}")
        if self.alpha is not None:
            parts.append(f"{'joint ' * self.joint}risk at most {np.max(self.alpha):g}")
        parts.append(f"{len(self.history)} iterations in {self.seconds:.3g} s")
        return f"Plan({', '.join(parts)}{'; ' + self.note if self.note else ''})"
