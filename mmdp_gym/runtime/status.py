"""Why long work stopped, and what it had reached on the way."""

import math
from enum import StrEnum
from typing import NamedTuple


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
