"""The versions of the JSON and saved formats. A file gets the oldest that holds it, so that more programs open it."""

from mmdp_gym.files import sizes
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Uncertain
from mmdp_gym.plans.plan import Plan, as_of_earlier_release

NEWEST = 4

_MAX_TYPES_IN_VERSION_1 = 1_000_000


def version_of_problem(problem: Problem) -> int:
    """Version 2 adds uncertain limits, negative amounts, more agent types and shared tables; 3 the length of a step."""
    if problem.step_length:
        return 3
    fits_version_1 = (
        not any(isinstance(resource, Uncertain) for resource in problem.resources)
        and min(problem.constraints.scenarios.min(), problem.roster.tables.consumption.min()) >= 0
        and len(problem.types) <= _MAX_TYPES_IN_VERSION_1
        and sizes.entries_without_sharing(problem) <= sizes.MAX_SIZES["table entries"]
    )
    return 1 if fits_version_1 else 2


def version_of_plan(plan: Plan) -> int:
    """Version 2 adds negative grants, 3 the evidence of a calibrated plan, and 4 the guarantee and the first step."""
    earlier = as_of_earlier_release(plan)
    if (earlier.guarantee, earlier.first_step) != (plan.guarantee, plan.first_step):
        return 4
    has_negative_grants = plan.cohort_grants is not None and plan.cohort_grants.min() < 0
    own = 3 if plan.calibration else 2 if has_negative_grants else 1
    return max(own, version_of_problem(plan.problem))
