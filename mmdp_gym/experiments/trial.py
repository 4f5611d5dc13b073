"""One entrant on one problem: its policy, the exact risk and the rollouts, gathered into a `Result`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mmdp_gym.errors import InfeasibleError, MMDPGymError, NoPlanError, NotApplicableError
from mmdp_gym.experiments.criterion import LOOKS, Criterion
from mmdp_gym.experiments.evaluation import Rollouts, default_episodes, evaluate
from mmdp_gym.experiments.expectations import Expectations, expectations_of
from mmdp_gym.experiments.result import MEASURED, CurvePoint, Failure, Result, Ruling, Verdict
from mmdp_gym.experiments.verdicts import keeps_risk
from mmdp_gym.model.problem import Problem, as_planned
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.guarantee import Guarantee, Promise
from mmdp_gym.plans.plan import Plan, is_proven_on_past_days
from mmdp_gym.risk.exact import Risk, exact_risk
from mmdp_gym.rollouts.report import Report
from mmdp_gym.rollouts.stages import days_of, problem_of
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import stopwatch
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:  # they load every env and planner
    from mmdp_gym.experiments.entrants import Aim, Entrant
    from mmdp_gym.rl.adapters.players import Place, Player

_CURVE_POINTS = 40

# The first that fits counts. A failed search is both of the last two, and proves nothing.
_FAILURE_OF: dict[type[Exception], Failure] = {
    NotApplicableError: Failure.NOT_APPLICABLE,
    NoPlanError: Failure.NO_PLAN,
    InfeasibleError: Failure.INFEASIBLE,
}


@dataclass
class Trial:
    """Filled in step by step, so that whatever was done before an error or Ctrl-C is kept.

    Attributes:
        days: what it is judged on, if that is not the problem that it was planned for.
        criterion: in the benchmark, the risk that it is held to.
        planner_name: of the planner behind the result, if there is one. It picks the colour in a figure.
        aim: the alpha that the planner was given, if it takes one.
        guarantee: what the policy itself states.
        plan: None for a policy of another kind, such as a model or a central controller.
        altered: whether an env's wrappers made the plan's episodes differ from those of its problem.
    """

    label: str
    days: Days | None = None
    criterion: Criterion | None = None
    status: str = Status.INTERRUPTED
    note: str = ""
    planner_name: str = ""
    aim: "Aim | None" = None
    guarantee: Guarantee | None = None
    has_policy: bool = False
    plan: Plan | None = None
    risk: Risk | None = None
    report: Report | None = None
    ruling: Ruling | None = None
    plan_seconds: float | None = None
    rollout_seconds: float | None = None
    interrupted: bool = False
    altered: bool = False

    @classmethod
    def of(cls, plan: Plan, days: Days | None = None) -> "Trial":
        """The trial of a plan that is already made."""
        trial = cls(plan.planner, days)
        trial.take_plan(plan)
        return trial

    def run(
        self,
        entrant: "Entrant",
        problem: Problem,
        episodes: int | None,
        seed: int,
        env: "Place | None" = None,
        *,
        deterministic: bool = False,
    ) -> None:
        """Do every step. Errors and Ctrl-C do not propagate: they set `status`, `note` and `interrupted`."""
        with self._recording_failure(), reporting_as(self.label):
            player = self.enter(entrant, problem)
            if self.plan:
                self.compute_risk()
            if self.interrupted:
                return
            if deterministic:
                player = player.deterministic() or player
            place = (self.days or problem) if env is None else env
            rollouts = Rollouts(player, place, seed, draws_days=self.criterion is not None and self.plan is None)
            self.roll_out(rollouts, episodes or self._first_episodes(player, problem))
            if self.plan and self.report and env is not None:
                self.altered = _differs_without_wrappers(self.plan, self.report, env, seed)
            if self.criterion:
                ruling = self._sample_until_decided(self.criterion, rollouts, problem, 1 if episodes else LOOKS)
                self.ruling = ruling._replace(training_steps=player.training_steps(problem) or entrant.steps)

    def _first_episodes(self, player: "Player", problem: Problem) -> int:
        # With a criterion more follow if they are needed, so a function can start with few as well.
        is_slow = player.plays_one_at_a_time(problem) if self.criterion else player.steps_a_single_env(problem)
        return default_episodes(problem, one_at_a_time=is_slow)

    def _sample_until_decided(self, criterion: Criterion, rollouts: Rollouts, problem: Problem, looks: int) -> Ruling:
        """Double the episodes while the risk is unproven, and judge them at most `looks` times."""
        ruling = criterion.rule(self.result(), len(problem.constraints), looks)
        for _ in range(looks - 1):
            if ruling.verdict is not Verdict.UNPROVEN:
                break
            self.roll_out(rollouts, rollouts.episodes)
            ruling = criterion.rule(self.result(), len(problem.constraints), looks)
        return ruling

    @contextmanager
    def _recording_failure(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
            if self.plan is None and self.report is None:
                self.status = Status.INTERRUPTED
        except (Exception, SystemExit) as error:
            kinds = (failure for kind, failure in _FAILURE_OF.items() if isinstance(error, kind))
            self.status = next(kinds, Failure.FAILED)
            self.note = describe(error)

    def enter(self, entrant: "Entrant", problem: Problem) -> "Player":
        """Get the entrant's policy, and record what that says about itself."""
        from mmdp_gym.rl.adapters.players import player_of

        self.aim = entrant.aim
        if entrant.planner is None:
            player = entrant.player_for(problem)
            if player.plan and not self.days:
                player = player_of(moved(player.plan, problem))
        else:
            self.planner_name = entrant.planner.name
            start = stopwatch.now()
            try:
                player = entrant.player_for(problem)
            finally:
                self.plan_seconds = stopwatch.now() - start
            if player.plan:  # a user's planner may have solved a stand-in, such as one with lower limits
                player = player_of(replace(moved(player.plan, problem), note=player.plan.note))
        if player.plan:
            self.take_plan(player.plan)
        else:
            self._take_account(player.policy)
        self.interrupted = entrant.planner is not None and self.status == Status.INTERRUPTED
        return player

    def take_plan(self, plan: Plan) -> None:
        """Let this be the plan that is judged."""
        if self.days:
            plan.policies.check_fits(self.days[0])
        self.plan = plan
        self._take_account(plan)

    def _take_account(self, policy: object) -> None:
        """A plan and a controller say how they came about, and so may what a user's planner returns."""
        self.has_policy = True
        if isinstance(guarantee := getattr(policy, "guarantee", None), Guarantee):
            self.guarantee = guarantee
        if not isinstance(status := getattr(policy, "status", None), Status):
            self.status = MEASURED
            return
        self.status = status
        self.note = getattr(policy, "note", "")
        self.planner_name = getattr(policy, "planner", self.planner_name)
        self.plan_seconds = getattr(policy, "seconds", self.plan_seconds)
        says_so_itself = self.plan is not None and is_proven_on_past_days(self.plan)
        if self.days and self.guarantee and self.guarantee.bounds_risk_in_model and not says_so_itself:
            self.note = "; ".join(filter(None, [self.note, "its guarantee does not cover other days"]))

    def compute_risk(self) -> None:
        """Fill in `risk`, once there is a plan."""
        assert self.plan is not None
        progress.report("exact risk")
        self.risk = exact_risk(self.plan, self.days)

    def roll_out(self, rollouts: Rollouts, episodes: int) -> None:
        """Play that many more episodes, and fill in `report`."""
        progress.report("rollouts")
        start = stopwatch.now()
        self.report = rollouts.play(episodes)
        self.rollout_seconds = (self.rollout_seconds or 0.0) + stopwatch.now() - start

    @cached_property
    def expectations(self) -> Expectations:
        """Of the plan, once there is one."""
        assert self.plan is not None
        return expectations_of(self.plan, self.days)

    def result(self) -> Result:
        """The figures so far."""
        result = Result(
            self.label,
            status=self.status,
            note=self.note,
            plan_seconds=self.plan_seconds,
            rollout_seconds=self.rollout_seconds,
            altered_by_wrappers=self.altered,
            ruling=self.ruling,
        )
        if self.report:
            result = _with_report(result, self.report)
        if self.risk:
            result = _with_risk(result, self.risk)
        if self.plan:
            result = self._with_plan(result, self.plan)
        return self._with_promise(result)

    def _with_plan(self, result: Result, plan: Plan) -> Result:
        if not self.days:  # the bound is for the plan's own problem
            result = replace(result, bound=float(plan.bound), gap=plan.gap)
        return replace(
            result,
            expected_value=self.expectations.value,
            iterations=len(plan.history),
            decentralised=True,
            learning_curve=_learning_curve(plan),
        )

    def _with_promise(self, result: Result) -> Result:
        """The policy's own guarantee counts. The planner's alpha stands in where the policy names none."""
        promise = self.guarantee.promise if self.guarantee else None
        if self.guarantee and self.guarantee.alpha is not None:
            result = replace(result, alpha=self.guarantee.alpha, joint=self.guarantee.joint)
        elif self.aim:
            result = replace(result, alpha=self.aim.alpha, joint=self.aim.joint)
            promise = Promise.AIM if self.has_policy else None
        if promise is None:
            return result
        result = replace(result, promise=promise)
        return replace(result, kept=self._kept(result))

    def _kept(self, result: Result) -> bool | None:
        if result.promise == Promise.OVER_TIME:  # it is about a run of plans, so one plan cannot break it
            return None
        if result.promise != Promise.MEAN:
            return keeps_risk(result, len(self.days or Days(self.plan.problem)) if self.plan else 1)
        if self.altered or not self.plan:
            return None
        return self.expectations.keeps_limits_on_average


def _with_report(result: Result, report: Report) -> Result:
    low, high = report.max_violation_interval.tolist()
    return replace(
        result,
        mean_return=report.mean_return,
        return_standard_error=report.return_standard_error,
        max_violation_frequency=report.max_violation_frequency,
        max_violation_estimate=report.max_violation_estimate,
        max_violation_low=low,
        max_violation_high=high,
        any_violation_frequency=report.any_violation_frequency,
        episodes=report.episodes,
        decentralised=not report.centralised,
    )


def _with_risk(result: Result, risk: Risk) -> Result:
    return replace(
        result,
        max_violation_probability=float(risk.probability.max()),
        probability_is_exact=bool(np.all(risk.exact)),
        any_violation_bound=risk.any_violation_bound,
    )


def _differs_without_wrappers(plan: Plan, report: Report, env: "Place", seed: int) -> bool:
    from mmdp_gym.rl.adapters.places import bare_place

    bare = evaluate(plan, bare_place(problem_of(env), days_of(env)), report.episodes, seed)
    figures = [np.append(each.violation_frequency, each.mean_return) for each in (report, bare)]
    return not np.allclose(figures[0], figures[1], rtol=1e-9, atol=0)


def moved(plan: Plan, problem: Problem) -> Plan:
    """The plan's policies on `problem`. If that is not its own, only a promise about new days still holds."""
    if plan.problem is problem or plan.problem == as_planned(plan.problem, problem):
        return plan
    there = replace(plan, policies=plan.policies.on(problem), bound=math.inf, cohort_grants=None)
    note = "planned for another problem, so its guarantee does not apply here"
    if plan.guarantee and plan.guarantee.covers_new_days:
        return there
    # A promise about the mean is still shown, since the figures on this problem tell whether it is kept.
    kept = plan.guarantee if plan.guarantee and plan.guarantee.promise == Promise.MEAN else None
    return replace(there, alpha=None, joint=False, guarantee=kept, note=note)


def _learning_curve(plan: Plan) -> tuple[CurvePoint, ...] | None:
    """Means over stretches of a learner's training."""
    if not plan.history or len(plan.training_steps) != len(plan.history):
        return None
    env_steps = np.divide(plan.training_steps, plan.problem.n_agents)
    values_and_risks = [(iteration.value, iteration.risk) for iteration in plan.history]
    table = np.column_stack([env_steps, values_and_risks])
    means = [part.mean(axis=0).tolist() for part in np.array_split(table, min(len(table), _CURVE_POINTS))]
    return tuple(CurvePoint(steps, _if_finite(value), _if_finite(risk)) for steps, value, risk in means)


def _if_finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def describe(error: BaseException) -> str:
    """An error in one line, for the note of a row."""
    if isinstance(error, MMDPGymError):
        return str(error)
    kind = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    return f"{kind}: {error}" if str(error) else kind


@contextmanager
def reporting_as(label: str) -> Iterator[None]:
    """Put `label` before the progress messages of the block."""
    outside = copy_context()

    def forward(message: str, fraction: float | None) -> None:
        outside.copy().run(progress.report, f"{label}: {message}", fraction)

    with progress.listening(forward):
        yield
