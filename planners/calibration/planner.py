"""`calibrate`: make each plan of the ladder in turn, and keep the best of those that pass on the held-out days."""

from dataclasses import dataclass, field, replace

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Direct, Planner
from mmdp_gym.planners.calibration.held_out import HeldOutDays, split_days
from mmdp_gym.planners.calibration.ladder import Ladder, Rung
from mmdp_gym.planners.calibration.risk_control import RiskControl
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.planners.precompile import MEASURING, precompile
from mmdp_gym.plans.calibration import Calibration
from mmdp_gym.plans.days import DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.exact import exact_risk
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock, EarlyInterrupt
from mmdp_gym.runtime.status import Iteration, Status

DEFAULT_PLANNER = Direct(restarts=0)

_PILOT_GAP = 0.01
# A preallocation is only the fallback, and narrowing its loose bound takes long, the more so under low limits.
_PREALLOCATION_GAP, _GAP_UNDER_A_SHARE = 0.5, 0.95
# Testing seldom gets to the end of the ladder, so a rung may take this many times an equal share of the time left.
_TIME_FACTOR = 1.3


def calibrate(
    problem: Problem,
    days: DaysLike | None = None,
    *,
    alpha: float = 0.05,
    confidence: float | None = None,
    seed: int | None = 0,
    planner: Planner | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Plan so that the chance of any violation on a new day is at most alpha, even if the model is wrong.

    It makes ever bolder plans, and tests each on days that none of them has seen, until one fails. The promise is for
    a new day of the same kind as those: it does not cover another season, or a change in the team.

    Example:
        ```python
        plan = calibrate(read_limits("year.csv", problem, every="day"), alpha=0.05)
        print(plan.calibration)
        ```

    Args:
        problem: the model to plan with.
        days: past days that the problem was not made from: a list of problems of the same shapes, or one problem
            whose scenarios are the days. They may differ in limits, in dynamics or in both. Some of them, up to half
            if limits vary, are looked at to choose the ladder. No plan counts on higher limits than the problem's. By
            default, half of the problem's own scenarios are held back.
        alpha: the accepted chance of any violation in a day. It takes at least `1 / alpha - 1` held-out days.
        confidence: by default alpha holds on average over the days that one might have had, so one plan's own risk
            can be higher. With a confidence, such as 0.9, it holds for this plan, which takes more days and costs
            value.
        seed: of the choice of held-out days. Trying several seeds and keeping the best plan voids the promise.
        planner: Direct, Dynamic or Hoeffding, to make the plans with; by default Direct without restarts. Its alpha
            is replaced, and its time limit is for each plan.
        time_limit: in seconds, for all the work. At that time, or on a first Ctrl-C, the best plan that has passed is
            returned.

    Returns:
        A plan for `problem`, whose `calibration` holds the evidence.

    Raises:
        InputError: if there are too few days, or they do not fit the problem.
        InfeasibleError: if even the most careful plan violates the limits too often on the held-out days.
        NoPlanError: if time ran out before any plan had passed.
    """
    planner = DEFAULT_PLANNER if planner is None else planner
    return Calibrator(days, alpha, confidence, seed, planner, time_limit=time_limit).plan(problem)


@dataclass(frozen=True)
class Calibrator(Planner):
    """`calibrate` as a planner, which gives it the clock and the handling of Ctrl-C that all planners have."""

    name = "calibrate"
    keeps_limits = True
    days: DaysLike | None = field(repr=False)
    alpha: float
    confidence: float | None
    seed: int | None
    planner: Planner

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["alpha"] = number("alpha", self.alpha, 0, 1, strict=True)
        if self.confidence is not None:
            vars(self)["confidence"] = number("confidence", self.confidence, 0, 1, strict=True)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)
        if not isinstance(self.planner, ChancePlanner):
            given = self.planner.name if isinstance(self.planner, Planner) else repr(self.planner)
            raise InputError(f"calibrate needs a planner with an alpha, such as Direct() or Dynamic(), not {given}")

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        control = RiskControl(self.alpha, self.confidence)
        split = split_days(problem, self.days, control, np.random.default_rng(self.seed))
        precompile([self.planner.name, ColumnGeneration.name, LDDGAPS.name, MEASURING])
        with progress.listening(None):
            pilot = ColumnGeneration(gap=_PILOT_GAP).plan_within(split.model, clock).policies
        ladder, held_out = Ladder(split.model, split.seen, pilot, self.alpha), HeldOutDays(split.held_out)

        best: tuple[Plan, Rung, float] | None = None
        failure: BaseException | None = None
        status, losses, history = Status.CONVERGED, list[Floats](), list[Iteration]()
        for done, rung in enumerate(ladder.rungs):
            progress.report(f"plan {done + 1} of at most {len(ladder.rungs)}", done / len(ladder.rungs))
            seconds = clock.remaining * min(_TIME_FACTOR / (len(ladder.rungs) - done), 1 / _TIME_FACTOR)
            rung_clock = clock.within(seconds).within(self.planner.time_limit)
            try:
                plan = self._plan_at(rung, ladder, rung_clock)
            except (NoPlanError, NotApplicableError, EarlyInterrupt) as error:
                plan, failure = None, error
                status = Status.TIME_LIMIT if isinstance(error, NoPlanError) and rung_clock.stop else status
            except InfeasibleError as error:
                plan, failure = None, InfeasibleError(f"even the most careful plan is too risky in the model: {error}")
            if clock.stop:
                break
            if plan and plan.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT):
                status = plan.status
            # A plan that earns no more could only fail its test, and so bar the way to better ones.
            if plan is None or (best and plan.expected_value <= best[0].expected_value):
                continue
            loss, by_constraint = held_out.losses(plan.policies)
            losses.append(loss)
            overloads = float(loss.mean())
            history.append(Iteration(clock.elapsed, plan.expected_value, risk=overloads))
            if not control.passes(np.array(losses)):
                failure = _too_risky(problem, len(held_out), overloads, by_constraint, self.alpha)
                break
            best = plan, rung, overloads

        if best is None:
            raise clock.no_plan(self.name) if clock.stop or failure is None else failure
        plan, rung, overloads = best
        claimed = exact_risk(plan, split.model).any_violation_bound
        evidence = Calibration(len(held_out), overloads, claimed, ladder.margin_at(rung), self.confidence)
        return Plan(
            plan.policies.on(problem),
            self.name,
            clock.stop or status,
            history=tuple(history),
            alpha=self.alpha,
            joint=True,
            note=str(evidence),
            calibration=evidence,
        )

    def _plan_at(self, rung: Rung, ladder: Ladder, clock: Clock) -> Plan:
        if rung.share == 0:
            return Plan(ladder.thriftiest, self.name, Status.CONVERGED)
        assert isinstance(self.planner, ChancePlanner)
        gap = _PREALLOCATION_GAP if rung.share == 1 else _GAP_UNDER_A_SHARE
        planner = replace(self.planner, alpha=rung.alpha, joint=True) if rung.alpha else LDDGAPS(gap=gap)
        with progress.listening(None):
            return planner.plan_within(ladder.problem_at(rung), clock)


def _too_risky(problem: Problem, days: int, overloads: float, by_constraint: Floats, alpha: float) -> InfeasibleError:
    return InfeasibleError(
        f"even the most careful plan violates a limit on {overloads:.1%} of the {days} held-out days, most often that "
        f"on {problem.constraint_names[by_constraint.argmax()]}, which is too often to prove alpha {alpha:g}; "
        "raise that limit or alpha, or give more days"
    )
