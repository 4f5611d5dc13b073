"""Why long work stopped, and what it had reached on the way."""

import math
from enum import StrEnum
from typing import NamedTuple

CLOSED_GAP = 1e-6
"""A plan is optimal once its relative gap is this small. The solvers' tolerances allow little more."""


def relative_gap(value: float, bound: float) -> float:
    """How far a bound lies above a value, relative to the larger of the two in size."""
    distance = max(bound - value, 0.0)
    return distance / max(abs(bound), abs(value)) if 0 < distance < math.inf else distance


class Status(StrEnum):
    """Why planning stopped. Whatever the status, the plan keeps its planner's guarantee."""

    OPTIMAL = "optimal"
    CONVERGED = "converged"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    INTERRUPTED = "interrupted"


class Iteration(NamedTuple):
    """One entry of a plan's history. A figure that the planner did not have is NaN."""

    seconds: float
    value: float
    bound: float = math.nan
    risk: float = math.nan
