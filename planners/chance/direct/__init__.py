"""The chance constraints inside the optimisation."""

from mmdp_gym.planners.chance.direct.planner import Direct

__all__ = ["Direct"]
