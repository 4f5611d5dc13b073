"""One entrant on one problem: plan, compute the exact risk, roll out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.errors import InfeasibleError, InputError, MMDPGymError, NoPlanError, NotApplicableError
from mmdp_gym.experiments.evaluation import evaluate
from mmdp_gym.experiments.verdicts import Promise, keeps_risk, promise_of
from mmdp_gym.experiments.verdicts import Row as Row
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan, is_proven_on_past_days
from mmdp_gym.risk.exact import Risk, exact_risk
from mmdp_gym.rollouts.report import Report
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.compiling import stopwatch
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner

# Relative. A linear program meets its limits only to the solver's tolerance.
_MEAN_TOLERANCE = 1e-6
_CURVE_POINTS = 40

MEASURED = "measured"
"""The status of a model or a function, which has none of its own."""


class Failure(StrEnum):
    """Why there is no result. The last two arise only in sweeps."""

    NOT_APPLICABLE = "not applicable"
    INFEASIBLE = "infeasible"
    NO_PLAN = "no plan"
    FAILED = "failed"
    TIMED_OUT = "timed out"
    CRASHED = "crashed"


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
        planner_name: of the planner behind the result, if there is one.
        plan: None for a result of another kind, such as a model or a central controller.
        days: what it is judged on, if that is not the problem that it was planned for.
        altered: whether an env's wrappers made the plan's episodes differ from those of its problem.
    """

    label: str
    status: str = Status.INTERRUPTED
    note: str = ""
    planner_name: str = ""
    alpha: float | None = None
    joint: bool | None = None
    plan: Plan | None = None
    risk: Risk | None = None
    report: Report | None = None
    plan_seconds: float | None = None
    rollout_seconds: float | None = None
    interrupted: bool = False
    promise: Promise | None = None
    days: Days | None = None
    altered: bool = False

    @classmethod
    def of(cls, plan: Plan, days: Days | None = None) -> "Trial":
        """The trial of a plan that is already made."""
        trial = cls(plan.planner, days=days)
        trial._take(plan)
        return trial

    @property
    def value(self) -> float | None:
        """The expected return of a plan, or else the measured one."""
        if self.plan and not self.altered:
            return self._expectations[0]
        return self.report.mean_return if self.report else None

    @cached_property
    def _expectations(self) -> tuple[float, Floats, Floats]:
        """The plan's value, its use and the mean limits, on average over the days."""
        assert self.plan is not None
        parts = self.days.pooled() if self.days else []
        on_days = [self.plan.policies.on(part.problem) for part in parts] or [self.plan.policies]
        weights = [part.weight for part in parts] or None
        figures = [(on.expected_value, on.expected_use, on.problem.limits) for on in on_days]
        value, use, limits = zip(*figures, strict=True)
        return float(np.average(value, weights=weights)), np.average(use, 0, weights), np.average(limits, 0, weights)

    def run(
        self,
        entrant: Any,
        problem: Problem,
        episodes: int | None,
        seed: int,
        env: Any = None,
        *,
        deterministic: bool = False,
    ) -> None:
        """Do every step for a planner, or for anything that `evaluate` takes.

        Errors and Ctrl-C do not propagate: they set `status`, `note` and `interrupted`.
        """
        try:
            with reporting_as(self.label):
                policy = self._policy_of(entrant, problem)
                if self.plan:
                    self.compute_risk(self.plan)
                if not self.interrupted:
                    place = self.days or problem if env is None else env
                    episodes = episodes or default_episodes(problem, one_at_a_time=_is_wrapped_model(policy, problem))
                    self._measure(policy, place, episodes, seed, None, deterministic)
        except KeyboardInterrupt:
            self.interrupted = True
            if self.value is None:
                self.status = Status.INTERRUPTED
        except (Exception, SystemExit) as error:
            kinds = (failure for kind, failure in _FAILURE_OF.items() if isinstance(error, kind))
            self.status, self.note = next(kinds, Failure.FAILED), describe(error)

    def _policy_of(self, entrant: Any, problem: Problem) -> Any:
        from mmdp_gym.planners import Planner

        if isinstance(entrant, type):
            raise InputError(f"{entrant.__name__} is a class; give an instance, as in {entrant.__name__}()")
        if isinstance(entrant, Planner):
            policy = self.make_plan(entrant, problem)
            self.interrupted = self.status == Status.INTERRUPTED
            return policy
        policy = moved(entrant, problem) if isinstance(entrant, Plan) and not self.days else entrant
        self._take(policy)
        return policy

    def make_plan(self, planner: "Planner[Any]", problem: Problem) -> Any:
        """Compile what the planner needs, run it, and return its result."""
        from mmdp_gym.planners.precompile import precompile  # loads numba

        self.planner_name = planner.name
        self.take_tolerance(planner)
        precompile([planner.name])
        progress.report("planning")
        start = stopwatch.now()
        try:
            result = planner.plan(problem)
        finally:
            self.plan_seconds = stopwatch.now() - start
        if isinstance(result, Plan):  # a user's planner may have solved a stand-in, such as one with lower limits
            result = replace(moved(result, problem), note=result.note)
        self._take(result)
        return result

    def take_tolerance(self, source: object) -> None:
        """Note the alpha of a planner or a plan, if it has one."""
        if (alpha := getattr(source, "alpha", None)) is not None:
            self.alpha, self.joint = float(np.max(alpha)), bool(getattr(source, "joint", False))

    def _take(self, policy: Any) -> None:
        self.promise = promise_of(policy, self.alpha)
        if isinstance(policy, Plan):
            if self.days:
                policy.policies.check_fits(self.days[0])
            self.plan = policy
            self.take_tolerance(policy.guarantee)
        elif not isinstance(getattr(policy, "status", None), Status):
            self.status = MEASURED
            return
        self.status, self.note = policy.status, getattr(policy, "note", "")
        says_so_itself = self.plan is not None and is_proven_on_past_days(self.plan)
        if self.days and self.promise in (Promise.ALPHA, Promise.NEVER) and not says_so_itself:
            self.note = "; ".join(filter(None, [self.note, "its guarantee does not cover other days"]))
        self.planner_name = getattr(policy, "planner", self.planner_name)
        self.plan_seconds = getattr(policy, "seconds", self.plan_seconds)

    def compute_risk(self, plan: Plan) -> None:
        """Fill in `risk`."""
        progress.report("exact risk")
        self.risk = exact_risk(plan, self.days)

    def roll_out(self, plan: Plan, episodes: int | None, seed: int, scheduler: str | None = None) -> None:
        """Fill in `report`, on the days or else on the plan's own problem."""
        self._measure(plan, self.days or plan.problem, episodes or default_episodes(plan.problem), seed, scheduler)

    def _measure(
        self, policy: Any, env: Any, episodes: int, seed: int, scheduler: str | None, deterministic: bool = False
    ) -> None:
        if deterministic:
            from mmdp_gym.rl.adapters.entrants import takes_deterministic

            deterministic = takes_deterministic(policy)
        progress.report("rollouts")
        start = stopwatch.now()
        self.report = report = evaluate(policy, env, episodes, seed, scheduler=scheduler, deterministic=deterministic)
        self.rollout_seconds = stopwatch.now() - start
        if self.plan and not self.days and not isinstance(env, Problem):
            bare = evaluate(policy, report.problem, episodes, seed)
            figures = [np.append(one.violation_frequency, one.mean_return) for one in (report, bare)]
            self.altered = not np.allclose(figures[0], figures[1], rtol=1e-9, atol=0)

    def row(self) -> Row:
        """Plain values for JSON and CSV. Every row has every key, with None for what is not known."""
        plan, risk, report = self.plan, self.risk, self.report
        planned_here = None if self.days else plan
        row = {
            "planner": self.label,
            "alpha": self.alpha,
            "joint": self.joint,
            "status": str(self.status),
            "expected_value": plan and self._expectations[0],
            "bound": planned_here and float(planned_here.bound),
            "mean_return": report and report.mean_return,
            "return_standard_error": report and report.return_standard_error,
            "max_violation_probability": risk and float(risk.probability.max()),
            "probability_is_exact": risk and bool(np.all(risk.exact)),
            "max_violation_frequency": report and report.max_violation_frequency,
            "max_violation_low": report and float(report.max_violation_interval[0]),
            "max_violation_high": report and float(report.max_violation_interval[1]),
            "any_violation_frequency": report and report.any_violation_frequency,
            "episodes": report and report.episodes,
            "iterations": plan and len(plan.history),
            "plan_seconds": self.plan_seconds,
            "rollout_seconds": self.rollout_seconds,
            "note": self.note,
            "gap": planned_here and planned_here.gap,
            "any_violation_bound": risk and risk.any_violation_bound,
            "decentralised": True if plan else report and not report.centralised,
            "max_violation_estimate": report and report.max_violation_estimate,
            "altered_by_wrappers": self.altered,
            "promise": self.promise and str(self.promise),
        }
        return finite(row | {"kept": self._kept(row), "learning_curve": plan and _learning_curve(plan)})

    def _kept(self, row: Row) -> bool | None:
        if self.promise is None:
            return None
        if self.promise is not Promise.MEAN:
            return keeps_risk(row, len(self.days or Days(self.plan.problem)) if self.plan else 1)
        if self.altered or not self.plan:
            return None
        _, use, limits = self._expectations
        return bool(np.all(use <= limits + _MEAN_TOLERANCE * np.abs(use).max()))

    def limit_rows(self) -> list[Row]:
        """A row for each constraint, once there are a risk and a report."""
        plan, risk, report = self.plan, self.risk, self.report
        assert plan and risk and report  # noqa: PT018
        columns = {
            "constraint": plan.problem.constraint_names,
            "limit": self._expectations[2],
            "expected_use": self._expectations[1],
            "mean_use": report.mean_use,
            "use_standard_error": report.use_standard_error,
            "violation_probability": risk.probability,
            "probability_is_exact": risk.exact,
            "expected_excess": risk.expected_excess,
            "violation_frequency": report.violation_frequency,
            "violation_low": report.violation_interval[:, 0],
            "violation_high": report.violation_interval[:, 1],
        }
        values = zip(*(np.asarray(column, dtype=object) for column in columns.values()), strict=True)
        return [finite(dict(zip(columns, row, strict=True))) for row in values]


def moved(plan: Plan, problem: Problem) -> Plan:
    """The plan's policies on `problem`. If that is not its own, only a calibrated alpha, being for new days, holds."""
    if plan.problem is problem or plan.problem == problem:
        return plan
    there = replace(plan, policies=plan.policies.on(problem), bound=math.inf, cohort_grants=None)
    note = "planned for another problem, so its guarantee does not apply here"
    if plan.guarantee and plan.guarantee.promise == Promise.NEW_DAYS:
        return there
    # A promise about the mean is still shown, since the figures on this problem tell whether it is kept.
    kept = plan.guarantee if plan.guarantee and plan.guarantee.promise == Promise.MEAN else None
    return replace(there, alpha=None, joint=False, guarantee=kept, note=note)


def _learning_curve(plan: Plan) -> list[list[float | None]] | None:
    """Steps of the team's env, value and risk, at some points of a learner's training."""
    if not plan.history or len(plan.training_steps) != len(plan.history):
        return None
    table = np.column_stack([np.divide(plan.training_steps, plan.problem.n_agents), np.array(plan.history)[:, [1, 3]]])
    points = [part.mean(axis=0).tolist() for part in np.array_split(table, min(len(table), _CURVE_POINTS))]
    return [[x if math.isfinite(x) else None for x in point] for point in points]


def finite(row: Row) -> Row:
    """None in place of NaN and infinity, which JSON lacks."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in row.items()}


def default_episodes(problem: Problem, *, one_at_a_time: bool = False) -> int:
    """A round number that takes about a second in batches, or a few where a function is called for every step."""
    steps = min(10**8 // problem.n_agents, 10**5 if one_at_a_time else 10**8)
    affordable = min(max(steps // problem.horizon, 100), 20_000)
    return round(affordable, 1 - len(str(affordable)))


def _is_wrapped_model(policy: Any, problem: Problem) -> bool:
    from mmdp_gym.rl.adapters.entrants import plays_one_at_a_time
    from mmdp_gym.rl.extra import is_sb3_model

    return is_sb3_model(policy) and plays_one_at_a_time(policy, problem)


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
