"""`calibrate`: make each plan of the ladder in turn, and keep the best of those that pass on the held-out days."""

from collections.abc import Generator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import InfeasibleError, NoPlanError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners import Planner
from mmdp_gym.planners.calibration.held_out import losses_on, split_days
from mmdp_gym.planners.calibration.ladder import Ladder, Rung, ladder_planner, precompile_ladder
from mmdp_gym.planners.calibration.risk_control import RiskControl
from mmdp_gym.planners.chance.constraints import ChancePlanner
from mmdp_gym.plans.calibration import Calibration
from mmdp_gym.plans.days import DaysLike
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.exact import exact_risk
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock, EarlyInterrupt
from mmdp_gym.runtime.cores import Tasks, thread_count
from mmdp_gym.runtime.status import Iteration, Status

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
    a new day of the same kind as those: it does not cover another season, or a change in the team. For days that come
    in calendar order, use `plan_next_day`.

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
        InputError: if there are too few days, or they overlap or do not fit the problem.
        InfeasibleError: if even the most careful plan violates the limits too often on the held-out days.
        NoPlanError: if time ran out before any plan had passed.
    """
    return Calibrator(days, alpha, confidence, seed, planner, time_limit=time_limit).plan(problem)


class _Attempt(NamedTuple):
    """A rung's plan, or why it has none. `cut_short` is the limit at which its planning stopped, if any."""

    rung: Rung
    outcome: Plan | BaseException
    cut_short: Status | None = None


class _Passed(NamedTuple):
    plan: Plan
    rung: Rung
    overloads: float


@dataclass(frozen=True)
class Calibrator(Planner):
    """`calibrate` as a planner, which gives it the clock and the handling of Ctrl-C that all planners have."""

    name = "calibrate"
    keeps_limits = True
    days: DaysLike | None = field(repr=False)
    alpha: float
    confidence: float | None
    seed: int | None
    planner: Planner | None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["alpha"] = number("alpha", self.alpha, 0, 1, strict=True)
        if self.confidence is not None:
            vars(self)["confidence"] = number("confidence", self.confidence, 0, 1, strict=True)
        if self.seed is not None:
            whole_number("seed", self.seed, least=0)
        ladder_planner(self.planner, self.name)

    def _plan(self, problem: Problem, clock: Clock) -> Plan:
        control = RiskControl(self.alpha, self.confidence)
        split = split_days(problem, self.days, control, np.random.default_rng(self.seed))
        planner = ladder_planner(self.planner, self.name)
        precompile_ladder(planner)
        ladder = Ladder(split.model, split.seen, split.scenarios, self.alpha, clock)

        best: _Passed | None = None
        failure: BaseException | None = None
        status = Status.CONVERGED
        losses: list[Floats] = []
        history: list[Iteration] = []
        with closing(_attempts(ladder, planner, clock)) as attempts:
            for rung, plan, cut_short in attempts:
                status = cut_short or status
                if not isinstance(plan, Plan):
                    failure = plan
                if clock.stop:
                    break
                # A plan that earns no more could only fail its test, and so bar the way to better ones.
                if not isinstance(plan, Plan) or (best and plan.expected_value <= best.plan.expected_value):
                    continue
                loss, by_constraint = losses_on(split.held_out, plan.policies)
                losses.append(loss)
                overloads = float(loss.mean())
                history.append(Iteration(clock.elapsed, plan.expected_value, risk=overloads))
                if not control.passes(np.array(losses)):
                    failure = _too_risky(problem, len(split.held_out), overloads, by_constraint, self.alpha)
                    break
                best = _Passed(plan, rung, overloads)

        if best is None:
            raise clock.no_plan(self.name) if clock.stop or failure is None else failure
        claimed = exact_risk(best.plan, split.model).any_violation_bound
        margin = ladder.margin_at(best.rung)
        evidence = Calibration(len(split.held_out), best.overloads, claimed, margin, self.confidence)
        return Plan(
            best.plan.policies.on(problem),
            self.name,
            clock.stop or status,
            history=tuple(history),
            alpha=self.alpha,
            joint=True,
            note=str(evidence),
            calibration=evidence,
        )


def _attempts(ladder: Ladder, planner: ChancePlanner, clock: Clock) -> Generator[_Attempt, None, None]:
    """Each rung in turn. Spare cores work ahead on the next ones, and stop once no more are wanted."""
    count = len(ladder.rungs)
    cores = thread_count()
    working = clock.within(None)
    begun: list[Future[_Attempt]] = []
    with Tasks[_Attempt]() as tasks:
        try:
            for done in range(count):
                progress.report(f"plan {done + 1} of at most {count}", done / count)
                for rung in ladder.rungs[len(begun) : done + cores]:
                    share = min(_TIME_FACTOR * cores / (count - len(begun)), 1 / _TIME_FACTOR)
                    begun.append(tasks.start(partial(_attempt, rung, ladder, planner, working, share)))
                tasks.wait([begun[done]], all)
                yield begun[done].result()
        finally:
            working.interrupted = True


def _attempt(rung: Rung, ladder: Ladder, planner: ChancePlanner, whole: Clock, share: float) -> _Attempt:
    clock = whole.within(share * whole.remaining).within(planner.time_limit)
    try:
        plan = ladder.plan_at(rung, planner, clock)
    except NoPlanError as error:
        return _Attempt(rung, error, Status.TIME_LIMIT if clock.stop else None)
    except (NotApplicableError, EarlyInterrupt) as error:
        return _Attempt(rung, error)
    except InfeasibleError as error:
        return _Attempt(rung, InfeasibleError(f"even the most careful plan is too risky in the model: {error}"))
    was_stopped = plan.status in (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
    return _Attempt(rung, plan, plan.status if was_stopped else None)


def _too_risky(problem: Problem, days: int, overloads: float, by_constraint: Floats, alpha: float) -> InfeasibleError:
    return InfeasibleError(
        f"even the most careful plan violates a limit on {overloads:.1%} of the {days} held-out days, most often that "
        f"on {problem.constraint_names[by_constraint.argmax()]}, which is too often to prove alpha {alpha:g}; "
        "raise that limit or alpha, or give more days"
    )
