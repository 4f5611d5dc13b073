"""The four domains, and the Gymnasium and PettingZoo views of any problem."""

from mmdp_gym.envs.catalogue import DOMAINS, make_problem

__all__ = ["DOMAINS", "make_problem"]
