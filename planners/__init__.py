"""The planners. Each is a set of options with one verb, `plan(problem)`."""

from mmdp_gym.planners.baselines import Random, Unconstrained
from mmdp_gym.planners.cmdp import CMDP
from mmdp_gym.planners.column_generation import ColumnGeneration
from mmdp_gym.planners.dynamic import Dynamic
from mmdp_gym.planners.hoeffding import Hoeffding

__all__ = [
    "CMDP",
    "ColumnGeneration",
    "Dynamic",
    "Hoeffding",
    "Random",
    "Unconstrained",
]
