"""Multi-agent planning under shared resource limits: the most value at a chosen probability of violation."""

from mmdp_gym import checkout as _checkout  # noqa: F401 (first, as it makes `envs` and `planners` importable)
from mmdp_gym.errors import (
    InfeasibleError,
    InputError,
    MissingExtraError,
    MMDPGymError,
    NoPlanError,
    NotApplicableError,
)
from mmdp_gym.experiments.evaluation import evaluate
from mmdp_gym.files import load_plan, load_problem
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous, Uncertain
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Mixture, Policies
from mmdp_gym.registration import register_envs as _register_envs
from mmdp_gym.risk.exact import Risk, exact_risk
from mmdp_gym.rollouts.report import Report
from mmdp_gym.runtime.cluster import ClusterError
from mmdp_gym.runtime.status import Status
from mmdp_gym.version import __version__ as __version__

_register_envs()

__all__ = [
    "AgentModel",
    "Budget",
    "ClusterError",
    "InfeasibleError",
    "InputError",
    "Instantaneous",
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
    "Uncertain",
    "evaluate",
    "exact_risk",
    "load_plan",
    "load_problem",
]
