"""Lets `pickle` load the problems and plans of release 0.1, whose classes have since moved and changed inside."""

import sys
from collections import namedtuple
from dataclasses import fields
from types import ModuleType
from typing import Any

from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget, Instantaneous
from mmdp_gym.model.transitions import SparseRows
from mmdp_gym.plans.plan import Plan
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.status import Iteration, Status

_OldPolicyTables = namedtuple("_OldPolicyTables", "first weights starts actions probabilities")


class _OldAgentModel:
    def __setstate__(self, state: dict[str, Any]) -> None:
        tables = (state[key] for key in ("rows", "rewards", "consumption", "initial_distribution", "allowed"))
        _become(self, AgentModel(*tables, **{key: state[key] for key in ("name", "state_names", "action_names")}))


class _OldPolicies:
    def __setstate__(self, state: dict[str, Any]) -> None:
        # The rest of the state is what was cached, in the forms of that time.
        _become(self, Policies(**{field.name: state[field.name] for field in fields(Policies) if field.name in state}))


def _become(stand_in: object, built: object) -> None:
    vars(stand_in).update(vars(built))
    stand_in.__class__ = type(built)


def register_old_modules() -> None:
    """Put the classes under the module names that old pickles hold."""
    old_modules: dict[str, dict[str, type]] = {
        "agent": {"AgentModel": _OldAgentModel},
        "plan": {"Iteration": Iteration, "Plan": Plan, "Status": Status},
        "policies": {"Policies": _OldPolicies, "PolicyTables": _OldPolicyTables},
        "problem": {"Problem": Problem},
        "resources": {"Budget": Budget, "Instantaneous": Instantaneous},
        "transitions": {"SparseRows": SparseRows},
    }
    for name, classes in old_modules.items():
        module = sys.modules[f"mmdp_gym.{name}"] = ModuleType(f"mmdp_gym.{name}")
        vars(module).update(classes)
