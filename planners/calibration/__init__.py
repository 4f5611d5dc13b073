"""A chance constraint that holds on new days: a ladder of plans, tested on days that none of them has seen."""

from mmdp_gym.planners.calibration.planner import calibrate

__all__ = ["calibrate"]
