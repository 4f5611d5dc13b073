"""The planners. Each is a set of options with one verb, `plan(problem)`."""

from mmdp_gym.planners.baselines import Random, Unconstrained
from mmdp_gym.planners.cmdp import CMDP
from mmdp_gym.planners.column_generation import ColumnGeneration
from mmdp_gym.planners.direct import Direct
from mmdp_gym.planners.dynamic import Dynamic
from mmdp_gym.planners.hoeffding import Hoeffding
from mmdp_gym.planners.ldd_gaps import LDDGAPS
from mmdp_gym.planners.milp import MILP

__all__ = [
    "CMDP",
    "LDDGAPS",
    "MILP",
    "ColumnGeneration",
    "Direct",
    "Dynamic",
    "Hoeffding",
    "Random",
    "Unconstrained",
]
