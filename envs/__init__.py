"""The domains, and the Gymnasium and PettingZoo views of any problem."""

from mmdp_gym.envs.catalogue import DOMAINS, make_problem
from mmdp_gym.envs.parallel import TeamParallelEnv
from mmdp_gym.envs.wrappers import FixedPenalty, LagrangianPenalty, SafetyStep

__all__ = ["DOMAINS", "FixedPenalty", "LagrangianPenalty", "SafetyStep", "TeamParallelEnv", "make_problem"]
