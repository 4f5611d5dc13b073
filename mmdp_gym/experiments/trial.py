"""One entrant on one problem: plan, compute the exact risk, roll out."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from mmdp_gym.errors import InfeasibleError, InputError, MMDPGymError, NoPlanError, NotApplicableError
from mmdp_gym.experiments.evaluation import evaluate
from mmdp_gym.experiments.warm_up import warm_up
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.risk.exact import Risk, exact_risk
from mmdp_gym.rollouts.report import Report
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners.base import Planner

Row = dict[str, Any]

RISK_ROUNDING = 1e-9
"""Relative. A planner spends alpha to its last digits, and adds up the same probabilities in another order."""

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

    @classmethod
    def of(cls, plan: Plan) -> "Trial":
        """The trial of a plan that is already made."""
        trial = cls(plan.planner)
        trial._take(plan)
        return trial

    @property
    def value(self) -> float | None:
        """The expected return of a plan, or else the measured one."""
        if self.plan:
            return self.plan.expected_value
        return self.report.mean_return if self.report else None

    def run(self, entrant: Any, problem: Problem, episodes: int | None, seed: int, env: Any = None) -> None:
        """Do every step for a planner, or for anything that `evaluate` takes.

        Errors and Ctrl-C do not propagate: they set `status`, `note` and `interrupted`.
        """
        try:
            with reporting_as(self.label):
                policy = self._policy_of(entrant, problem)
                if self.plan:
                    self.compute_risk(self.plan)
                if not self.interrupted:
                    self._measure(policy, problem if env is None else env, episodes or default_episodes(problem), seed)
        except KeyboardInterrupt:
            self.interrupted = True
            if self.value is None:
                self.status = Status.INTERRUPTED
        except (Exception, SystemExit) as error:
            self.status, self.note = _failure_of(error), describe(error)

    def _policy_of(self, entrant: Any, problem: Problem) -> Any:
        from mmdp_gym.planners import Planner

        if isinstance(entrant, type):
            raise InputError(f"{entrant.__name__} is a class; give an instance, as in {entrant.__name__}()")
        if isinstance(entrant, Planner):
            policy = self.make_plan(entrant, problem)
            self.interrupted = self.status == Status.INTERRUPTED
            return policy
        policy = moved(entrant, problem) if isinstance(entrant, Plan) else entrant
        self._take(policy)
        return policy

    def make_plan(self, planner: "Planner[Any]", problem: Problem) -> Any:
        """Compile what the planner needs, run it, and return its result."""
        self.planner_name = planner.name
        self.take_tolerance(planner)
        warm_up(planner, problem.constraints.cumulative.tolist())
        progress.report("planning")
        start = time.monotonic()
        try:
            result = planner.plan(problem)
        finally:
            self.plan_seconds = time.monotonic() - start
        if isinstance(result, Plan):  # a user's planner may have solved a stand-in, such as one with lower limits
            result = replace(moved(result, problem), note=result.note)
        self._take(result)
        return result

    def take_tolerance(self, source: object) -> None:
        """Note the alpha of a planner or a plan, if it has one."""
        if (alpha := getattr(source, "alpha", None)) is not None:
            self.alpha, self.joint = float(np.max(alpha)), bool(getattr(source, "joint", False))

    def _take(self, policy: Any) -> None:
        if isinstance(policy, Plan):
            self.plan = policy
            self.take_tolerance(policy)
        elif not isinstance(getattr(policy, "status", None), Status):
            self.status = MEASURED
            return
        self.status, self.note = policy.status, getattr(policy, "note", "")
        self.planner_name = getattr(policy, "planner", self.planner_name)
        self.plan_seconds = getattr(policy, "seconds", self.plan_seconds)

    def compute_risk(self, plan: Plan) -> None:
        """Fill in `risk`."""
        progress.report("exact risk")
        self.risk = exact_risk(plan)

    def roll_out(self, plan: Plan, episodes: int | None, seed: int, scheduler: str | None = None) -> None:
        """Fill in `report`, on the plan's own problem."""
        self._measure(plan, plan.problem, episodes or default_episodes(plan.problem), seed, scheduler)

    def _measure(self, policy: Any, env: Any, episodes: int, seed: int, scheduler: str | None = None) -> None:
        progress.report("rollouts")
        start = time.monotonic()
        self.report = evaluate(policy, env, episodes=episodes, seed=seed, scheduler=scheduler)
        self.rollout_seconds = time.monotonic() - start

    def row(self) -> Row:
        """Plain values for JSON and CSV. Every row has every key, with None for what is not known."""
        plan, risk, report = self.plan, self.risk, self.report
        worst = int(report.violation_frequency.argmax()) if report else 0
        row = {
            "planner": self.label,
            "alpha": self.alpha,
            "joint": self.joint,
            "status": str(self.status),
            "expected_value": plan and plan.expected_value,
            "bound": plan and float(plan.bound),
            "mean_return": report and report.mean_return,
            "return_standard_error": report and report.return_standard_error,
            "max_violation_probability": risk and float(risk.probability.max()),
            "probability_is_exact": risk and bool(np.all(risk.exact)),
            "max_violation_frequency": report and report.max_violation_frequency,
            "max_violation_low": report and float(report.violation_interval[worst, 0]),
            "max_violation_high": report and float(report.violation_interval[worst, 1]),
            "any_violation_frequency": report and report.any_violation_frequency,
            "episodes": report and report.episodes,
            "iterations": plan and len(plan.history),
            "plan_seconds": self.plan_seconds,
            "rollout_seconds": self.rollout_seconds,
            "note": self.note,
            "gap": plan and plan.gap,
            "any_violation_bound": risk and risk.any_violation_bound,
            "decentralised": True if plan else report and not report.centralised,
        }
        return finite(row)

    def limit_rows(self) -> list[Row]:
        """A row for each constraint, once there are a risk and a report."""
        plan, risk, report = self.plan, self.risk, self.report
        if not (plan and risk and report):
            return []
        columns = {
            "constraint": plan.problem.constraint_names,
            "limit": plan.problem.limits,
            "expected_use": plan.expected_use,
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
    """The plan's policies on `problem`. If that is not its own, its bound and guarantee no longer hold."""
    if plan.problem is problem or plan.problem == problem:
        return plan
    note = "planned for another problem, so its guarantee does not apply here"
    policies = plan.policies.on(problem)
    return Plan(policies, plan.planner, plan.status, history=plan.history, seconds=plan.seconds, note=note)


def is_over_alpha(row: Row) -> bool:
    """Whether the exact risk of some limit proves that a result does not keep to the row's alpha."""
    if row["alpha"] is None or not row["probability_is_exact"]:
        return False
    return bool(row["max_violation_probability"] > row["alpha"] * (1 + RISK_ROUNDING))


def finite(row: Row) -> Row:
    """None in place of NaN and infinity, which JSON lacks."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in row.items()}


def default_episodes(problem: Problem, *, one_at_a_time: bool = False) -> int:
    """A round number that takes about a second in batches, or a few where a function is called for every step."""
    steps = min(10**8 // problem.n_agents, 10**5 if one_at_a_time else 10**8)
    affordable = min(max(steps // problem.horizon, 100), 20_000)
    return round(affordable, 1 - len(str(affordable)))


def _failure_of(error: BaseException) -> Failure:
    return next((failure for kind, failure in _FAILURE_OF.items() if isinstance(error, kind)), Failure.FAILED)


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
