"""Multi-agent planning under shared resource limits: the most value at a chosen probability of violation."""

import importlib as _importlib
import typing as _typing

from mmdp_gym import checkout as _checkout  # noqa: F401 (first, as it makes `envs` and `planners` importable)
from mmdp_gym.errors import (
    InfeasibleError,
    InputError,
    MissingExtraError,
    MMDPGymError,
    NoPlanError,
    NotApplicableError,
)
from mmdp_gym.experiments.evaluation import evaluate, rollout
from mmdp_gym.files import load_plan, load_problem
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Uncertain
from mmdp_gym.old_pickles import register_old_modules as _register_old_modules
from mmdp_gym.plans.calibration import Calibration
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.guarantee import Guarantee
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Mixture, Policies
from mmdp_gym.registration import register_envs as _register_envs
from mmdp_gym.risk.exact import Risk, exact_risk
from mmdp_gym.rollouts.report import Report
from mmdp_gym.rollouts.trajectories import Trajectories
from mmdp_gym.runtime.cluster import ClusterError
from mmdp_gym.runtime.status import Iteration, Status
from mmdp_gym.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from mmdp_gym.experiments.backtest_result import Backtest
    from mmdp_gym.experiments.backtesting import backtest
    from mmdp_gym.experiments.benchmark.instance import Instance
    from mmdp_gym.experiments.benchmark.results import Benchmark
    from mmdp_gym.experiments.benchmark.runs import benchmark
    from mmdp_gym.experiments.benchmark.tasks import load_suite
    from mmdp_gym.experiments.comparison import Comparison, compare
    from mmdp_gym.planners.calibration import calibrate, plan_next_day

_register_envs()
_register_old_modules()

__all__ = [
    "AgentModel",
    "Backtest",
    "Benchmark",
    "Budget",
    "Calibration",
    "ClusterError",
    "Comparison",
    "Days",
    "Guarantee",
    "InfeasibleError",
    "InputError",
    "Instance",
    "Instantaneous",
    "Iteration",
    "MMDPGymError",
    "MissingExtraError",
    "Mixture",
    "NoPlanError",
    "NotApplicableError",
    "Plan",
    "Policies",
    "Problem",
    "Report",
    "Risk",
    "Status",
    "Trajectories",
    "Uncertain",
    "backtest",
    "benchmark",
    "calibrate",
    "compare",
    "evaluate",
    "exact_risk",
    "load_plan",
    "load_problem",
    "load_suite",
    "plan_next_day",
    "rollout",
]

# These know every planner and domain, which makes them slow to import.
_LOADED_ON_USE = {
    "Backtest": "experiments.backtest_result",
    "backtest": "experiments.backtesting",
    "Benchmark": "experiments.benchmark.results",
    "benchmark": "experiments.benchmark.runs",
    "Instance": "experiments.benchmark.instance",
    "load_suite": "experiments.benchmark.tasks",
    "Comparison": "experiments.comparison",
    "compare": "experiments.comparison",
    "calibrate": "planners.calibration",
    "plan_next_day": "planners.calibration",
}

if not _typing.TYPE_CHECKING:  # a checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        """The subpackages load on first use too."""
        if name in ("envs", "planners", "rl"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in _LOADED_ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
