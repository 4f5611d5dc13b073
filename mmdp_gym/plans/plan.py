"""What a planner returns."""

import math
from dataclasses import dataclass, field, replace
from os import PathLike

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import whole_number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.calibration import Calibration
from mmdp_gym.plans.earlier_releases import first_step_in_note, guarantee_by_name
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.policies import AgentPolicy, Policies
from mmdp_gym.plans.team_policy import TeamPolicy
from mmdp_gym.runtime.status import Iteration, Status, relative_gap

# A smaller gap is rounding error, and is shown as 0.
_GAP_DECIMALS = 9
# Fewer equally likely scenarios than this are taken to be a forecast.
_MIN_PAST_DAYS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A policy for every agent, and how it came about.

    Attributes:
        policies: what each agent does; `policy` draws one agent's for an episode.
        planner: the planner's name, as on the command line.
        status: why planning stopped.
        bound: no plan of the kind that the planner looks for earns more; `inf` if unknown.
        history: the planner's iterations.
        seconds: the time that planning took.
        alpha: for Hoeffding, Dynamic and Direct, the verified cap on each constraint's violation probability
            or, where `joint` is set, a single cap on the probability of any violation.
        joint: whether `alpha` is for any violation at all.
        cohort_grants: for preallocation, `allocation` with a row for each cohort of `policies`.
        note: anything that the user should know about this plan, in a sentence.
        calibration: for a plan from `calibrate`, the evidence that `alpha` holds on a new day.
        training_steps: for a learner, the agent steps that it had taken at each entry of `history`.
        guarantee: what the plan promises about the limits; None for nothing. Unless the planner states one, it follows
            from `alpha`, `calibration` and `cohort_grants`.
        first_step: for a plan of the rest of an episode, the step of that episode which is its own step 0.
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
    calibration: Calibration | None = None
    training_steps: tuple[int, ...] = ()
    guarantee: Guarantee | None = None
    first_step: int = 0
    # `replace` passes every field on. This one tells it a guarantee that was not stated, and has to follow anew.
    _implied: Guarantee | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.guarantee, Guarantee | None):
            raise InputError(f"guarantee must be a mmdp_gym.Guarantee or None, not {self.guarantee!r}")
        vars(self)["first_step"] = whole_number("first_step", self.first_step, least=0)
        if self.guarantee is None or self.guarantee is self._implied:
            implied = self._implied_guarantee()
            vars(self).update(guarantee=implied, _implied=implied)

    def _implied_guarantee(self) -> Guarantee | None:
        if self.alpha is not None:
            promise = Promise.NEW_DAYS if self.calibration else Promise.ALPHA
            return Guarantee(promise, float(np.max(self.alpha)), self.joint)
        return None if self.cohort_grants is None else Guarantee(Promise.NEVER)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if "guarantee" not in state:
            vars(self).update(vars(as_of_earlier_release(self)))

    @property
    def problem(self) -> Problem:
        """The problem that the plan was made for."""
        return self.policies.problem

    @property
    def expected_value(self) -> float:
        """The expected return of the policies themselves, not a solver's objective."""
        return self.policies.expected_value

    @property
    def expected_use(self) -> Floats:
        """The team's expected use, with one entry per constraint."""
        return self.policies.expected_use

    @property
    def gap(self) -> float:
        """The proven gap: how far `bound` lies above the value, relative to the larger of the two in size.

        It is 0 for a plan that is proven optimal, and `inf` without a bound.
        """
        return relative_gap(self.expected_value, self.bound)

    @property
    def allocation(self) -> Floats | None:
        """For preallocation, `(agents, horizon, k)`: how much of each resource each agent holds in each step."""
        return None if self.cohort_grants is None else self.cohort_grants[self.policies.cohort_of]

    def policy(self, agent: int, rng: np.random.Generator) -> AgentPolicy:
        """Draw an agent's policy for one episode. Call it again for each agent and each episode.

        Args:
            agent: its position in the team.
            rng: the source of this draw, and of the policy's own. Agents must not draw the same numbers.

        Returns:
            An object whose `act(t, state)` gives the action.
        """
        if whole_number("agent", agent, least=0) >= self.problem.n_agents:
            raise InputError(f"there is no agent {agent}: the agents are 0 to {self.problem.n_agents - 1}")
        if not isinstance(rng, np.random.Generator):
            raise InputError(f"rng must be a numpy Generator, such as numpy.random.default_rng(0), not {rng!r}")
        return AgentPolicy(self.policies.mixture(self.policies.cohort_of[agent]), rng)

    def as_policy(self, seed: int | None = 0) -> TeamPolicy:
        """The whole team's policy, for a loop over a Gymnasium env or for Stable-Baselines3's `evaluate_policy`.

        Args:
            seed: of the agents' random draws, which each makes anew when its episode starts. None for a fresh one.

        Returns:
            A function from an observation to the action, with a `predict` method as a model has. It takes `Dict` and
            flat observations, of one env or of a vector env.
        """
        return TeamPolicy(self.policies, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plan, with its problem, to `path`, as a file that `mmdp_gym.load_plan` opens."""
        from mmdp_gym.files import save_plan

        save_plan(self, path)

    def __repr__(self) -> str:
        parts = [self.planner, str(self.status), f"value {self.expected_value:.8g}"]
        if math.isfinite(self.bound):
            parts.append(f"bound {self.bound:.8g}, gap {100 * round(self.gap, _GAP_DECIMALS):.3g}%")
        if self.alpha is not None:
            risk = "joint risk" if self.joint else "risk"
            parts.append(f"{risk} at most {np.max(self.alpha):g}")
        parts.append(f"{len(self.history)} iterations in {self.seconds:.3g} s")
        return f"Plan({', '.join(parts)}{'; ' + self.note if self.note else ''})"


def with_note(plan: Plan, note: str) -> Plan:
    """The plan with `note` after its own, unless it has said that already."""
    if note in plan.note:
        return plan
    return replace(plan, note=f"{plan.note}; {note}" if plan.note else note)


def is_proven_on_past_days(plan: Plan) -> bool:
    """Whether the plan's guarantee rests on scenarios that look like past days, and so ends with them."""
    weights = plan.problem.constraints.weights
    is_proven = plan.guarantee is not None and plan.guarantee.bounds_risk_in_model
    return is_proven and len(weights) >= _MIN_PAST_DAYS and not np.ptp(weights)


def as_of_earlier_release(plan: Plan) -> Plan:
    """The plan as it reads from a file or a pickle that holds neither its guarantee nor its first step."""
    bare = replace(plan, guarantee=None, first_step=first_step_in_note(plan.note))
    return bare if bare.guarantee else replace(bare, guarantee=guarantee_by_name(plan.planner))
