"""The planners. Each is a set of options with one verb, `plan(problem)`."""

from mmdp_gym.planners.arbiter.controller import Controller
from mmdp_gym.planners.arbiter.planner import Arbiter
from mmdp_gym.planners.base import Clock, Planner
from mmdp_gym.planners.baselines import LeastUse, Random, Unconstrained
from mmdp_gym.planners.chance.direct import Direct
from mmdp_gym.planners.chance.dynamic import Dynamic
from mmdp_gym.planners.chance.hoeffding import Hoeffding
from mmdp_gym.planners.expectation.cmdp import CMDP
from mmdp_gym.planners.expectation.column_generation import ColumnGeneration
from mmdp_gym.planners.lp.pricer import Pricer
from mmdp_gym.planners.preallocation.ldd_gaps import LDDGAPS
from mmdp_gym.planners.preallocation.milp import MILP

__all__ = [
    "CMDP",
    "LDDGAPS",
    "MILP",
    "Arbiter",
    "Clock",
    "ColumnGeneration",
    "Controller",
    "Direct",
    "Dynamic",
    "Hoeffding",
    "LeastUse",
    "Planner",
    "Pricer",
    "Random",
    "Unconstrained",
]
