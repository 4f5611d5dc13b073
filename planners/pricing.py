"""`Pricer`, under the import that release 0.1 showed. It is exported by `mmdp_gym.planners`."""

from mmdp_gym.planners.lp.pricer import Pricer

__all__ = ["Pricer"]
