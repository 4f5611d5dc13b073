"""One planner on one problem: plan, compute the exact risk, roll out."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from mmdp_gym.errors import InfeasibleError, MMDPGymError, NoPlanError, NotApplicableError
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


class Failure(StrEnum):
    """Why there is no result. The last two arise only in sweeps."""

    NOT_APPLICABLE = "not applicable"
    INFEASIBLE = "infeasible"
    NO_PLAN = "no plan"
    FAILED = "failed"
    TIMED_OUT = "timed out"
    CRASHED = "crashed"


_FAILURE_OF: dict[type[Exception], Failure] = {
    NotApplicableError: Failure.NOT_APPLICABLE,
    InfeasibleError: Failure.INFEASIBLE,
    NoPlanError: Failure.NO_PLAN,
}


@dataclass
class Trial:
    """Filled in step by step, so that whatever was done before an error or Ctrl-C is kept."""

    label: str
    status: Status | Failure = Status.INTERRUPTED
    note: str = ""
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
        trial = cls(plan.planner)
        trial.take_tolerance(plan)
        trial._take_plan(plan)
        return trial

    def run(self, planner: "Planner", problem: Problem, episodes: int | None, seed: int) -> None:
        """Errors and Ctrl-C do not propagate: they set `status`, `note` and `interrupted`."""
        try:
            with reporting_as(self.label):
                plan = self.make_plan(planner, problem)
                self.interrupted = plan.status is Status.INTERRUPTED
                self.compute_risk(plan)
                if not self.interrupted:
                    self.roll_out(plan, episodes, seed)
        except KeyboardInterrupt:
            self.interrupted = True
        except Exception as error:
            self.status, self.note = _FAILURE_OF.get(type(error), Failure.FAILED), describe(error)

    def take_tolerance(self, source: "Planner | Plan") -> None:
        if (alpha := getattr(source, "alpha", None)) is not None:
            self.alpha, self.joint = float(np.max(alpha)), getattr(source, "joint", False)

    def _take_plan(self, plan: Plan) -> None:
        self.plan, self.status, self.note, self.plan_seconds = plan, plan.status, plan.note, plan.seconds

    def compute_risk(self, plan: Plan) -> None:
        progress.report("exact risk")
        self.risk = exact_risk(plan)

    def roll_out(self, plan: Plan, episodes: int | None, seed: int, scheduler: str | None = None) -> None:
        progress.report("rollouts")
        episodes = episodes or _default_episodes(plan.problem)
        start = time.monotonic()
        self.report = evaluate(plan, episodes=episodes, seed=seed, scheduler=scheduler)
        self.rollout_seconds = time.monotonic() - start

    def make_plan(self, planner: "Planner", problem: Problem) -> Plan:
        self.take_tolerance(planner)
        warm_up(planner, problem.is_budget.tolist())
        progress.report("planning")
        start = time.monotonic()
        try:
            plan = planner.plan(problem)
        finally:
            self.plan_seconds = time.monotonic() - start
        self._take_plan(plan)
        return plan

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
            "bound": plan and plan.bound,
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


def finite(row: Row) -> Row:
    """None in place of NaN and infinity, which JSON lacks."""
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in row.items()}


def _default_episodes(problem: Problem) -> int:
    """A round number that takes at most about a second."""
    affordable = min(max(10**8 // (problem.n_agents * problem.horizon), 100), 20_000)
    return round(affordable, 1 - len(str(affordable)))


def describe(error: BaseException) -> str:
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
