"""The domains, and the Gymnasium and PettingZoo views of any problem."""

from mmdp_gym.envs.catalogue import DOMAINS, make_problem
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.domains.advertising import Advertising
from mmdp_gym.envs.domains.charging import Charging
from mmdp_gym.envs.domains.lottery import Lottery
from mmdp_gym.envs.domains.maze import Maze
from mmdp_gym.envs.domains.tcl import TCL
from mmdp_gym.envs.parallel import TeamParallelEnv
from mmdp_gym.envs.sessions import fit_sessions
from mmdp_gym.envs.single import TeamEnv
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.envs.wrappers import FixedPenalty, LagrangianPenalty, SafetyStep

__all__ = [
    "DOMAINS",
    "TCL",
    "Advertising",
    "Charging",
    "Domain",
    "FixedPenalty",
    "LagrangianPenalty",
    "Lottery",
    "Maze",
    "SafetyStep",
    "TeamEnv",
    "TeamParallelEnv",
    "TeamVectorEnv",
    "fit_sessions",
    "make_problem",
]
