"""The names of the built-in planners. All else about a planner is on its class."""

from importlib import import_module
from typing import Any

from mmdp_gym.checks import one_of
from mmdp_gym.planners.base import Planner

# By reference, because the learners are built on this package and so cannot be imported by it.
_CLASSES = {
    "cmdp": "planners.CMDP",
    "cg": "planners.ColumnGeneration",
    "hoeffding": "planners.Hoeffding",
    "dynamic": "planners.Dynamic",
    "direct": "planners.Direct",
    "milp": "planners.MILP",
    "ldd-gaps": "planners.LDDGAPS",
    "arbiter": "planners.Arbiter",
    "unconstrained": "planners.Unconstrained",
    "random": "planners.Random",
    "ppo": "rl.PPO",
    "ppo-lagrangian": "rl.PPOLagrangian",
    "model-based": "rl.ModelBased",
    "least-use": "planners.LeastUse",
}

NAMES = tuple(_CLASSES)


def built_in(name: str) -> type[Planner[Any]]:
    """The class of the planner that has one of the `NAMES`."""
    package, class_name = _CLASSES[one_of("planner", name, NAMES)].split(".")
    planner_type: type[Planner[Any]] = getattr(import_module(f"mmdp_gym.{package}"), class_name)
    return planner_type
