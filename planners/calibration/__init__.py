"""Promises about real days: a ladder of plans, which is tested on held-out days or climbed by feedback."""

from mmdp_gym.planners.calibration.next_day import plan_next_day
from mmdp_gym.planners.calibration.planner import calibrate

__all__ = ["calibrate", "plan_next_day"]
