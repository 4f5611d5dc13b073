"""Multi-agent planning under shared resource limits: the most value at a chosen probability of violation."""

from pathlib import Path

# Python started in a checkout finds this folder first, and `envs` and `planners` lie beside it rather than in it.
_checkout = Path(__file__).parent.parent
if not (Path(__file__).parent / "planners").is_dir() and (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))

from mmdp_gym.errors import InfeasibleError, InputError, NoPlanError, NotApplicableError  # noqa: E402
from mmdp_gym.experiments.evaluation import evaluate  # noqa: E402
from mmdp_gym.files import load_plan, load_problem  # noqa: E402
from mmdp_gym.model.agent import AgentModel  # noqa: E402
from mmdp_gym.model.problem import Problem  # noqa: E402
from mmdp_gym.model.resources import Budget, Instantaneous, Uncertain  # noqa: E402
from mmdp_gym.plans.plan import Plan  # noqa: E402
from mmdp_gym.registration import register_envs as _register_envs  # noqa: E402
from mmdp_gym.risk.exact import Risk, exact_risk  # noqa: E402
from mmdp_gym.rollouts.report import Report  # noqa: E402
from mmdp_gym.runtime.status import Status  # noqa: E402

_register_envs()

__all__ = [
    "AgentModel",
    "Budget",
    "InfeasibleError",
    "InputError",
    "Instantaneous",
    "NoPlanError",
    "NotApplicableError",
    "Plan",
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
