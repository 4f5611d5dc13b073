"""The settings of the model-based baseline."""

from dataclasses import dataclass, field

from mmdp_gym.checks import number, whole_number
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.base import Planner
from mmdp_gym.planners.chance.direct import Direct
from mmdp_gym.plans.days import Days, DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.plan_tables import learned_in
from mmdp_gym.runtime.clock import Clock


@dataclass(frozen=True, kw_only=True)
class ModelBased(Planner):
    """Learns each agent's transitions, rewards, use and start from env steps, and runs Direct on the estimate.

    It is told the horizon, the limits and which agents are alike, and reads the env's spaces, observations, masks and
    infos. It aims below alpha, by a margin for the error of its estimate. That is no proof, so its plan has no `alpha`.
    The plan's `expected_value` and `exact_risk` are those in the true problem, and its `history` has the estimates.

    Args:
        alpha: the violation probability to stay under, for each constraint.
        joint: let alpha stand for the probability of any violation in an episode instead.
        steps: the most agent steps to learn from. It takes at least one episode of one agent of each type.
        seed: one seed gives one plan, on one machine and without a time limit.
        days: explore on these, of which each episode draws one, and plan for their limits as scenarios; a budget
            counts at its lowest. It learns one model for all days. So it misses that a day's dynamics move all agents
            at once, and may then end far over alpha.
        time_limit: in seconds. Learning gets half of it at most.
    """

    name = "model-based"
    description = "Learns a model from env steps, and plans on it with a margin"

    alpha: float = 0.05
    joint: bool = False
    steps: int = 1_000_000
    seed: int = 0
    days: DaysLike | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        Direct(number("alpha", self.alpha, 0, 1, strict=True), joint=self.joint)  # checks `joint`
        whole_number("steps", self.steps)
        whole_number("seed", self.seed, least=0)
        if self.days is not None:
            vars(self)["days"] = Days.of(self.days)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        from mmdp_gym.rl.model_based.learning import Learning  # loads Gymnasium and SciPy

        days = None if self.days is None else Days.of(self.days, problem)
        learning = Learning(problem, days, self.steps, self.seed, clock)
        # Restarts gain a few per cent at most, and would take most of the time.
        status = learning.run(Direct(self.alpha, joint=self.joint, restarts=0, seed=self.seed))
        if learning.policies is None:
            raise clock.no_plan(self.name)
        note = f"{learned_in(learning.steps, days)}, with no proof of its risk: {learning.aim}"
        return Plan(learning.policies.on(problem), self.name, status, history=tuple(learning.history), note=note)
